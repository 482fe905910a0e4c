"""Every kind, with everything else that a trial can have."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.conventional import conventional
from gbar.inference.estimands import ESTIMATORS, Estimand, Question
from gbar.inference.family import Family
from gbar.inference.initial import Modelling
from gbar.inference.profiles import profiles
from tests.support.kinds import COUNT, ORDINAL, SURVIVAL, Trial, at_once, followed, protocol

ARMS = ["placebo", "low", "high"]
PLAN = {
    "subgroups": [{"name": "frail", "where": [{"covariate": "w0", "below": 0}]}],
    "contrasts": [
        {"name": "any", "weights": {"placebo": -1, "low": 0.5, "high": 0.5}},
        {"name": "top", "weights": {"placebo": -1, "high": 1}},
    ],
}


def survival(health, rng):
    times = rng.exponential(500 * np.exp(health))
    return followed(
        times, rng.exponential(2000, times.shape)
    ), lambda units, weights: np.mean(times[units] > 365, axis=0) @ weights


def ordinal(health, rng):
    levels = np.digitize(1.5 * health + rng.logistic(size=health.shape), [-2, -0.5, 0.5, 2])

    def truth(units, weights):
        shares = np.array([np.mean(levels[units] == k, axis=0) for k in range(5)])
        first, second = shares @ np.maximum(weights, 0), shares[:, 0]
        return first @ (second.cumsum() - second / 2)

    return at_once(sometimes_missing(levels, health, rng)), truth


def count(health, rng):
    exposure = rng.uniform(0.5, 1.5, health.shape)
    events = rng.poisson(exposure * rng.gamma(3, np.exp(-0.7 * health)))

    def truth(units, weights):
        sides = np.maximum(weights, 0), np.eye(3)[0]
        first, second = (np.sum(events[units] @ s) / np.sum(exposure[units] @ s) for s in sides)
        return first / second

    return at_once(sometimes_missing(events, health, rng), exposure), truth


def sometimes_missing(values, health, rng):
    return np.where(rng.random(values.shape) < 0.3 * (health < -0.5), np.nan, values)


KINDS = {"survival": (SURVIVAL, survival), "ordinal": (ORDINAL, ordinal), "count": (COUNT, count)}


def run(name, units, seed=1):
    (outcome, draw), rng = KINDS[name], np.random.default_rng(seed)
    w, sites = rng.normal(size=(units, 2)), rng.integers(6, size=units)
    known, truth = draw(w[:, :1] + (sites[:, None] - 2.5) / 4 + [0, 0.3, 0.6], rng)
    design = {"burn_in": units // 4, "refit_every": max(units // 8, 1)}
    chosen = protocol(outcome, 2, arms=ARMS, design=design, analysis=PLAN)
    return Trial.run(chosen, w, known, rng, cut=units + 200)._replace(sites=sites), truth


@pytest.fixture(scope="module", params=KINDS)
def large(request):
    trial, truth = run(request.param, 3000)
    assert trial.engine.ledger.fits and not trial.engine.ledger.failed_fits
    return trial, trial.analysis(), truth


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_estimator_finds_a_pair_a_contrast_and_a_subgroup(large, estimator):
    trial, analysis, truth = large
    everyone, frail = slice(None), analysis.sample.covariates[:, 0] < 0
    for fields, expected in [
        ({"arm": "high"}, truth(everyone, [-1, 0, 1])),
        ({"contrast": "any"}, truth(everyone, [-1, 0.5, 0.5])),
        ({"subgroup": "frail"}, truth(frail, [-1, 1, 0])),
    ]:
        found = analysis.report(*trial.ask(analysis, estimator=estimator, **fields), 0.05)
        assert found.estimate == pytest.approx(expected, abs=3 * found.std_error)
        assert abs(found.diagnostics.score_residual) < 1e-9 or "aipw" in estimator


def test_covariates_and_sites_each_lower_the_variance(large):
    trial, analysis, _ = large
    models = Modelling(), Modelling(site_term=False), Modelling(columns=(), site_term=False)
    asked = trial.ask(analysis)
    errors = [replace(analysis, start=model).find(*asked).fitted.std_error for model in models]
    assert errors[0] < 0.99 * errors[1] and errors[1] < 0.93 * errors[2]


def test_a_family_shares_its_control(large):
    trial, analysis, _ = large
    chosen, covariates = trial.engine.protocol, analysis.sample.covariates
    asked = [(q, Estimand.of(chosen, q, covariates)) for q in Question().family(chosen)]
    family = Family.of(analysis, asked)
    # With equal SDs the shares would go as √2, ½ and √1.25, which gives this.
    assert family.correlation[0, 1] == pytest.approx(0.76, abs=0.08)
    for estimate, adjusted in zip(family.estimates(0.05), family.adjustments(0.05), strict=True):
        assert estimate.estimand == chosen.outcome.kind.default_estimand
        assert adjusted.simultaneous_low < estimate.ci_low < estimate.estimate


def test_an_arm_is_compared_only_while_it_was_open(large):
    trial, analysis, _ = large
    offered = np.ones((3000, 3), dtype=bool)
    offered[:1000, 2] = False
    found = []
    for spoilt in (0, 1):
        outcomes = np.where(offered[:, 2], analysis.sample.outcomes, spoilt)
        part = replace(
            analysis, sample=replace(analysis.sample, offered=offered, outcomes=outcomes)
        )
        found.append(part.report(*trial.ask(part, arm="high"), 0.05))
    assert found[0] == found[1] and found[0].n_not_concurrent == 1000
    assert [drawn.arm for drawn in profiles(part, *trial.ask(part), 0.05)] == ARMS[:2]


def test_an_estimand_of_another_kind_is_refused(large):
    with pytest.raises(InvalidInput, match="needs a continuous or binary outcome; allowed: '"):
        large[0].estimate(estimand="mean_control")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(list(KINDS)), st.integers(4, 45), st.integers(0, 10**6))
def test_a_tiny_trial_gets_a_finite_answer_or_a_reason(name, units, seed):
    trial, _ = run(name, units, seed)
    analysis = trial.analysis()
    assert not trial.engine.ledger.failed_fits
    for drawn in profiles(analysis, *trial.ask(analysis), 0.05):
        assert all(point.low <= point.estimate <= point.high for point in drawn.points)
    for estimand in analysis.sample.kind.estimands:
        with suppress(NotEstimable):
            found = analysis.report(*trial.ask(analysis, estimand=estimand), 0.05)
            assert -np.inf < found.ci_low <= found.estimate <= found.ci_high < np.inf
    conventional(analysis.sample, analysis.average_design, None, estimand, (-1, 1, 0))
