"""Several arms through the routes: assignments, and arms that open and close."""

import pytest

from gbar.storage import tables
from gbar.trials.record.verification import verify_trial
from tests.support.databases import only_on
from tests.support.trials import ADMIN_KEY, bearer, ok, refused
from tests.trials.platforms import ANY_DOSE, ARMS, LOOKS, change_arms, treat
from tests.trials.routes import ANY_KEY
from tests.trials.support import SECOND_STAGE, exported_head, trail

pytestmark = only_on("postgres")


def test_only_open_arms_are_drawn_and_each_answer_has_their_chances(platform):
    periods = {(0, 40): ARMS, (40, 70): [*ARMS, "higher"], (70, 110): ["placebo", "high", "higher"]}
    for span, arms in periods.items():
        replies = platform.replies[slice(*span)]
        assert {reply["arm"] for reply in replies} == set(arms)
        for reply in replies:
            assert (reply["probability"], reply["design_probability"]) == (None, None)
            for chances in (reply["probabilities"], reply["design_probabilities"]):
                assert [arm for arm, chance in chances.items() if chance] == arms
                assert sum(chances.values()) == pytest.approx(1)
    units = ok(platform.get("/units", "enroller", limit=200))["units"]
    assert [unit["assignments"][0] for unit in units] == platform.replies


def test_the_trace_gives_what_was_issued_and_averages_it_within_a_period(platform):
    unit = ok(platform.get("/unit", unit_id="u105"))
    steps, (told,) = platform.trace(**unit["covariates"]), unit["assignments"]
    own = steps[told["design_version"] - 1]
    assert own["probabilities"] == pytest.approx(told["design_probabilities"])
    assert (own["probability"], own["average"]) == (None, None)
    period = [step for step in steps if step["first_sequence"] > 70]
    for arm, average in steps[-1]["averages"].items():
        assert average == pytest.approx(
            sum(s["units"] * s["probabilities"][arm] for s in period) / 40
        )


def test_a_trial_of_two_arms_gains_a_third_and_repeats_its_old_answers(new_trial, service):
    trial = new_trial(arms=ARMS[:2], planned_size=60, analysis=LOOKS)
    first = ok(trial.enroll("first", age=40))
    assert first["probabilities"] == {"placebo": 0.5, "low": 0.5}
    treat(trial, 30)
    before = ok(trial.post("/looks", "statistician"))
    for _ in range(2):
        assert ok(change_arms(trial, open="high", ratio=2))["protocol"]["arms"] == ARMS
    assert len(trail(trial, action="arms_changed")) == 1
    assert ok(trial.enroll("first", age=40), 200) == first
    assert treat(trial, 20, 30)[0]["probabilities"] == {"placebo": 0.25, "low": 0.25, "high": 0.5}
    low, _ = ok(trial.post("/looks", "statistician"))["comparisons"]
    assert before["comparisons"] is None
    assert (low["weighted_units"], low["alpha_spent"] > before["alpha_spent"]) == (60, True)
    assert verify_trial(service.database, trial.id).problem is None


@pytest.mark.parametrize(
    "change, named",
    [
        ({"close": "placebo"}, "is the control"),
        ({"close": "lowest"}, "got 'lowest'; allowed: 'placebo', 'low', 'high'"),
        ({"close": "high"}, "last arm open"),
        ({"open": "low", "close": "high"}, "either open or close"),
        ({}, "either open or close"),
        ({"open": "high", "ratio": 3}, "ratio: is for a new arm"),
        ({"open": "higher", "ratio": 0.01}, "below min_probability"),
        ({"open": "higher", "reason": " "}, "reason"),
    ],
)
def test_a_wrong_change_of_arms_is_refused_and_changes_nothing(new_trial, change, named):
    trial = new_trial(arms=ARMS, closed_arms=["low"])
    head = exported_head(trial)
    assert named in refused(change_arms(trial, **change), 422)
    assert exported_head(trial) == head


