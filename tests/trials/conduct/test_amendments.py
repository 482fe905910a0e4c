"""Amending a running trial: what may change, what stays as it was, and who is told."""

import math

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from gbar.storage import history, tables
from gbar.trials.access.roles import Caller
from gbar.trials.record.archive import verify_archive, write_archive
from gbar.trials.record.verification import verify_trial
from gbar.trials.results.summaries.committee import briefing
from gbar.trials.state import DATA_TABLES, TrialState
from tests.support.databases import only_on
from tests.support.trials import COVARIATES, ok, refused
from tests.trials.support import LOOKS, SECOND_STAGE, run, staged_trial, trail

pytestmark = only_on("sqlite")

LATE = "amended after unblinded results"
AGE, SMOKER = COVARIATES


def amend(trial, **changes):
    return trial.post("/trial/amend", "admin", changes=changes, reason="as agreed")


def look(trial, **body):
    return ok(trial.post("/looks", "statistician", **body))


def test_wider_variables_leave_every_issued_function_as_it_was(service, new_trial, tmp_path):
    trial = new_trial(outcome={"type": "continuous", "min": -50, "max": 100}, **LOOKS)
    trial.run(30)
    patients = [{"age": 30, "smoker": "no"}, {"age": 80, "smoker": "yes"}, {"age": 55}]
    traces, units, first = [trial.trace(**p) for p in patients], trial.export(), look(trial)
    refused(trial.enroll("young", age=16, smoker="former"), 422)

    levels = {"levels": ["former", "yes", "no"]}
    wider = [SMOKER | levels, AGE | {"min": 16, "max": None, "required": False}]
    amended = ok(amend(trial, covariates=wider, outcome={"max": 200}))
    assert amended["protocol"]["covariates"][1]["levels"] == ["no", "yes", "former"]
    assert amended["plan_amendments"] == []
    assert [trial.trace(**p) for p in patients] == traces
    assert trial.export() == units

    for unit_id, covariates in {"young": {"age": 16, "smoker": "former"}, "unknown": {}}.items():
        assert 0.1 <= ok(trial.enroll(unit_id, **covariates))["probability"] <= 0.9
        ok(trial.outcome(unit_id, 150))
    trial.run(3, start=30)
    assert trial.export()[30]["smoker"] == "former"
    assert trial.trace(age=16, smoker="former")[-1]["fit_failure"] is None
    assert trial.estimate()["n_analyzed"] == 35
    assert ok(trial.get("/looks"))["looks"] == [first]
    write_archive(service, trial.id, tmp_path / "trial.zip", "a test")
    assert verify_archive(tmp_path / "trial.zip").problem is None


def test_a_later_stage_can_gain_a_level(http, service):
    trial = staged_trial(http, 26)
    responded = SECOND_STAGE["covariates"][0] | {"levels": ["partly", "no", "yes"]}
    refused(amend(trial, later_stages=[SECOND_STAGE | {"randomize_if": []}]), 409)
    ok(amend(trial, later_stages=[SECOND_STAGE | {"covariates": [responded]}]))
    ok(trial.enroll("new", age=40))
    reply = trial.post("/advance", unit_id="new", stage=2, covariates={"responded": "partly"})
    assert ok(reply)["randomized"] is False
    run(trial, 2, start=26)
    assert verify_trial(service.database, trial.id).problem is None


@pytest.mark.parametrize(
    "changes, named",
    [
        ({"covariates": {"age": {"min": 19}}}, "narrow"),
        ({"covariates": {"age": {"max": 99}}}, "narrow"),
        ({"outcome": {"min": 0}}, "narrow"),
        ({"outcome": {"type": "binary"}}, "`type`"),
        ({"covariates": {"smoker": {"levels": ["no", "former"]}}}, "must keep each"),
        ({"covariates": {"smoker": {"required": True}}}, "`required`"),
        ({"covariates": {"smoker": None}}, "gain, lose or rename"),
        ({"covariates": {"bmi": {"type": "number"}}}, "gain, lose or rename"),
        ({"later_stages": [SECOND_STAGE]}, "froze"),
    ],
    ids=str,
)
def test_what_would_strand_a_unit_is_refused(trial, changes, named):
    ok(trial.enroll("1", age=40))
    assert named in refused(amend(trial, **changes), 409)


