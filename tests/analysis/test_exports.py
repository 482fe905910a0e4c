"""The analysis export against the live service's own estimate."""

import itertools
import json

import numpy as np
import pytest

import gbar
from tests.support.trials import ok

FLAGS = ["--arm", "arm", "--outcome", "outcome", "--average-design", "average_design"]
OWN = [*FLAGS[:4], "--own-probability", "probability", "--order", "sequence"]
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high", "p_value", "n_analyzed", "n_missing"]
ESTIMANDS = ["ate", "mean_control", "mean_treatment", "risk_ratio"]
PLAN = {
    "alpha": 0.1,
    "outcome_model": "glm",
    "adjust_for": ["age"],
    "subgroups": [{"name": "older", "where": [{"covariate": "age", "at_least": 50}]}],
    "policies": [
        {
            "name": "smokers",
            "cases": [
                {"where": [{"covariate": "smoker", "levels": ["yes"]}], "arm": "treatment"},
                {"probability": 0.25},
            ],
        }
    ],
}


def saved(trial, folder, view="analysis"):
    path = folder / f"{view}.csv"
    path.write_bytes(trial.get("/export", view=view).content)
    return path


def assert_same(ours, theirs, names=NUMBERS):
    expected = pytest.approx({name: theirs[name] for name in names}, rel=0, abs=1e-9)
    assert {name: ours[name] for name in names} == expected


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    ("outcome", "as_binary", "gaps"),
    [
        ({"type": "continuous"}, False, False),
        ({"type": "continuous", "min": -30, "max": 60}, False, True),
        ({"type": "binary"}, True, True),
        ({"type": "continuous"}, True, False),
        ({"type": "continuous", "max": 10}, True, True),
    ],
    ids=["continuous", "bounded", "binary", "zero or one", "bounded zero or one"],
)
def test_the_export_reproduces_every_adl_estimate(
    new_trial, analyzed, tmp_path, outcome, as_binary, gaps
):
    trial = new_trial(outcome=outcome, design={"burn_in": 20, "refit_every": 5})
    if as_binary:
        trial.protocol["outcome"] = {"type": "binary"}  # decides what `run` reports
    trial.run(60)
    if gaps:
        trial.run(12, start=60, outcomes=False)
        for unit in ("u61", "u64", "u65", "u70"):
            ok(trial.post("/outcome", unit_id=unit, missing=True))
        trial.run(5, start=72)
    arguments = [saved(trial, tmp_path), *FLAGS, "--treatment", "treatment"]

    live = trial.estimate()
    assert (live["n_missing"], live["n_pending"]) == ((4, 8) if gaps else (0, 0))
    for covariates in ([], ["--covariates", "age,smoker"]):
        ours = analyzed(*arguments, *covariates)
        assert (list(ours), list(ours["diagnostics"])) == (list(live), list(live["diagnostics"]))
        assert_same(ours, live, [*NUMBERS, "anytime_low", "anytime_high"])
    estimands = ESTIMANDS + ["odds_ratio"] * (outcome["type"] == "binary")
    for estimator, estimand in itertools.product(["adl_tmle", "adl_aipw"], estimands):
        ours = gbar.analyze(
            arguments[0],
            arm="arm",
            treatment="treatment",
            outcome="outcome",
            average_design="average_design",
            estimator=estimator,
            estimand=estimand,
        )
        assert_same(ours.model_dump(), trial.estimate(estimator=estimator, estimand=estimand))


def test_with_the_protocol_rules_and_a_refit_match_too(new_trial, analyzed, command, tmp_path):
    trial = new_trial(analysis=PLAN, planned_size=300)
    trial.run(70)
    (tmp_path / "protocol.json").write_text(json.dumps(trial.protocol))
    export = [saved(trial, tmp_path), *FLAGS]
    arguments = [*export, "--protocol", tmp_path / "protocol.json"]
    for query in (
        {},
        {"subgroup": "older"},
        {"estimand": "regime_mean", "regime": "smokers"},
        {"estimand": "regime_contrast", "regime": "smokers", "versus": "control"},
    ):
        flags = [f"--{name}={value}" for name, value in query.items()]
        live = trial.estimate(**query)
        for refit in ([], ["--refit"]):
            assert_same(analyzed(*arguments, *flags, *refit), live, [*NUMBERS, "anytime_low"])

    export += ["--treatment", "treatment"]
    assert abs(analyzed(*export, "--refit")["estimate"] - trial.estimate()["estimate"]) > 1e-4
    assert "is a gbar export" in command("analyze", *export)[1]
    assert "is a gbar export" not in command("analyze", *export, "--outcome-model", "glm")[1]
    assert "protocol's control" in command("analyze", *arguments, "--treatment", "control")[2]


def test_the_units_export_reproduces_the_ad_estimate(new_trial, analyzed, tmp_path):
    trial = new_trial(arms=["=usual care", "Ärm, new"])
    trial.run(50)
    flags = [*FLAGS[:4], "--treatment", "ärm, new", "--covariates", "age,smoker"]
    own = [*flags, "--order", "sequence", "--own-probability", "probability"]
    path = saved(trial, tmp_path, "units")
    assert_same(analyzed(path, *own), trial.estimate(estimator="ad_tmle"))
    assert "is not ḡ" in analyzed(path, *flags, "--average-design", "probability")["warnings"][0]
    trial.run(2, start=50, outcomes=False)
    assert "pending" in analyzed(saved(trial, tmp_path, "units"), *own)["warnings"][0]


