"""Several comparisons at once, concurrent controls, and the intervals of bounded means."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from gbar.design.average import average_design
from gbar.errors import NotEstimable
from gbar.inference.estimands import Estimand, Question
from gbar.inference.family import Family
from gbar.inference.initial import Modelling
from gbar.inference.intervals import Inference
from gbar.inference.multiplicity import Normals, level_over_looks, step_down
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from tests.design.support import enrol, protocol_with

UNADJUSTED = Modelling(time_term=False, columns=())


def analysis_of(engine, outcomes):
    cohort, rows = engine.cohort, np.arange(len(outcomes))
    known = cohort.covariates, cohort.arms, outcomes
    sample = Sample.of(engine.protocol, rows, *known, offered=engine.ledger.offered(rows))
    return Analysis(sample, UNADJUSTED, average_design(engine.ledger, cohort, rows))


def family_of(engine, outcomes):
    protocol, covariates = engine.protocol, engine.cohort.covariates
    asked = [(q, Estimand.of(protocol, q, covariates)) for q in Question().family(protocol)]
    return Family.of(analysis_of(engine, outcomes), asked)


def equally_correlated(count, rho):
    return np.full((count, count), rho) + (1 - rho) * np.eye(count)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_chance_of_any_beyond_agrees_with_scipys_integral(count):
    correlation = np.corrcoef(np.random.default_rng(count).normal(size=(count, count + 2)))
    for limits in (np.full(count, 1.0), np.linspace(2, 3, count)):
        within = stats.multivariate_normal.cdf(limits, cov=correlation, lower_limit=-limits, rng=0)
        assert Normals(correlation).any_beyond(limits) == pytest.approx(1 - within, rel=0.01)


@pytest.mark.parametrize("limit", [2.0, 3.5, 6.0])
def test_far_tails_of_eleven_agree_with_the_integral_over_their_shared_control(limit):
    shared = np.linspace(-12, 12, 4001)
    beyond = special.ndtr(shared - limit * 2**0.5) + special.ndtr(-shared - limit * 2**0.5)
    exact = np.trapezoid(stats.norm.pdf(shared) * stats.binom.sf(0, 11, beyond), shared)
    assert Normals(equally_correlated(11, 0.5)).any_beyond(limit) == pytest.approx(exact, rel=0.01)


def test_copies_of_one_comparison_cost_nothing_and_independent_ones_cost_sidaks_price():
    assert Normals(np.ones((3, 3))).critical_z(0.05) == pytest.approx(1.959964, abs=1e-5)
    sidak = stats.norm.isf((1 - 0.95 ** (1 / 5)) / 2)
    assert Normals(np.eye(5)).critical_z(0.05) == pytest.approx(sidak, abs=0.002)
    assert level_over_looks(np.eye(5), "pocock", 0.05, (0.5, 1.0)) == pytest.approx(0.0102, 0.01)
    p = 2 * stats.norm.sf([2.2, 2.3, 1.0])
    first = 1 - (1 - p[1]) ** 3
    assert step_down(np.eye(3), [2.2, -2.3, 1.0]) == pytest.approx([first, first, p[2]], rel=0.01)


@pytest.mark.parametrize("ratio", [(1, 1, 1, 1), (1, 2, 3)])
def test_with_equal_variances_a_large_trial_agrees_with_dunnetts_test(ratio):
    protocol = protocol_with(len(ratio), kind="fixed", ratio=ratio, balance={"method": "blocks"})
    engine = enrol(protocol, 6000)
    arms, y = engine.cohort.arms[:, 0], np.random.default_rng(3).normal(size=6000)
    for arm in range(len(ratio)):  # equal in the sample too, so that only the methods differ
        y[arms == arm] = stats.zscore(y[arms == arm]) + 0.04 * arm
    control, *others = (y[arms == arm] for arm in range(len(ratio)))
    dunnett = stats.dunnett(*others, control=control, rng=0)
    interval, found = dunnett.confidence_interval(), family_of(engine, y).adjustments(0.05)
    assert [a.adjusted_p_value for a in found] == pytest.approx(dunnett.pvalue, rel=0.03, abs=3e-4)
    assert [a.simultaneous_low for a in found] == pytest.approx(interval.low, abs=1e-3)
    assert [a.simultaneous_high for a in found] == pytest.approx(interval.high, abs=1e-3)
    assert all(a.step_down_p_value <= a.adjusted_p_value for a in found)


@pytest.fixture(scope="module")
def platform():
    changes = {300: {"open": "late"}, 600: {"close": "arm1"}}
    return enrol(protocol_with(kind="fixed"), 900, changes)


def test_units_from_before_an_arm_opened_cannot_move_its_comparison(platform):
    y = np.random.default_rng(4).normal(size=900)
    first, second = (
        family_of(platform, y + shift * (np.arange(900) < 300)).estimates(0.05)[1]
        for shift in (0, 100)
    )
    assert (first.estimate, first.std_error) == (second.estimate, second.std_error)
    assert (first.n_analyzed, first.n_not_concurrent, first.n_enrolled) == (600, 300, 900)


def test_drift_does_not_bias_a_platform_and_the_correlation_is_that_of_the_estimates():
    changes, values, correlations = {80: {"open": "late"}, 160: {"close": "arm1"}}, [], []
    pooled, protocol = [], protocol_with(kind="fixed")
    for seed in range(150):
        engine = enrol(protocol, 240, changes, lambda w, arm: 1, seed)
        y, arms = engine.cohort.outcomes + np.arange(240) / 120, engine.cohort.arms[:, 0]
        family = family_of(engine, y)
        values.append([found.inference.value for found in family.found.values()])
        correlations.append(family.correlation[0, 1])
        pooled.append(y[arms == 2].mean() - y[arms == 0].mean())
    assert (np.abs(np.mean(values, axis=0)) < 3 * stats.sem(values)).all()
    assert np.mean(pooled) > 10 * stats.sem(pooled), "all the controls would be biased"
    assert np.mean(correlations) == pytest.approx(np.corrcoef(np.transpose(values))[0, 1], abs=0.22)
    assert np.mean(correlations) > 0.1


def test_an_arm_with_too_few_outcomes_is_named_and_the_others_go_on(platform):
    y = np.random.default_rng(4).normal(size=303)
    family = family_of(platform, y)
    (missing,), (estimate,) = family.unavailable, family.estimates(0.05)
    assert (missing.arm, estimate.arm) == ("late", "arm1")
    assert "while all were open" in missing.reason
    assert family.adjustments(0.05)[0].adjusted_p_value == pytest.approx(estimate.p_value)
    with pytest.raises(NotEstimable):
        family_of(platform, y[:4])


def test_an_arm_whose_units_are_all_pending_is_unavailable(platform):
    family = family_of(platform, np.random.default_rng(4).normal(size=250))
    assert [missing.arm for missing in family.unavailable] == ["late"]


def test_a_bounded_means_interval_is_walds_on_the_logit_or_log_scale():
    reach = np.array([-2, 2]) * 0.04
    risk = Inference(0.05, 0.04, limits=(0, 1))
    assert risk.interval(2) == pytest.approx(special.expit(special.logit(0.05) + reach / 0.0475))
    above, below = (replace(risk, limits=limits) for limits in ((0, np.inf), (-np.inf, 0.1)))
    assert above.interval(2) == pytest.approx(0.05 * np.exp(reach / 0.05))
    assert below.interval(2) == pytest.approx(0.1 - 0.05 * np.exp(-reach / 0.05))


LIMITS = st.sampled_from([(0, 1), (0, np.inf), (-np.inf, 1), (-np.inf, np.inf)])
FREEDOM = st.sampled_from([4, np.inf])


@settings(max_examples=150)
@given(LIMITS, st.sampled_from([0, 1e-12, 0.3, 1 - 1e-12, 1]), st.floats(1e-6, 10), FREEDOM)
def test_it_is_finite_and_within_the_limits_however_near_one(limits, value, std_error, freedom):
    result = Inference(value, std_error, freedom, limits=limits)
    low, high = result.interval(3)
    assert limits[0] <= low <= value <= high <= limits[1]
    assert np.isfinite([low, high]).all()
    assert result.score(-1) > 0 > result.score(2)


@given(LIMITS, st.floats(0.1, 0.9), st.floats(0.001, 0.1), FREEDOM)
def test_its_ends_are_where_the_score_is_critical(limits, value, std_error, freedom):
    result = Inference(value, std_error, freedom, limits=limits)
    assert [result.score(end) for end in result.interval(2)] == pytest.approx([2, -2])