def test_results_say_whether_the_plan_came_after_unblinding(service, new_trial):
    trial = new_trial(design={"kind": "fixed"})
    ok(trial.enroll("first", age=40))
    trial.export()  # which has no outcome yet
    trial.run(20)
    trail(trial)
    older = {"older": {"where": [{"covariate": "age", "at_least": 30}]}}
    plan = LOOKS["analysis"] | {"outcome_model": "glm", "subgroups": older}
    ok(amend(trial, planned_size=60, analysis=plan))
    blind = look(trial)["result"]
    assert [made["after_unblinding"] for made in blind["plan_amendments"]] == [False]
    assert LATE not in str(blind["warnings"])

    ok(amend(trial, analysis={"adjust_for": ["age"]}))
    trial.run(2, start=20)
    for result in (trial.estimate(subgroup="older"), look(trial)["result"]):
        last = result["plan_amendments"][-1]
        assert (last["fields"], last["after_unblinding"]) == (["adjust_for"], True)
        assert LATE in result["warnings"][-1]
    caller = Caller("key", "a test", "statistician", trial.id)
    assert [len(briefing(service, caller, n).late_amendments) for n in (1, 2)] == [0, 1]
    assert "must keep its looks" in refused(amend(trial, analysis={"looks": None}), 409)
    assert verify_trial(service.database, trial.id).problem is None


@pytest.mark.parametrize("alpha, size", [(0.05, 36), (0.1, 80), (0.03, 30)])
def test_alpha_already_spent_stays_spent(service, new_trial, alpha, size):
    plan = {"looks": {"fractions": [0.5, 1], "spending": "pocock"}}
    trial = new_trial(design={"kind": "fixed"}, planned_size=60, analysis=plan)
    trial.run(20)
    first = look(trial)
    changes = {"alpha": alpha, "looks": {"spending": "obrien_fleming"}}
    ok(amend(trial, planned_size=size, analysis=changes))
    trial.run(4, start=20)
    second = look(trial)
    if second["alpha_spent"] == first["alpha_spent"]:
        assert second["boundary"] == 10 and "none to spend" in second["result"]["warnings"][-1]
    trial.run(8, start=24)
    last = look(trial, final=True)

    sizes, bounds = (20, 24, 32), np.array([x["boundary"] for x in (first, second, last)])
    correlations = [[math.sqrt(min(a, b) / max(a, b)) for a in sizes] for b in sizes]
    inside = multivariate_normal(cov=correlations, seed=1).cdf(bounds, lower_limit=-bounds)
    assert 1 - inside == pytest.approx(alpha, abs=1e-4)
    assert verify_trial(service.database, trial.id).problem is None


def test_the_state_is_the_same_loaded_whole_or_entry_by_entry(service, new_trial):
    trial = new_trial()
    ok(amend(trial, analysis={"exclude_randomized_in_error": True}))
    trial.run(22)
    for step, excludes in enumerate((False, True, False, True)):
        ok(trial.post("/randomized-in-error", unit_id=f"u{step}", reason="ineligible"))
        ok(amend(trial, analysis={"exclude_randomized_in_error": excludes}))
        assert trial.estimate()["n_excluded"] == excludes * (step + 1)
    ok(trial.post("/randomized-in-error", unit_id="u0", reason="eligible", undo=True))
    ok(amend(trial, covariates={"smoker": {"levels": ["former", "no", "yes"]}}))
    fields = {"new_unit_id": "v", "site": "york", "covariates": {"smoker": "former"}}
    ok(trial.post("/correct", unit_id="u5", reason="a slip", **fields))

    def summary(step):
        state = TrialState()
        with service.database.reading() as connection:
            for after in range(0, 100, step):
                pages = {
                    t: history.pages(connection, t, trial.id, after, after + step)
                    for t in DATA_TABLES
                }
                state.load(lambda table, pages=pages: pages.get(table, []))
        cohort = state.engine.cohort
        arrays = (cohort.included.tolist(), cohort.covariates.tobytes(), cohort.changes)
        return arrays, state.plan_amendments, state.unit_ids, state.sites, dict(state.rows)

    assert summary(100) == summary(1) == summary(7)
    assert summary(100)[0][0][:5] == [True, False, False, False, True]