def test_arms_change_by_no_amendment_and_not_once_the_trial_is_closed(new_trial):
    trial = new_trial(arms=ARMS, planned_size=60, analysis=LOOKS | {"contrasts": [ANY_DOSE]})
    treat(trial, 24)
    ok(trial.post("/looks", "statistician"))

    def amend(**changes):
        return refused(trial.post("/trial/amend", "admin", changes=changes, reason="why"), 409)

    for changes in ({"arms": [*ARMS, "higher"]}, {"arms": ARMS[::-1]}, {"closed_arms": ["low"]}):
        assert "POST /trial/arms" in amend(**changes)
    assert "froze" in amend(design={"ratio": [5, 1, 1]})
    assert "each must stay" in amend(analysis={"contrasts": []})
    ok(trial.post("/trial/close", "admin"))
    assert "is closed" in refused(change_arms(trial, close="low"), 409)


@pytest.mark.parametrize(
    "fields, named",
    [
        ({"design": {"ratio": [2, 1]}}, "one for each of the 3 arms"),
        ({"design": {"ratio": {"low": 1}}}, "design.ratio: got {'low': 1}; allowed: a list"),
        ({"arms": list("abcdefghijklm")}, "arms: got 13; allowed: at most 12"),
        ({"arms": ["alone"]}, "arms: got 1; allowed: at least 2"),
        ({"design": {"min_probability": 0.4}}, "3 open arms cannot all have"),
        ({"closed_arms": ["placebo"]}, "cannot be closed"),
        ({"analysis": {"contrasts": [ANY_DOSE]}, "arms": ARMS[:2]}, "got 'high'"),
        ({"later_stages": [SECOND_STAGE]}, "later_stages: needs two arms"),
        ({"design": {"kind": "benefit"}}, "needs two arms"),
        ({"design": {"balance": {"method": "lean", "on": ["agee"]}}}, "got 'agee'; allowed"),
        ({"design": {"balance": {"method": "blocks"}}}, "needs kind 'fixed'"),
        (
            {"design": {"kind": "fixed", "balance": {"method": "blocks", "block_sizes": [4]}}},
            "multiples of 3",
        ),
    ],
)
def test_a_protocol_that_does_not_fit_its_arms_creates_nothing(http, fields, named):
    protocol = {"id": "unfit", "arms": ARMS, "outcome": {"type": "binary"}} | fields
    assert named in refused(http.post("/trials", json=protocol, headers=bearer(ADMIN_KEY)), 422)
    refused(http.get("/trial?trial=unfit", headers=bearer(ADMIN_KEY)), 404)


def test_a_new_arm_that_no_contrast_tests_gets_a_warning(new_trial):
    trial = new_trial(arms=ARMS, analysis={"contrasts": [ANY_DOSE]}, disclosure="concealed")
    assert ok(trial.get("/trial"))["warnings"] == []
    assert "none has 'higher'" in ok(change_arms(trial, open="higher"))["warnings"][0]
    assert ok(trial.get("/trial", "enroller"))["warnings"] == []
    assert ok(change_arms(trial, close="higher"))["warnings"] == []


@pytest.mark.parametrize("disclosure", ["open", "concealed", "blinded"])
def test_whoever_may_not_see_arms_is_not_told_which_are_closed(new_trial, disclosure):
    trial = new_trial(arms=ARMS, closed_arms=["low"], disclosure=disclosure)
    told = {role for role in ANY_KEY if "closed_arms" in ok(trial.get("/trial", role))["protocol"]}
    assert told == {"admin", "statistician"} | (set() if disclosure == "blinded" else {"enroller"})


@pytest.mark.parametrize(
    "table, forge",
    [
        (tables.audit, lambda row: {"detail": {"close": "high"}}),
        (tables.audit, lambda row: {"action": "protocol_amended"}),
        (tables.protocols, lambda row: {"document": row["document"] | {"planned_size": 500}}),
    ],
)
def test_a_forged_change_of_arms_fails_the_replay(intrude, platform, table, forge):
    intruder = intrude(platform)
    entry = intruder.rows(tables.protocols)[-1]["entry"]
    intruder.edit(table, entry, **forge(intruder.rows(table, entry=entry)[0]))
    intruder.reseal()
    assert intruder.problem().startswith(f"protocols (entry {entry})")
