"""Several stages: the average of the product, the steering, and the longitudinal estimator."""

from itertools import product

import numpy as np
import pytest

from benchmarks.two_stage_optimum import example, measure
from gbar.design.average import average_design, own_design
from gbar.inference.estimands import Estimand, Question
from gbar.inference.initial import Modelling, fit_initial
from gbar.inference.sample import Sample
from gbar.protocol.kinds import KINDS
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.truth import Truth
from tests.support.simulated import one_trial, scenario


def test_the_weight_is_the_mean_of_each_units_product():
    engine = one_trial(example(everyone=True, sizes=[1000]))[0]
    cohort, ledger = engine.cohort, engine.ledger
    counts = ledger.counts(np.arange(1000))
    average = ledger.average(counts, cohort.covariates[:8], cohort.arms[:8])
    for unit in range(8):
        history = cohort.covariates[[unit]], cohort.arms[[unit]]
        first, second = (
            np.array([s.probabilities[0, 1] for s in ledger.steps(t, *history)]) for t in (0, 1)
        )
        given = first if cohort.arms[unit, 0] else 1 - first
        expected = [counts @ (given * chance) / 1000 for chance in (1 - second, second)]
        assert average[unit, 1] == pytest.approx(expected, abs=1e-12)


def test_under_one_fixed_design_the_average_is_each_units_own_with_or_without_a_second_arm():
    engine = one_trial(example(everyone=False, sizes=[100]), "fixed")[0]
    cohort, ledger = engine.cohort, engine.ledger
    average = ledger.average(ledger.counts(np.arange(100)), cohort.covariates, cohort.arms)
    assert {tuple(row) for row in average[:, 1]} == {(0.25, 0.25), (0.5, 0)}
    assert np.array_equal(average, own_design(cohort, np.arange(100)))


def test_the_second_stage_steers_the_ratio_of_its_running_sums_to_the_target():
    engine = one_trial(example(everyone=True))[0]
    checked = 0
    for severe, arm, responded in product((0, 1), repeat=3):
        history = np.array([[severe, responded]], float), np.array([[arm, 0]])
        last = engine.ledger.step(1, *history, len(engine.ledger.versions))
        if 0.1 < last.probabilities[0, 1] < 0.9:
            average = engine.ledger.average(engine.ledger.counts(np.arange(2000)), *history)[0]
            assert average[1, 1] / average[0, arm] == pytest.approx(last.targets[0, 1], abs=1e-9)
            checked += 1
    assert checked >= 4


def test_the_product_of_the_averages_would_be_wrong():
    """Two eras, each of which favours the same arm at both stages. The outcome model is wrong."""
    rng, count = np.random.default_rng(4), 40_000
    severe, late = rng.integers(0, 2, count), np.arange(count) >= count / 2
    lean = np.where(severe, np.where(late, 0.9, 0.1), 0.5)
    arms = 1 * (rng.random((count, 2)) < lean[:, None])
    outcomes = 4.0 * severe + rng.normal(size=count)
    sample = Sample(severe[:, None] * 1.0, (2,), (1, 1), arms, outcomes, KINDS["continuous"])
    initial = fit_initial(sample, Modelling(columns=()))

    def error(same_twice):
        """`same_twice` is the supposed chance of one given arm at both stages."""
        second = np.where(arms[:, 0], same_twice, 0.5 - same_twice)
        design = np.stack([np.full((count, 2), 0.5), np.c_[0.5 - second, second]], axis=1)
        fitted = Estimand("mean_treatment").estimate(sample, design, initial)
        return (fitted.value - 2) / fitted.std_error

    assert abs(error(np.where(severe, (0.9**2 + 0.1**2) / 2, 0.25))) < 3
    assert abs(error(np.full(count, 0.5 * 0.5))) > 10


@pytest.mark.parametrize("everyone", [False, True])
def test_the_design_comes_near_the_brute_force_optimum(everyone):
    reached, best, equal = measure(example(everyone), 12)
    assert best < reached.mean() < min(1.05 * best, equal)


def test_three_stages_with_dropout_and_a_wrong_model_give_the_true_means():
    third = {"arms": ["stop", "go"], "covariates": [{"name": "score", "type": "number"}]}
    base = scenario("two_stage").model_dump()
    regimes = ["high,switch,go", "low,continue,stop", "low,switch,go"]
    chosen = scenario(
        "two_stage",
        {"later_stages": [*base["protocol"]["later_stages"], third]},
        {"burn_in": 4000, "refit_every": 4000},
        {"policies": [], "adjust_for": []},
        covariates=base["covariates"] | {"score": "normal(arm_2 + severe, 1)"},
        mean=base["mean"] + " + score * (1 + arm_3)",
        stage_dropout="0.05 + 0.3 * severe * arm",
        dropout="expit(-2 + 0.5 * score)",
        sizes=[20_000],
        estimands=[{"estimand": "regime_mean", "regime": regime} for regime in regimes],
    )
    engine = one_trial(chosen)[0]
    cohort, rows = engine.cohort, np.arange(20_000)
    sample = Sample.of(chosen.protocol, rows, cohort.covariates, cohort.arms, cohort.outcomes)
    design = average_design(engine.ledger, cohort, rows)
    initial = fit_initial(sample, Modelling.of(chosen.protocol))
    truths = Truth.of(chosen, FormulaPopulation(chosen)).values[0]
    # By hand, for low, continue, stop: 1 − 0.4 + 1.5 × 0.24 + 0.4.
    assert truths[1] == pytest.approx(1.36, abs=0.005)
    for regime, truth in zip(regimes, truths, strict=True):
        question = Question(estimand="regime_mean", regime=regime)
        fitted = Estimand.of(chosen.protocol, question, sample.covariates).estimate(
            sample, design, initial
        )
        assert abs(fitted.value - truth) < 3.5 * fitted.std_error < 0.7
        assert abs(fitted.score) < 1e-9
