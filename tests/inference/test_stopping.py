"""Looks with an aim, against rpact's values and against simulated Brownian paths."""

import math

import numpy as np
import pytest
from pytest import approx

from gbar.errors import InvalidInput
from gbar.inference.intervals import Inference
from gbar.inference.looks import Monitor
from gbar.inference.monitoring import boundaries
from gbar.inference.paths import LARGEST_BOUNDARY
from gbar.inference.progress import Forecast, due_fraction
from gbar.inference.sequential import one_sided
from gbar.inference.stopping import Rule, Standing
from gbar.protocol import AnalysisPlan, Protocol, parse
from gbar.protocol.aim import Aim

THREE = {"fractions": [0.5, 0.75, 1]}
FULL = THREE | {"by": "information", "futility": "obrien_fleming"}
MANY = 10**9  # units, so that the guard does nothing
PATHS = 400_000


def rule(looks=FULL, higher=True, kind="continuous", **aim):
    analysis = {"looks": looks, "aim": aim or {"difference": 0.3}}
    outcome = {"type": kind, "higher_is_better": higher}
    document = {"id": "t", "outcome": outcome, "planned_size": 600, "analysis": analysis}
    return Rule.of(parse(Protocol, document))


def at(rule, fraction, z=0.0, units=MANY):
    error = (fraction * rule.information_needed) ** -0.5
    return Standing(Inference(z * error, error), units, 0.01, compared=units)


def looks(rule, *standings):
    monitor = Monitor(rule)
    return [monitor.decide(("b", "a", None), now, 0.05) for now in standings]


def brownian(times, drift=0.0):
    steps = np.diff(times, prepend=0)
    moves = np.random.default_rng(1).normal(drift * steps, np.sqrt(steps), (PATHS, len(times)))
    return moves.cumsum(axis=1) / np.sqrt(times)


def near(chance):
    return approx(chance, abs=4 * math.sqrt(chance * (1 - chance) / PATHS))


def test_looks_on_time_have_the_plans_boundaries():
    plan = rule()
    taken = looks(plan, *(at(plan, fraction) for fraction in (0.5, 0.75, 1.00001)))
    assert [look.boundary.z for look in taken] == approx([2.9626, 2.359, 2.0141], abs=1e-3)
    assert [look.boundary.futility_z for look in taken[:2]] == approx([0.3316, 1.2917], abs=1e-3)
    assert plan.information_needed == approx(505.7 / 4, rel=1e-3)


@pytest.mark.parametrize("end", [0.9, 1.3])
def test_irregular_looks_spend_alpha_and_beta_whether_the_last_is_early_or_late(end):
    plan, times = rule(), [0.37, 0.81, end]
    taken = looks(plan, at(plan, 0.37), at(plan, 0.81), at(plan, end)._replace(size_fraction=1))
    highs = [look.boundary.z for look in taken]
    crossed = np.logical_or.accumulate(brownian(times) >= highs, axis=1).mean(axis=0)
    assert list(crossed[1:]) == [near(one_sided("obrien_fleming", 0.025, 0.81)), near(0.025)]
    z, lows = brownian(times, plan.drift), [look.boundary.futility_z for look in taken]
    futile = (z[:, 0] <= lows[0]) | ((z[:, 0] < highs[0]) & (z[:, 1] <= lows[1]))
    assert futile.mean() == near(one_sided("obrien_fleming", 0.1, 0.81))
    assert [look.is_last for look in taken] == [False, False, True]


def test_a_look_whose_information_fell_spends_nothing():
    plan = rule()
    first, fallen, third = looks(plan, at(plan, 0.5, 1), at(plan, 0.45, 4), at(plan, 0.75))
    assert (fallen.recommendation, fallen.boundary.z) == ("continue", LARGEST_BOUNDARY)
    assert fallen.boundary.spent == first.boundary.spent
    assert 0.9 < fallen.conditional_power() <= 1
    assert third.boundary.z == approx(2.359, abs=1e-3)


def test_a_last_look_whose_information_fell_spends_the_rest_by_its_size():
    plan = rule()
    last = at(plan, 0.45, 2.5, 2 * MANY)._replace(size_fraction=1)
    decision = looks(plan, at(plan, 0.5, 1), last)[1]
    assert decision.boundary.z == approx(1.9686, abs=1e-3)
    assert decision.recommendation == "stop_for_effect"


