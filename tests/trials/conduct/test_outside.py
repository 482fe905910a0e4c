"""Assignments that were lost with a database, or made from envelopes."""

import csv
import io
import json
import random

import pytest

from gbar.storage import tables
from gbar.trials.record.verification import verify_trial
from tests.edc.batches.uploads import counts, faults, upload
from tests.support.databases import only_on
from tests.support.kits import CHECKLIST, KitTrial
from tests.support.trials import ADMIN_KEY, Trial, ok, refused
from tests.trials.support import SECOND_STAGE, lock, run, serving, trail
from tests.web.visitor import Visitor

LEAN = {"burn_in": 20, "balance": {"method": "lean"}}
LOST = {"source": "lost", "reason": "from the sites' confirmations"}
ENVELOPE = {"source": "envelope", "enrolled_at": "2024-03-31T14:05+01:00", "reason": "an outage"}


def record(trial, unit_id, role="statistician", **fields):
    usual = ENVELOPE | {"unit_id": unit_id, "covariates": {"age": 50}}
    return trial.post("/outside", role, **usual | fields)


def as_file(rows, *columns):
    writer = csv.DictWriter(text := io.StringIO(), columns, extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def test_every_patient_keeps_their_arm_when_the_last_50_enrolments_are_lost(
    new_database, empty_database, gbar, tmp_path
):
    with serving(url := new_database("sqlite")) as http:
        trial = Trial(http, design=LEAN, test=False, seed=None)
        run(trial, 40)
        assert gbar(url, "backup", tmp_path / "old.zip")[0] == 0
        run(trial, 50, start=40)
        truth = trial.export()

    status, said = gbar(empty_database, "restore", tmp_path / "old.zip", "--paused")
    assert status == 0 and "a sequence number that someone already had" in said
    with serving(empty_database) as trial.http:
        assert "is paused" in refused(trial.enroll("next", age=30), 409)
        shuffled = random.Random(0).sample(truth, 90)  # with those on record, as an EDC has them
        file = as_file(shuffled, "unit_id", "arm", "age", "enrolled_at")
        assert counts(upload(trial, "outside", file, "statistician", **LOST)) == {
            "new": 50,
            "unchanged": 40,
        }
        assert counts(upload(trial, "outside", file, "statistician", **LOST)) == {"unchanged": 90}
        ok(upload(trial, "outcomes", as_file(truth, "unit_id", "outcome")))
        ok(trial.post("/trial/resume", "admin"))
        assert run(trial, 10, start=90)[0]["sequence"] == 91

        rows = trial.export()
        arms = {row["unit_id"]: row["arm"] for row in rows}
        assert all(arms[row["unit_id"]] == row["arm"] for row in truth)
        # To the microsecond, which also puts the lost ones back in their order.
        assert [(row["unit_id"], row["enrolled_at"]) for row in rows[:90]] == [
            (row["unit_id"], row["enrolled_at"]) for row in truth
        ]
        assert [row["assigned_outside"] for row in rows] == [""] * 40 + ["lost"] * 50 + [""] * 10
        again = ok(trial.enroll("u60", age=truth[60]["age"]), 200)
        assert (again["arm"], again["outside"]) == (truth[60]["arm"], "lost")
        assert "probability" not in again
        found = trial.estimate()
        assert (found["n_analyzed"], found["n_outside"]) == (100, 50)
        assert "in the arm that it was given" in " ".join(found["warnings"])
        assert len(trail(trial, "monitor", action="outside_assignment")) == 50
        lock(trial)
    status, said = gbar(empty_database, "archive", trial.id, tmp_path / "a.zip")
    assert status == 0 and "Not checked: the arms of the 50 units" in said
    assert gbar(empty_database, "verify", "--archive", tmp_path / "a.zip")[0] == 0


@only_on("sqlite")
@pytest.mark.parametrize(
    "design",
    [
        {"kind": "fixed", "balance": {"method": "blocks", "block_sizes": [2]}},
        {"kind": "fixed", "ratio": [1, 2], "balance": {"method": "minimization", "on": []}},
        {"burn_in": 12, "min_probability": 0},
    ],
)
def test_a_run_of_envelopes_that_the_design_could_not_give_stops_nothing(
    new_trial, service, design
):
    trial = new_trial(design=design)
    run(trial, 24)
    for number in range(8):
        ok(record(trial, f"e{number}", arm="treatment", covariates={"age": 25 + 50 * (number % 2)}))
        ok(trial.outcome(f"e{number}", 50 + number))
    run(trial, 8, start=24)
    assert trial.estimate()["std_error"] < 20
    assert verify_trial(service.database, trial.id).problem is None


def test_an_envelope_counts_in_the_average_design_with_the_starting_ratio(new_trial, service):
    trial = new_trial(design=LEAN | {"initial_probability": 0.4})
    run(trial, 40)

    def summed():
        rows = csv.DictReader(
            io.StringIO(trial.get("/export", "statistician", view="analysis").text)
        )
        averages = [float(row["average_design"]) for row in rows]
        return [average * len(averages) for average in averages[:40]]

    before = summed()
    for unit_id, source in (("sealed", ENVELOPE), ("lost", LOST)):
        ok(record(trial, unit_id, **source, arm="treatment", covariates={"age": 75}))
    ok(trial.outcome("sealed", 50))
    assert summed() == pytest.approx([total + 0.4 for total in before])
    sealed, lost = (float(row["probability"]) for row in trial.export()[40:])
    assert sealed == 0.4 and lost > 0.5
    assert verify_trial(service.database, trial.id).problem is None


@only_on("sqlite")
@pytest.mark.parametrize(
    ("view", "design"),
    [
        ("analysis", "--average-design average_design"),
        ("units", "--own-probability design_probability --order sequence --covariates age"),
    ],
)
def test_an_export_that_is_analysed_elsewhere_still_says_what_was_assigned_outside(
    new_trial, gbar, tmp_path, view, design
):
    trial = new_trial(design=LEAN)
    run(trial, 40)
    for number in range(3):
        ok(record(trial, f"e{number}", arm="treatment"))
        ok(trial.outcome(f"e{number}", 50 + number))
    (file := tmp_path / "e.csv").write_text(trial.get("/export", "statistician", view=view).text)
    named = f"--arm arm --treatment treatment --outcome outcome {design}"
    status, said = gbar("", "analyze", file, *named.split(), "--json")
    assert status == 0, said
    found, live = json.loads(said), trial.estimate()
    assert found["n_outside"] == live["n_outside"] == 3
    assert "3 of the analysed units were assigned outside" in " ".join(found["warnings"])
    assert view == "units" or found["estimate"] == pytest.approx(live["estimate"])


def test_a_blinded_trial_takes_the_kit_and_tells_blinded_staff_no_arm(http, service):
    trial = KitTrial(http, 3, eligibility=CHECKLIST, closed_sites=["Oslo"])
    kit, other = [one for one in trial.kits().values() if one["site"] == "Oslo"][:2]
    given = {"site": "Oslo", "kit": kit["kit"], "code": "kabcd-efgh-jkmn", "reason": kit["arm"]}
    assert "kit: is required" in refused(record(trial, "a", site="Oslo", arm="low"), 422)
    wrong = "low" if kit["arm"] == "high" else "high"
    assert "kit list has another" in refused(record(trial, "a", **given, arm=wrong), 422)
    assert "in the future" in refused(record(trial, "a", **given, enrolled_at="2999-01-01"), 422)
    assert [ok(record(trial, "a", "pharmacy", **given))["changed"] for _ in "12"] == [True, False]
    assert "another unit's" in refused(record(trial, "b", **given), 409)
    assert "another arm or kit" in refused(record(trial, "a", **given | {"kit": other["kit"]}), 409)

    unit = ok(trial.get("/unit", "enroller", unit_id="a"))
    assert unit["enrolled_at"] == "2024-03-31T13:05:00.000000Z"
    told = ok(trial.post("/dispense", "pharmacy", code=given["code"]))
    assert told["arms"][0]["arm"] == kit["arm"] and trial.kits()[kit["kit"]]["unit_id"] == "a"
    assert kit["arm"] not in str([unit, trail(trial, "monitor")])
    ok(record(trial, "b", **given | {"kit": other["kit"]}))
    assert "two units" in refused(trial.post("/dispense", "pharmacy", code=given["code"]), 409)
    assert verify_trial(service.database, trial.id).problem is None


def test_a_later_stage_is_recorded_too(new_trial, service):
    trial = new_trial(later_stages=[SECOND_STAGE])
    ok(record(trial, "a", arm="control"))
    later = {"stage": 2, "arm": "switch"}
    refused(record(trial, "a", **later, covariates={"responded": "yes"}), 409)
    file = "unit_id,arm,enrolled_at,responded\na,switch,2024-05-31,no"
    assert counts(upload(trial, "outside", file, "statistician", stage=2, **LOST)) == {"new": 1}
    assert trial.export()[0]["arm_2"] == "switch"
    assert verify_trial(service.database, trial.id).problem is None


def test_a_bad_file_changes_nothing_and_names_its_rows(trial):
    arm = ok(trial.enroll("a", age=30))["arm"]
    rows = [
        f"a,{'control' if arm == 'treatment' else 'treatment'},2024-03-31,30",
        "b,neither,2024-03-31,30",
    ]
    rows += [
        "c,control,,30",
        "d,control,soon,30",
        "e,control,2024-03-31,3",
        "f,control,2024-03-31,30",
    ]
    file = "\n".join(["unit_id,arm,enrolled_at,age", *rows])
    assert list(faults(upload(trial, "outside", file, "pharmacy", **LOST))) == [2, 3, 4, 5, 6]
    assert len(trial.export()) == 1


def test_the_page_records_one_and_marks_it(trial, http):
    browser = Visitor(http.app, trial.key("statistician"))
    typed = ENVELOPE | {"unit_id": "P001", "arm": "control", "covariates.age": "54"}
    assert "tick the box" in browser.post("/outside", **typed).text
    assert "marked as made outside" in browser.post("/outside", **typed, sure="true").text
    assert "very like" in browser.post("/outside", **typed | {"unit_id": "p-001"}, sure="true").text
    assert "From an emergency envelope" in browser.get("/confirmation", unit_id="P001").text
    assert Visitor(http.app, ADMIN_KEY).get("/outside", trial=trial.id).status == 403


@only_on("postgres")
def test_a_forger_cannot_pass_a_drawn_arm_off_as_one_from_outside(intruder):
    row = intruder.rows(tables.assignments)[-1]
    forged = {"arm": 1 - row["arm"], "draw": None, "outside": "envelope"}
    intruder.edit(tables.assignments, row["entry"], **forged)
    intruder.reseal()
    assert intruder.problem().startswith(f"assignments (entry {row['entry']},")
