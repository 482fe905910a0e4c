"""Formal looks: what they spend, and that they stay as they were taken."""

import math

import pytest
from scipy.optimize import brentq
from scipy.stats import multivariate_normal, norm

from gbar.trials.record.verification import verify_trial
from gbar.trials.results import looks
from tests.support.databases import only_on
from tests.support.trials import ok, refused

pytestmark = only_on("postgres")


def planned(spending="obrien_fleming"):
    plan = {"looks": {"fractions": [0.5, 1], "spending": spending}}
    return {"planned_size": 40, "analysis": plan, "design": {"kind": "fixed"}}


def look(trial, **body):
    return trial.post("/looks", "statistician", **body)


def last_boundary(first, share):
    """The second of two boundaries that spend 5% together, from the bivariate normal."""
    scores = multivariate_normal(cov=[[1, math.sqrt(share)], [math.sqrt(share), 1]], seed=1)
    return brentq(lambda z: scores.cdf([first, z], lower_limit=[-first, -z]) - 0.95, 1.9, 3)


@pytest.mark.parametrize(
    "spending, early, late, spent",
    [
        ("obrien_fleming", 16, 40, 4 * norm.sf(norm.isf(0.0125) / math.sqrt(0.4))),
        ("pocock", 28, 44, 0.05 * math.log(1 + (math.e - 1) * 0.7)),
    ],
)
def test_early_and_late_looks_spend_by_their_real_information(
    new_trial, spending, early, late, spent
):
    trial = new_trial(**planned(spending))
    trial.run(early)
    ok(trial.enroll("pending", age=40))
    first = ok(look(trial), 201)
    assert (first["information_fraction"], first["final"]) == (early / 40, False)
    assert first["alpha_spent"] == pytest.approx(spent)
    assert first["boundary"] == pytest.approx(norm.isf(spent / 2))
    assert first["result"] == trial.estimate()
    assert first["repeated_ci_low"] < first["result"]["ci_low"]
    assert "more information" in refused(look(trial), 409)

    trial.run(late - early, start=early)
    last = ok(look(trial))
    assert (last["final"], last["alpha_spent"]) == (True, 0.05)
    assert last["boundary"] == pytest.approx(
        last_boundary(first["boundary"], early / late), abs=1e-3
    )
    assert last["recommendation"] != "continue"
    assert "was the final one" in refused(look(trial), 409)


def test_a_trial_that_ends_short_spends_the_rest_in_a_final_look(new_trial):
    trial = new_trial(**planned())
    trial.run(14)
    taken = ok(look(trial, final=True))
    assert taken["boundary"] == pytest.approx(norm.isf(0.025))
    assert taken["alpha_spent"] == 0.05


@pytest.mark.parametrize("effect, advice", [(0, "continue"), (-50, "stop_for_effect")])
def test_a_look_advises_and_leaves_the_trial_open(new_trial, effect, advice):
    trial = new_trial(**planned())
    for index, reply in enumerate(trial.run(20, outcomes=False)):
        ok(trial.outcome(reply["unit_id"], index % 3 + effect * (reply["arm"] == "treatment")))
    taken = ok(look(trial))
    assert taken["recommendation"] == advice
    assert (taken["repeated_ci_high"] < 0) == bool(effect)
    ok(trial.enroll("next", age=40), 201)


def test_a_look_is_frozen_and_replays_after_corrections(service, new_trial, clock):
    fields = planned() | {"design": {"burn_in": 16}}
    fields["analysis"]["exclude_randomized_in_error"] = True
    trial = new_trial(outcome={"type": "continuous", "follow_up_days": 5}, **fields)
    trial.run(22)
    clock.advance(days=5)
    trial.run(4, start=22)
    taken = ok(look(trial))
    assert taken["result"]["n_analyzed"] == 22
    clock.advance(days=5)
    ok(trial.outcome("u1", 30, reason="misread"))
    ok(trial.post("/correct", unit_id="u2", covariates={"age": 99}, reason="typo"))
    ok(trial.post("/randomized-in-error", unit_id="u20", reason="ineligible"))
    second = ok(look(trial))
    assert second["result"]["estimate"] != taken["result"]["estimate"]
    assert ok(trial.get("/looks"))["looks"] == [taken, second]
    found = verify_trial(service.database, trial.id)
    assert (found.problem, found.checked["looks"]) == (None, 2)


def test_a_look_needs_a_plan_and_data_and_a_refusal_spends_nothing(trial, new_trial):
    assert "plans no looks" in refused(look(trial), 409)
    empty = new_trial(**planned())
    assert "at least 3" in refused(look(empty), 409)
    assert ok(empty.get("/looks"))["looks"] == []


def test_two_requests_at_once_take_one_look(new_trial, monkeypatch):
    trial = new_trial(**planned())
    trial.run(14)
    evaluate = looks.evaluate_look

    def overtaken(*arguments):
        monkeypatch.undo()
        ok(look(trial))
        return evaluate(*arguments)

    monkeypatch.setattr(looks, "evaluate_look", overtaken)
    assert "another request" in refused(look(trial), 409)
    assert len(ok(trial.get("/looks"))["looks"]) == 1