def test_conditional_power_is_the_chance_of_crossing_later():
    plan = rule()
    decision = looks(plan, at(plan, 0.5, 1.2))[0]
    for at_estimate, drift in ((False, plan.drift), (True, 1.2 / math.sqrt(0.5))):
        gained = brownian([0.25, 0.5], drift) * np.sqrt([0.25, 0.5])
        z = (1.2 * math.sqrt(0.5) + gained) / np.sqrt([0.75, 1])
        assert (z >= [2.359, 2.0141]).any(axis=1).mean() == near(
            decision.conditional_power(at_estimate)
        )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_analysis_after_stopping_is_rpacts(sign):
    """From rpact 3.3.4, as tests/reference/more_plans.R prints them."""
    plan = rule(THREE, higher=sign > 0, difference=sign * 0.3)
    seen = [Standing(Inference(sign * e, n**-0.5), n, n / 100) for e, n in ((0.28, 50), (0.33, 75))]
    first, second = looks(plan, *seen)
    assert (first.final, second.recommendation) == (None, "stop_for_effect")
    final = second.final
    assert final.estimate == approx(sign * 0.3246393, abs=1e-6)
    assert [final.ci_low, final.ci_high] == approx(
        sorted([sign * 0.0936261, sign * 0.5528336]), abs=1e-6
    )
    assert [final.one_sided_p_value, final.p_value] == approx([0.003101, 0.006202], abs=1e-6)


def test_the_analysis_after_stopping_is_rpacts_with_an_estimated_sd():
    """The same with an SD of 1 within each stage, which makes it 0.9979 over the two."""
    errors = (50**-0.5, math.sqrt((148 + 148.75) / 298 / 75))
    seen = map(Standing, map(Inference, (0.28, 0.33), errors), (50, 75), (0.5, 0.75))
    final = looks(rule(THREE), *seen)[1].final
    assert (final.estimate, final.ci_low, final.ci_high) == approx(
        (0.32456, 0.09395, 0.55231), abs=1e-4
    )
    assert final.one_sided_p_value == approx(0.003067, abs=1e-6)


@pytest.mark.parametrize("share", [0, 1])
def test_after_stopping_the_estimate_is_median_unbiased_and_the_interval_covers(share):
    plan, times = rule(THREE | {"by": "information", "spending": "pocock"}), [0.5, 0.75, 1.00001]
    truth, finals = 0.3 * share, []
    for scores in brownian(times, share * plan.drift)[:400]:
        taken = looks(plan, *map(at, [plan] * 3, times, scores))
        finals.append(next(look for look in taken if look.reach >= 1 or look.is_last).final)
    assert np.mean([final.estimate > truth for final in finals]) == approx(0.5, abs=3 * 0.025)
    assert np.mean([f.ci_low < truth < f.ci_high for f in finals]) == approx(0.95, abs=3 * 0.011)


def test_outcomes_that_come_after_a_crossing_take_its_place():
    plan = rule(THREE | {"by": "information"})
    first, late = at(plan, 0.5, 1), at(plan, 0.85, 3)
    overrun = looks(plan, first, at(plan, 0.75, 2.9), late)[2].final
    assert overrun == looks(plan, first, late)[1].final


def test_a_stop_at_the_first_look_gives_the_plain_t_analysis():
    seen = Inference(2.0, 0.4, 17)
    final = looks(rule(THREE), Standing(seen, 300, 0.5))[0].final
    assert (final.ci_low, final.ci_high) == approx(seen.interval(1.959964))
    assert (final.estimate, final.p_value) == approx((2, seen.p_value))


def test_with_no_aim_looks_are_two_sided_and_by_size():
    plan = Rule(parse(AnalysisPlan, {"looks": THREE}).looks, 0.05, 100)
    seen = [Standing(Inference(-e, n**-0.5), n, n / 100) for e, n in ((0.28, 50), (0.33, 75))]
    taken = looks(plan, *seen)
    assert [look.boundary.z for look in taken] == approx(
        boundaries("obrien_fleming", 0.05, (0.5, 0.75))
    )
    assert (taken[1].recommendation, taken[0].conditional_power()) == ("stop_for_effect", None)
    assert (taken[1].final.estimate, taken[1].final.p_value) == approx(
        (-0.3246393, 0.006202), abs=1e-6
    )


