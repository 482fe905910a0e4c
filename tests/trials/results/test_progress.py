"""Trials with an aim: their progress, their looks by information, and how they end."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from gbar.storage import tables
from gbar.trials.record.verification import verify_trial
from tests.support.databases import only_on
from tests.support.trials import ADMIN_KEY, bearer, ok, refused

pytestmark = only_on("sqlite")

LOOKS = {"by": "information", "fractions": [0.5, 0.75, 1], "futility": "obrien_fleming"}
NEEDED = 1.0828 * ((norm.isf(0.025) + norm.ppf(0.9)) / 0.8) ** 2  # about 71 units at an SD of 1


@pytest.fixture
def aimed(new_trial):
    def create(aim=None, looks=LOOKS, **fields):
        analysis = {"aim": aim or {"difference": 0.8}, "looks": looks}
        plain = {"planned_size": 200, "design": {"kind": "fixed", "balance": {"method": "lean"}}}
        trial = new_trial(analysis=analysis, **plain | fields)
        trial.size = 0
        return trial

    return create


def treat(trial, count, effects, sd=1.0, pending=0):
    """`effects` are by arm. Returns the outcomes that were held back."""
    held = {}
    for index in range(trial.size, trial.size + count + pending):
        random = np.random.default_rng([3, index])
        arm = ok(trial.enroll(f"u{index}", age=int(random.integers(18, 90))))["arm"]
        value = effects.get(arm, 0) + sd * random.normal()
        if trial.protocol["outcome"]["type"] == "binary":
            value = int(value > 0)
        held[f"u{index}"] = value
    trial.size += count + pending
    for unit in list(held)[:count]:
        ok(trial.outcome(unit, held.pop(unit)))
    return held


def progress(trial):
    return ok(trial.get("/progress", "monitor"))


def look(trial, **body):
    return ok(trial.post("/looks", "statistician", **body), 201)


def until_due(trial, effects):
    while not progress(trial)["look_due"]:
        treat(trial, 8, effects)
    return look(trial)


def assert_verifies(service, trial, looks):
    found = verify_trial(service.database, trial.id)
    assert (found.problem, found.checked["looks"]) == (None, looks)


def test_a_trial_ends_when_its_information_is_in_and_not_at_planned_size(aimed, service):
    trial = aimed(looks={"by": "information", "fractions": [0.5, 1]})
    start = progress(trial)
    assert (start["information_fraction"], start["projected_size"]) == (0, 200)
    assert not (start["look_due"] or start["enough_enrolled"])

    first = until_due(trial, {})
    now, result = progress(trial), first["result"]
    assert first["information"] == approx(result["std_error"] ** -2)
    assert now["information_fraction"] == approx(first["information_fraction"])
    needed = NEEDED / 1.0828 * 1.0034
    assert first["information_fraction"] == approx(first["guarded_information"] / needed, rel=1e-3)
    assert 0.7 < first["guarded_information"] / first["information"] < 1
    assert now["projected_size"] == math.ceil(trial.size / now["information_fraction"])
    assert (first["final"], first["futility_z"], now["look_due"]) == (False, None, False)
    assert "more information" in refused(trial.post("/looks", "statistician"), 409)

    last = until_due(trial, {})
    assert trial.size < 140 and last["information_fraction"] >= 1
    assert (last["last"], last["alpha_spent"], last["conditional_power"]) == (True, 0.05, None)
    assert last["final"] == last["after_stopping"] and last["final"]["ci_low"] < 0
    assert progress(trial)["enough_enrolled"] and not progress(trial)["look_due"]
    assert_verifies(service, trial, 2)


def test_pending_units_count_as_enrolled_and_a_closed_trial_is_due_its_final_look(aimed):
    trial = aimed()
    treat(trial, 24, {})
    short = progress(trial)["projected_size"] - trial.size
    held = treat(trial, 0, {}, pending=short - 1)
    assert not progress(trial)["enough_enrolled"]
    held |= treat(trial, 0, {}, pending=1)
    assert progress(trial)["enough_enrolled"]
    ok(trial.post("/trial/close", "admin"))
    assert not (progress(trial)["next_look"] or {}).get("final")
    for unit, value in held.items():
        ok(trial.outcome(unit, 3 * value))
    due = ok(trial.get("/trial", "admin"))["look_due"]
    assert due == progress(trial)["next_look"] and due["final"]
    assert progress(trial)["needed_size"] > trial.size
    assert "less power" in look(trial, final=True)["result"]["warnings"][-1]


def test_progress_is_the_same_whatever_the_effect_and_is_no_unblinded_read(aimed):
    trials = [aimed(), aimed()]
    for trial, effect in zip(trials, (0, 5), strict=True):
        treat(trial, 48, {"treatment": effect})
    head = ok(trials[0].get("/audit/head", "monitor"))
    none, large = map(progress, trials)
    assert none["information_fraction"] == approx(large["information_fraction"], rel=0.03)
    assert ok(trials[0].get("/audit/head", "monitor")) == head


@pytest.mark.parametrize(
    ("effect", "higher", "advice"),
    [
        (2, True, "stop_for_effect"),
        (-2, False, "stop_for_effect"),
        (-2, True, "stop_for_futility"),
        (1, False, "stop_for_futility"),
    ],
)
def test_advice_follows_the_direction_of_benefit(aimed, service, effect, higher, advice):
    outcome = {"type": "continuous", "higher_is_better": higher}
    trial = aimed({"difference": 0.8 if higher else -0.8}, outcome=outcome)
    taken = until_due(trial, {"treatment": effect})
    assert (taken["recommendation"], taken["last"]) == (advice, False)
    assert (taken["z"] <= taken["futility_z"]) == (taken["conditional_power"] < 0.5)
    assert taken["final"]["estimate"] == approx(taken["result"]["estimate"])  # no look before it
    treat(trial, 16, {"treatment": effect})  # neither boundary binds
    assert look(trial)["number"] == 2
    assert_verifies(service, trial, 2)


def test_a_margin_moves_the_null(aimed):
    trial = aimed({"difference": 0, "margin": 2}, looks={"fractions": [0.5, 1]}, planned_size=80)
    treat(trial, 40, {})
    taken = look(trial)
    assert (taken["recommendation"], taken["information_fraction"]) == ("stop_for_effect", 0.5)
    assert taken["repeated_ci_low"] > -2
    assert taken["final"]["p_value"] < 1e-4 < taken["result"]["p_value"]


def test_a_ratio_is_monitored_on_its_log_and_an_aim_alone_has_one_analysis(aimed, service):
    trial = aimed({"ratio": 2}, None, outcome={"type": "binary"}, planned_size=None)
    treat(trial, 60, {"control": -0.5, "treatment": 1})
    assert 60 < progress(trial)["projected_size"] < 600
    taken = look(trial, final=True)
    result = taken["result"]
    assert result["estimand"] == "risk_ratio"
    assert taken["information"] == approx((result["estimate"] / result["std_error"]) ** 2)
    assert (taken["boundary"], taken["final"]["estimate"]) == approx((1.959964, result["estimate"]))
    assert_verifies(service, trial, 1)


def test_a_look_whose_information_fell_spends_nothing(aimed, service):
    trial = aimed()
    first = until_due(trial, {"treatment": 0.5})
    treat(trial, 8, {}, sd=6)
    fallen = look(trial)
    assert (fallen["alpha_spent"], fallen["boundary"]) == (first["alpha_spent"], 10)
    assert "spends nothing" in fallen["result"]["warnings"][-1]
    treat(trial, 2, {})
    assert look(trial, final=True)["alpha_spent"] == 0.05
    assert_verifies(service, trial, 3)


def test_each_arm_has_its_own_advice_and_keeps_its_last_verdict(aimed, service):
    design = {"kind": "fixed", "ratio": [3, 3, 1], "balance": {"method": "lean"}}
    arms, effects = ["placebo", "good", "bad"], {"good": 3, "bad": -3}
    # An information of about 13 is needed. 84 units give the good arm about 18, and the bad one 9.
    trial = aimed({"difference": 1.0}, arms=arms, design=design, planned_size=300)
    treat(trial, 84, effects)
    first = look(trial)
    good, bad = first["comparisons"]
    advice = [one["recommendation"] for one in (first, good, bad)]
    assert advice == ["stop_for_effect", "stop_for_effect", "stop_for_futility"]
    assert [one["last"] for one in (first, good, bad)] == [False, True, False]
    assert progress(trial)["information_fraction"] == approx(bad["information_fraction"])
    assert good["final"]["ci_low"] > 0 > bad["final"]["ci_high"]
    last = until_due(trial, effects)
    assert last["comparisons"][0] == good
    assert last["comparisons"][1]["information"] > bad["information"]
    assert_verifies(service, trial, 2)


def test_after_a_look_the_aim_can_be_resized_but_not_what_it_tests(aimed, service):
    trial = aimed()
    before = until_due(trial, {})["information_fraction"]

    def amend(**analysis):
        return trial.post("/trial/amend", "admin", changes={"analysis": analysis}, reason="why")

    for change in ({"aim": {"margin": 0.1}}, {"looks": {"by": "size"}}):
        assert "a look has spent alpha" in refused(amend(**change), 409)
    assert "wrong sign" in refused(amend(aim={"difference": -1}), 422)
    ok(amend(aim={"difference": 0.4}))
    assert progress(trial)["information_fraction"] == approx(before / 4)
    treat(trial, 16, {})
    assert look(trial)["boundary"] == 10
    assert_verifies(service, trial, 2)


@pytest.mark.parametrize("field", ["futility_z", "conditional_power", "information", "final"])
def test_a_forged_look_does_not_verify(aimed, intrude, field):
    trial = aimed()
    until_due(trial, {"treatment": -1})
    intruder = intrude(trial)
    (row,) = intruder.rows(tables.looks)
    row["result"][field] = False if field == "final" else None
    intruder.edit(tables.looks, row["entry"], result=row["result"])
    intruder.reseal()
    assert intruder.problem().endswith("its result does not follow from history")


def test_without_an_aim_progress_is_by_size_and_final_stays_a_flag(new_trial, trial):
    assert "no planned_size" in refused(trial.get("/progress"), 409)
    sized = new_trial(planned_size=20, analysis={"looks": {"fractions": [0.5, 1]}})
    sized.run(15)
    found = progress(sized)
    assert (found["information_fraction"], found["projected_size"]) == (0.75, 20)
    assert (found["look_due"], found["enough_enrolled"]) == (True, False)
    taken = look(sized, final=True)
    assert taken["final"] is True
    assert taken["after_stopping"]["p_value"] == approx(taken["result"]["p_value"])


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"aim": {"difference": -1}}, "higher_is_better is true"),
        ({"aim": {"difference": 1, "power": 1.2}}, "aim.power"),
        ({"looks": LOOKS}, "by information need an aim"),
    ],
)
def test_an_impossible_plan_makes_no_trial(http, analysis, message):
    protocol = {"id": "impossible", "outcome": {"type": "continuous"}, "planned_size": 99}
    reply = http.post("/trials", json=protocol | {"analysis": analysis}, headers=bearer(ADMIN_KEY))
    assert message in refused(reply, 422)
