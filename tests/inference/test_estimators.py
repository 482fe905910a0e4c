"""The estimators against R's results, and against plain implementations."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logit

from gbar.design.average import average_design, own_design
from gbar.errors import NotEstimable
from gbar.inference.diagnostics import association
from gbar.inference.estimands import Estimand, Question
from gbar.inference.initial import InitialFit, Modelling, fit_initial
from gbar.inference.intervals import Inference, critical_z, degrees_of_freedom
from gbar.inference.monitoring import alpha_spent, anytime_multiplier, boundaries
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted
from gbar.protocol.kinds import KINDS
from tests.support.simulated import one_trial, scenario

REFERENCE = Path(__file__).parents[1] / "reference"


def table(name):
    with (REFERENCE / name).open() as file:
        return list(csv.DictReader(file))


def reference(case, method):
    """The reference data as an analysis, and R's results."""
    data = np.genfromtxt(REFERENCE / f"{case}.csv", delimiter=",", names=True)
    arms = data["a"].astype(int)[:, None]
    sample = Sample(data["w"][:, None], (0,), (1,), arms, data["y"], KINDS[case])
    initial = InitialFit(np.c_[data["q0"], data["q1"]], np.ones((300, 1, 2)), Modelling())
    analysis = Analysis(sample, initial, np.c_[1 - data["g1"], data["g1"]][:, None, :])
    rows = [row for row in table("expected.csv") if (row["case"], row["method"]) == (case, method)]
    return analysis, {row["stat"]: float(row["value"]) for row in rows}


def report(analysis, **asked):
    question = Question(**{"estimand": "ate"} | asked)
    return analysis.report(question, Estimand(question.estimand), 0.05)


@pytest.mark.parametrize("case", ["binary", "continuous"])
def test_adl_tmle_matches_r(case):
    analysis, expected = reference(case, "one_epsilon")
    found = report(analysis)
    fitted = Estimand().estimate(analysis.sample, analysis.average_design, analysis.initial)
    ours = [found.estimate, found.std_error**2, found.ci_low, found.ci_high, fitted.epsilon]
    assert ours == pytest.approx([expected[s] for s in ("ate", "var", "lo", "hi", "eps")], abs=1e-6)
    assert abs(found.diagnostics.score_residual) < 1e-10


@pytest.mark.parametrize("case", ["binary", "continuous"])
def test_arm_means_match_rs_tmle(case):
    analysis, expected = reference(case, "two_epsilon")
    means = [
        report(analysis, estimand=name).estimate for name in ("mean_control", "mean_treatment")
    ]
    assert means == pytest.approx([expected["ey0"], expected["ey1"]], abs=1e-6)
    contrast = Estimand("regime_contrast").estimate(
        analysis.sample, analysis.average_design, analysis.initial
    )
    assert contrast.std_error**2 * 300 / 299 == pytest.approx(expected["var"], abs=1e-6)


@pytest.mark.parametrize(("estimand", "stat"), [("risk_ratio", "rr"), ("odds_ratio", "or")])
def test_ratios_match_rs_tmle(estimand, stat):
    analysis, expected = reference("binary", "two_epsilon")
    found = report(analysis, estimand=estimand)
    assert found.estimate == pytest.approx(expected[stat], abs=1e-6)
    log_error = found.std_error / found.estimate
    assert log_error**2 * 300 / 299 == pytest.approx(expected[f"var_log_{stat}"], abs=1e-6)
    assert found.ci_high == pytest.approx(found.estimate * np.exp(1.959964 * log_error))


def analysed(chosen, design="gbar_neyman", seed=1):
    engine = one_trial(chosen, design, seed)[0]
    cohort, rows = engine.cohort, np.arange(len(engine.cohort))
    sample = Sample.of(chosen.protocol, rows, cohort.covariates, cohort.arms, cohort.outcomes)
    return Analysis(
        sample,
        fit_initial(sample, Modelling.of(chosen.protocol)),
        average_design(engine.ledger, cohort, rows),
        own_design(cohort, rows),
    )


def clipped(**changes):
    return scenario("paper", design={"min_probability": 0.1}, **{"sizes": [2000], **changes})


@pytest.mark.parametrize("estimator", ["adl_tmle", "ad_tmle", "adl_aipw", "ad_aipw"])
def test_each_estimator_with_missing_outcomes_equals_a_plain_implementation(estimator):
    analysis = analysed(clipped(dropout="0.1 + 0.1 * arm * w"))
    sample, seen = analysis.sample, analysis.sample.observed
    design = analysis.average_design if "adl" in estimator else analysis.own_design
    low, span = np.nanmin(sample.outcomes), np.ptp(sample.outcomes[seen])
    y, a = np.nan_to_num((sample.outcomes - low) / span), sample.arms[:, 0]
    q0, q1 = np.clip((analysis.initial.outcome - low) / span, 0.0005, 0.9995).T
    h0, h1 = 1 / (design[:, 0] * analysis.initial.response[:, 0]).T * [[-1], [1]]
    h = np.where(a, h1, h0) * seen
    if "tmle" in estimator:
        offset = logit(np.where(a, q1, q0))[seen]
        epsilon = sm.GLM(y[seen], h[seen], sm.families.Binomial(), offset).fit(tol=1e-13).params
        q0, q1 = expit(logit(q0) + epsilon * h0), expit(logit(q1) + epsilon * h1)
    residuals, effects = span * h * (y - np.where(a, q1, q0)), span * (q1 - q0)
    estimate = np.mean(residuals + effects)
    curve = residuals * analysis.initial.under(sample, design).residual_scale + effects - estimate
    found = report(analysis, estimator=estimator)
    assert found.estimate == pytest.approx(estimate, abs=1e-8)
    assert found.std_error == pytest.approx(np.linalg.norm(curve) / 2000, abs=1e-8)


