"""A rehearsal of two years, with a time to event and a secondary outcome of each other kind."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from lifelines import KaplanMeierFitter

import gbar
from gbar.trials.record.archive import verify_archive, write_archive
from tests.support.databases import only_on
from tests.support.kinds import COUNT, ORDINAL, SURVIVAL
from tests.support.trials import Trial, ok, refused
from tests.trials.support import members

pytestmark = only_on("postgres")

START, UNITS, DAYS = datetime(2020, 1, 1, tzinfo=UTC), 90, 720
SECONDARY = [
    ORDINAL | {"name": "rankin", "follow_up_days": 90},
    COUNT | {"name": "falls"},
    {"name": "pain", "type": "continuous"},
]


def day(number):
    return (START + timedelta(days=number)).isoformat()


def rehearse(http, **fields):
    """A unit comes every 8 days. All are followed up every 240, and last on day 720."""
    # It starts away from equal shares, so that the design moves.
    fields.setdefault("design", {"ratio": [2, *[3] * (len(fields.get("arms", "ab")) - 1)]})
    trial, rng, times = Trial(http, **fields), np.random.default_rng(1), []
    for unit in range(UNITS):
        age, sent = int(rng.integers(30, 90)), {"unit_id": f"u{unit}"}
        known = {"covariates": {"age": age}, "site": f"s{unit % 3}", "enrolled_at": day(8 * unit)}
        treated = ok(trial.post("/enroll", **sent, **known))["arm"] != "control"
        times.append(int(rng.exponential((300 + 300 * treated) * 60 / age)))
        reports = {
            "rankin": {"value": ORDINAL["levels"][rng.integers(4) + treated * rng.integers(2)]},
            "falls": {"value": int(rng.poisson(age / 20)), "exposure": rng.uniform(0.5, 1)},
            "pain": {"value": rng.normal(age / 10)},
        }
        for name in reports if "secondary_outcomes" in fields and unit < 80 else ():
            ok(trial.post("/outcome", **sent, outcome=name, **reports[name]))
        for seen, time in enumerate(times if unit % 30 == 29 else ()):
            until = 8 * (unit + 1 - seen)
            report = {"days": min(time, until), "event": time <= until}
            ok(trial.post("/outcome", unit_id=f"u{seen}", **report))
    return trial


@pytest.fixture(scope="module")
def adaptive(http):
    plan = {"planned_size": UNITS, "analysis": {"looks": {"fractions": [0.5, 1]}}}
    trial = rehearse(http, outcome=SURVIVAL, secondary_outcomes=SECONDARY, **plan)
    ok(trial.post("/looks", "statistician"))
    return trial


def test_a_fixed_design_gives_kaplan_and_meier_s_estimate_at_any_pretended_time(http):
    plan = {"time_term": False, "adjust_for": []}
    trial = rehearse(http, outcome=SURVIVAL, design={"kind": "fixed"}, analysis=plan)
    rows = [row for row in trial.export() if row["arm"] == "control"]
    days, event, entry = np.array(
        [[row["outcome"], row["outcome_event"], row["sequence"]] for row in rows], dtype=float
    ).T
    for cut in (DAYS, 604):
        reach = cut - 8 * (entry - 1)
        curve = KaplanMeierFitter().fit(
            np.minimum(days, reach)[reach > 0], (event * (days <= reach))[reach > 0]
        )
        found = trial.estimate(estimand="survival_control", as_of=day(cut))
        assert found["estimate"] == pytest.approx(curve.predict(365))
        control = ok(trial.get("/profiles", as_of=day(cut)))["profiles"][0]["points"]
        assert control[-1]["estimate"] == pytest.approx(found["estimate"])
    assert (found["n_analyzed"], found["n_pending"]) == (76, 14)
    assert "horizon of 365 days" in refused(trial.get("/estimate", as_of=day(300)), 409)
    assert "survival_difference" in refused(trial.get("/estimate", estimand="ate"), 422)


def test_each_outcome_has_its_own_estimand_and_units(adaptive):
    found = [adaptive.estimate(outcome=name) for name in ("primary", "Rankin", "falls", "pain")]
    assert [(one["outcome"], one["estimand"], one["n_analyzed"]) for one in found] == [
        (None, "survival_difference", 90),
        ("rankin", "win_probability", 90),
        ("falls", "rate_ratio", 80),
        ("pain", "ate", 80),
    ]
    assert found[0]["conventional"]["estimand"] == "hazard_ratio"
    assert 0 < found[0]["conventional"]["log_rank_p_value"] < 1
    assert adaptive.estimate(outcome="rankin", as_of=day(490))["n_analyzed"] == 51
    (family,) = ok(adaptive.get("/comparisons", outcome="falls"))["comparisons"]
    assert family["estimate"] == found[2]["estimate"]
    assert "no profile" in refused(adaptive.get("/profiles", outcome="pain"), 422)


def test_a_secondary_outcome_does_not_steer_the_design(adaptive, http):
    def probabilities(trial):
        return [row["probability"] for row in trial.export()]

    alone = probabilities(rehearse(http, outcome=SURVIVAL))
    assert probabilities(adaptive) == alone and len(set(alone)) > 1


@pytest.mark.parametrize("outcome", ["primary", "rankin", "falls", "pain"])
def test_an_export_reproduces_the_estimate(adaptive, outcome, tmp_path):
    path = tmp_path / "export.csv"
    path.write_bytes(adaptive.get("/export", view="analysis", outcome=outcome).content)
    assert (b"average_design_interval_24" in path.read_bytes()) == (outcome == "primary")
    columns = {"arm": "arm", "outcome": "outcome", "average_design": "average_design"}
    found = gbar.analyze(path, **columns, protocol=adaptive.protocol)
    theirs = adaptive.estimate(outcome=outcome)
    assert found.estimand == theirs["estimand"]
    assert (found.estimate, found.std_error) == pytest.approx(
        (theirs["estimate"], theirs["std_error"])
    )


def test_a_look_waits_for_the_horizon_before_it_counts_a_unit(adaptive):
    (look,) = ok(adaptive.get("/looks"))["looks"]
    assert (look["information_fraction"], look["final"]) == (0.5, False)


def test_it_verifies_and_archives_with_its_secondary_estimates(adaptive, service, tmp_path):
    path = tmp_path / "a.zip"
    assert write_archive(service, adaptive.id, path, "a test").ok
    assert verify_archive(path).checked["looks"] == 1
    items = json.loads(members(path)["estimates.json"])
    assert [item["result"]["outcome"] for item in items] == [None, "rankin", "falls", "pain"]
    assert 0 < ok(adaptive.get("/rerandomization", replications=19))["p_value"] <= 1