@pytest.mark.parametrize(
    ("plan", "z", "advice"),
    [
        (FULL, 3, "stop_for_effect"),
        (FULL, 1, "continue"),
        (FULL, 0.2, "stop_for_futility"),
        (THREE | {"by": "information"}, -2, "continue"),
        (THREE | {"by": "information"}, -3.5, "stop_for_futility"),
    ],
)
def test_advice(plan, z, advice):
    assert looks(rule(plan), at(rule(plan), 0.5, z))[0].recommendation == advice


def test_non_inferiority_on_a_ratio_is_tested_on_its_log():
    plan = rule(THREE, higher=False, kind="binary", ratio=1, margin=1.3)
    (decision,) = looks(plan, Standing(Inference(math.log(0.95), 0.1, is_ratio=True), 300, 0.5))
    assert decision.z == approx(math.log(1.3 / 0.95) / 0.1)
    assert decision.final.estimate == approx(0.95)
    assert decision.final.ci_high == approx(0.95 * math.exp(0.196), rel=1e-4)


def test_small_trials_are_guarded():
    plan = rule()
    assert plan.fraction(at(plan, 3, units=20)) == 0.5
    (decision,) = looks(plan, at(plan, 0.5, 2, units=100))
    assert (decision.boundary.fraction, decision.z) == approx((0.48, 2 * math.sqrt(0.96)))


def test_a_forecast_follows_the_comparison_that_is_furthest_behind():
    plan = rule()
    now = at(plan, 0.52 / 0.98, units=200)
    assert Forecast.of(plan, [now], 200) == (approx(0.52), 385)
    late = at(plan, 0.25 / 0.96, units=100)._replace(missed=100)
    assert Forecast.of(plan, [now, late], 200) == (approx(0.25), 500)
    assert Forecast.of(plan, [now, None], 200) == (0, None)
    assert Forecast.of(plan, [at(plan, 0.1, units=10)], 10).needed_size is None


@pytest.mark.parametrize(
    ("reached", "looked_at", "due"),
    [(0.49, 0, None), (0.5, 0, 0.5), (0.6, 0.45, None), (0.8, 0.45, 0.75), (1.1, 0.99, 1)],
)
def test_a_look_is_due_unless_one_was_taken_about_then(reached, looked_at, due):
    assert due_fraction((0.5, 0.75, 1), reached, looked_at) == due


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"looks": FULL}, "by information need an aim"),
        ({"looks": THREE | {"futility": "pocock"}}, "futility boundaries need an aim"),
        ({"aim": {"difference": 1, "power": 1}}, "aim.power"),
        ({"aim": {"difference": 1, "power": 0.01}}, "more than alpha"),
        ({"aim": {"difference": 0}}, "no effect"),
        ({"aim": {"difference": 1, "ratio": 2}}, "either"),
    ],
)
def test_an_impossible_aim_is_refused(analysis, message):
    with pytest.raises(InvalidInput, match=message):
        parse(AnalysisPlan, analysis)


@pytest.mark.parametrize(
    ("aim", "kind", "higher", "message"),
    [
        ({"difference": -1}, "continuous", True, "above 0, since outcome.higher_is_better is true"),
        ({"difference": 4, "margin": 3}, "continuous", False, "below 3"),
        ({"ratio": 1.4}, "time_to_event", True, "below 1"),
        ({"ratio": 1, "margin": 0.3}, "count", False, "above 1"),
        ({"difference": 10}, "binary", True, "as 0.1"),
        ({"difference": 1, "estimand": "rate_ratio"}, "count", True, "rate_difference"),
    ],
)
def test_an_aim_must_suit_the_outcome(aim, kind, higher, message):
    with pytest.raises(InvalidInput, match=message):
        Aim(**aim).target(kind, higher)


def test_a_plan_with_no_aim_is_stored_without_the_fields_for_one():
    stored = parse(AnalysisPlan, {"looks": THREE}).model_dump(mode="json")
    assert "aim" not in stored
    assert stored["looks"] == THREE | {"spending": "obrien_fleming"}