def test_labels_that_look_missing_or_numeric_survive_an_export(new_trial, analyzed, tmp_path):
    parity = {"name": "parity", "type": "category", "levels": ["0", "1", "2+"]}
    trial = new_trial(arms=["N/A", "1"], covariates=[parity])
    for index, value in enumerate(np.random.default_rng(0).normal(size=30)):
        ok(trial.enroll(f"u{index}", parity=parity["levels"][index % 3]))
        ok(trial.outcome(f"u{index}", value))
    ours = analyzed(saved(trial, tmp_path), *FLAGS, "--treatment", "1", "--covariates", "parity")
    assert_same(ours, trial.estimate())


def test_several_stages_are_reproduced_from_either_export(new_trial, analyzed, command, tmp_path):
    response = {"name": "response", "type": "number"}
    again = [{"covariate": "response", "below": 0.5}]
    stage = {"arms": ["stay", "switch"], "covariates": [response], "randomize_if": again}
    trial = new_trial(later_stages=[stage], design={"burn_in": 40, "refit_every": 20})
    for index, (change, noise) in enumerate(np.random.default_rng(0).normal(size=(90, 2))):
        unit = f"u{index}"
        ok(trial.enroll(unit, age=20 + index % 50))
        if index % 15 == 14:
            ok(trial.post("/outcome", unit_id=unit, missing=True))
            continue
        reply = ok(trial.post("/advance", unit_id=unit, stage=2, covariates={"response": change}))
        ok(trial.outcome(unit, change + noise * (3 if reply.get("arm") == "switch" else 1)))
    (tmp_path / "protocol.json").write_text(json.dumps(trial.protocol))
    export, protocol = [saved(trial, tmp_path), *FLAGS], ["--protocol", tmp_path / "protocol.json"]
    for query in ({}, {"estimand": "regime_mean", "regime": "control,switch"}):
        flags = [f"--{name}={value}" for name, value in query.items()]
        assert_same(analyzed(*export, *protocol, *flags), trial.estimate(**query))
    own = [saved(trial, tmp_path, "units"), *OWN, *protocol]
    assert_same(analyzed(*own), trial.estimate(estimator="ad_tmle"))
    assert "several stages" in command("analyze", *export, "--treatment", "treatment")[2]


def assert_same_family(ours, live):
    assert (list(ours), ours["unavailable"]) == (list(live), live["unavailable"])
    names = [*NUMBERS, "adjusted_p_value", "simultaneous_low"]
    for found, expected in zip(ours["comparisons"], live["comparisons"], strict=True):
        assert (list(found), found["arm"]) == (list(expected), expected["arm"])
        assert found["n_not_concurrent"] == expected["n_not_concurrent"]
        assert_same(found, expected, names)
        assert not any("made the export" in warning for warning in found["warnings"])


def run_at_sites(trial, units):
    """Each site has its own mean, and every twelfth outcome is missing."""
    for index in units:
        rng, site = np.random.default_rng(index), index % 3
        covariates = {"age": rng.uniform(18, 90), "smoker": ["no", "yes"][index // 3 % 2]}
        reply = ok(trial.enroll(f"u{index}", ["NA", "York", "leeds"][site], **covariates))
        value = 2 * site + rng.normal() * (3 if reply["arm"] == "low" else 1)
        known = {"missing": True} if index % 12 == 11 else {"value": value}
        ok(trial.post("/outcome", unit_id=f"u{index}", **known))


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
@pytest.mark.parametrize("is_platform", [False, True])
def test_several_arms_at_several_sites_are_reproduced(new_trial, analyzed, tmp_path, is_platform):
    design = {"burn_in": 30, "refit_every": 10, "balance": {"method": "lean"}}
    trial = new_trial(arms=["none", "low", "2.5 mg, twice"], design=design)
    run_at_sites(trial, range(50))
    if is_platform:
        ok(trial.post("/trial/arms", "admin", open="high", reason="A new dose"))
        run_at_sites(trial, range(50, 90))
        ok(trial.post("/trial/arms", "admin", close="low", reason="Futile"))
    run_at_sites(trial, range(90, 115))
    export, live = [saved(trial, tmp_path), *FLAGS], ok(trial.get("/comparisons"))
    for refit in ([], ["--refit"]):
        assert_same_family(analyzed(*export, "--all-arms", *refit), live)
    pair = analyzed(*export, "--treatment", "2.5 mg, twice", "--control", "low")
    assert_same(pair, trial.estimate(arm="2.5 mg, twice", versus="low"))

    (tmp_path / "protocol.json").write_text(json.dumps(ok(trial.get("/trial"))["protocol"]))
    own = [*FLAGS[:4], "--own-probability", "design_probability", "--order", "sequence"]
    own += ["--protocol", tmp_path / "protocol.json", "--all-arms"]
    live = ok(trial.get("/comparisons", estimator="ad_tmle"))
    assert_same_family(analyzed(saved(trial, tmp_path, "units"), *own), live)


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_a_platform_export_asks_for_a_protocol_that_sets_the_model(new_trial, analyzed, tmp_path):
    plan = {"adjust_for": ["age"], "time_term": False}
    trial = new_trial(arms=["placebo", "low", "high"], design={"kind": "fixed"}, analysis=plan)
    run_at_sites(trial, range(40))
    ok(trial.post("/trial/arms", "admin", close="low", reason="Futile"))
    run_at_sites(trial, range(40, 55))
    export = [saved(trial, tmp_path), *FLAGS, "--all-arms"]
    warnings = analyzed(*export)["comparisons"][0]["warnings"]
    assert any("Give the trial's `protocol`" in warning for warning in warnings)
    (tmp_path / "protocol.json").write_text(json.dumps(ok(trial.get("/trial"))["protocol"]))
    ours = analyzed(*export, "--protocol", tmp_path / "protocol.json")
    assert_same_family(ours, ok(trial.get("/comparisons")))