@settings(max_examples=10)
@given(shift=st.floats(-1e6, 1e6), scale=st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_outcomes_units_do_not_matter(shift, scale):
    analysis = reference("continuous", "one_epsilon")[0]

    def estimate(outcomes):
        sample = replace(analysis.sample, outcomes=outcomes)
        return Estimand().estimate(
            sample, analysis.average_design, fit_initial(sample, Modelling())
        )

    plain, moved = (
        estimate(analysis.sample.outcomes),
        estimate((analysis.sample.outcomes + shift) * scale),
    )
    assert [moved.value / scale, moved.std_error / scale] == pytest.approx(
        [plain.value, plain.std_error]
    )


def test_with_few_light_tailed_units_the_interval_and_p_value_are_students():
    found = Inference.of(Fitted(0.9, np.linspace(-3, 3, 12)))
    reference = stats.t(11, 0.9, found.std_error)
    assert found.interval(critical_z(0.05)) == pytest.approx(reference.interval(0.95))
    assert found.p_value == pytest.approx(2 * reference.cdf(0))


@pytest.mark.parametrize("count", [112, 4800])
def test_heavy_tails_cost_degrees_of_freedom_until_the_sample_is_large(count):
    influence = np.resize([-1.0, 1.0] + [0.0] * 14, count)  # of kurtosis 8
    by_hand = 2 * (len(influence) - 1) / (stats.kurtosis(influence, fisher=False) - 1)
    assert degrees_of_freedom(influence) == pytest.approx(by_hand if count < 1000 else np.inf)


def test_very_loose_bounds_cost_no_precision():
    analysis = reference("continuous", "one_epsilon")[0]
    loose = replace(analysis, sample=replace(analysis.sample, bounds=(0, 1e6)))
    assert report(loose).std_error == report(analysis).std_error


def test_an_arm_with_no_events_has_a_difference_and_a_warning_but_no_ratio():
    analysis = analysed(scenario("rare_events", design={"refit_every": 50}, mean="0.2 * arm"))
    assert any("only 0 events" in warning for warning in report(analysis).warnings)
    with pytest.raises(NotEstimable, match="all the same"):
        report(analysis, estimand="risk_ratio")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"drift": 3}, "Outcomes have drifted"),
        ({"mean": "30 + 6 * (arm - 0.5) * time"}, "effect seems to have changed"),
        ({"covariates": {"w": "uniform(time, 2 + time)"}}, "patient mix has changed"),
        ({"dropout": "0.2"}, "outcomes are missing"),
        ({"sizes": [40]}, "One arm has only"),
    ],
)
def test_a_broken_assumption_gets_its_warning(changes, words):
    assert any(words in warning for warning in report(analysed(clipped(**changes))).warnings)


def test_a_sound_trial_gets_no_warning_and_its_saving_matches_the_bounds():
    found = report(analysed(clipped(sizes=[3250])))
    assert found.warnings == []
    assert found.diagnostics.variance_saved == pytest.approx(1 - 51.0 / 67.3, abs=0.04)


def test_the_association_test_is_the_robust_score_test_of_statsmodels():
    rng = np.random.default_rng(5)
    columns = rng.normal(size=(300, 3))
    values = 0.1 * columns[:, 0] + rng.normal(size=300) * np.exp(columns[:, 1] / 2)
    # Wooldridge's form: n less the residual sum of squares of 1 on the score's terms.
    terms = (columns - columns.mean(axis=0)) * (values - values.mean())[:, None]
    statistic = 300 - sm.OLS(np.ones(300), terms).fit().ssr
    assert association(values, columns) == pytest.approx(stats.chi2.sf(statistic, 3))


def test_boundaries_match_r():
    for row in table("boundaries.csv"):
        fractions, fraction = tuple(map(float, row["looks"].split())), float(row["fraction"])
        found = boundaries(row["spending"], 0.05, fractions)[fractions.index(fraction)]
        assert found == pytest.approx(float(row["z"]), abs=1e-4)
        spent = alpha_spent(row["spending"], 0.05, fraction)
        assert spent == pytest.approx(float(row["alpha_spent"]), rel=1e-5)


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock"])
@pytest.mark.parametrize("fractions", [(0.01, 0.5, 0.502, 0.8), (0.4, 1.3)])
def test_looks_off_the_plan_still_spend_alpha_in_all(spending, fractions):
    steps = np.random.default_rng(2).normal(size=(400_000, len(fractions)))
    z = np.cumsum(steps * np.sqrt(np.diff(fractions, prepend=0)), axis=1) / np.sqrt(fractions)
    crossed = (np.abs(z) >= boundaries(spending, 0.05, fractions, final=True)).any(axis=1)
    assert crossed.mean() == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 / 400_000))


@pytest.mark.parametrize(("n", "width"), [(100, 0.382322), (1000, 0.095979), (10_000, 0.032463)])
def test_the_anytime_interval_has_the_reference_width(n, width):
    assert anytime_multiplier(n, 1000, 0.05) / np.sqrt(n) == pytest.approx(width, abs=1e-6)