@pytest.mark.parametrize(
    "forge, named",
    [
        (lambda row: row["document"]["covariates"][0].update(min=30), "would have refused"),
        (lambda row: row["document"]["covariates"][1]["levels"].reverse(), "would have refused"),
        (lambda row: row["document"]["design"].update(burn_in=5), "would have refused"),
        (lambda row: row["document"].update(disclosure="concealed"), "would have refused"),
        (lambda row: row.update(after_unblinding=False), "misstates"),
        (lambda row: row.update(after_unblinding=None, plan_amended_at=None), "misstates"),
        (lambda row: row.update(plan_amended_at="2020-01-01T00:00:00Z"), "misstates"),
    ],
)
def test_a_forged_amendment_fails_the_replay(trial, intrude, forge, named):
    trial.run(1)
    trial.export()
    ok(amend(trial, analysis={"alpha": 0.1}))
    intruder = intrude(trial)
    row = intruder.rows(tables.protocols)[-1]
    forge(row)
    intruder.edit(tables.protocols, row["entry"], **row)
    intruder.reseal()
    assert named in intruder.problem()


def test_a_reason_is_hidden_with_its_value(new_trial):
    trial = new_trial(design={"kind": "fixed", "site_probabilities": {"leeds": 0.3}})
    ok(trial.enroll("1", "leeds", age=40))
    ok(amend(trial, title="Pain"))
    changes = {"design": {"site_probabilities": {"york": 0.8}}}
    for reply in (
        trial.post("/trial/amend", "admin", changes=changes, reason="York at 0.8"),
        trial.outcome("1", 3, reason="scored 3"),
        trial.outcome("1", 8, reason="score was 8, not 3"),
        trial.post("/unblind", "unblinder", unit_id="1", reason="looks like the drug"),
        trial.post("/correct", unit_id="1", covariates={"age": 41}, site="york", reason="is 41"),
        trial.post("/correct", unit_id="1", new_unit_id="2", reason="mistyped"),
    ):
        ok(reply)

    def reasons(role):
        entries = [
            entry for entry in trail(trial, role) if entry["reason"] or entry["reason_hidden"]
        ]
        assert len(entries) == 8
        return [entry["reason"] for entry in entries if entry["reason"]]

    assert reasons("monitor") == ["as agreed", "mistyped"]
    assert reasons("admin") == ["as agreed", "York at 0.8", "mistyped"]
    assert len(reasons("statistician")) == 8


def test_a_look_is_due_from_its_planned_size_until_it_is_taken(new_trial):
    plan = {"looks": {"fractions": [0.4, 0.7, 1]}}
    trial = new_trial(design={"kind": "fixed"}, planned_size=50, analysis=plan)

    def due(role="statistician"):
        return ok(trial.get("/trial", role))["look_due"]

    trial.run(16)
    assert due() is None
    look(trial)  # an extra one, which does not stand for the first that is planned
    trial.run(6, start=16)
    second = {"number": 2, "planned_at": 20, "analyzed": 22, "final": False}
    assert due() == due("admin") == due("monitor") == second
    assert due("enroller") is due("pharmacy") is None
    look(trial)
    trial.run(12, start=22)
    assert due() is None
    look(trial)  # one unit early
    trial.run(15, start=34)
    assert due() is None
    trial.run(1, start=49)
    assert due()["planned_at"] == 50
    look(trial)
    assert due() is None
