from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from lifelines.statistics import logrank_test
from lifelines.utils import restricted_mean_survival_time

from gbar.design.average import average_design
from gbar.errors import NotEstimable
from gbar.inference.conventional import conventional
from gbar.inference.profiles import profiles
from tests.support.kinds import SURVIVAL, Trial, followed, protocol


def fixed(count=300, step=None, covariates=0, cut=1500, outcome=SURVIVAL):
    rng = np.random.default_rng(1)
    w = rng.normal(size=(count, covariates))
    times, losses = rng.exponential([400, 600], (count, 2)), rng.exponential(900, (count, 2))
    if step:
        times, losses = (np.ceil(days / step) * step for days in (times, losses))
    known, entry = followed(times, losses), np.sort(rng.uniform(0, 600, count))
    return Trial.run(protocol(outcome, covariates), w, known, rng, entry, cut)


def kaplan_meier(sample):
    arms = [sample.observed & (sample.arms[:, 0] == arm) for arm in (0, 1)]
    return [KaplanMeierFitter().fit(sample.extents[own], sample.outcomes[own]) for own in arms]


@pytest.mark.parametrize("cut", [700, 1500])
@pytest.mark.parametrize("step", [None, 1, 73, 182.5])
def test_with_no_covariates_it_is_kaplan_and_meier_s_whatever_the_ties(step, cut):
    trial = fixed(120, step=step, cut=cut)
    analysis = trial.analysis()
    curves = kaplan_meier(analysis.sample)
    control, treated = (curve.predict(365) for curve in curves)
    areas = [restricted_mean_survival_time(curve, 365) for curve in curves]
    for estimand, expected in [
        ("survival_difference", treated - control),
        ("survival_control", control),
        ("survival_treatment", treated),
        ("rmst_difference", areas[1] - areas[0]),
    ]:
        found = analysis.find(*trial.ask(analysis, estimand=estimand))
        assert found.inference.estimate == pytest.approx(expected, abs=1e-7)


def test_its_errors_are_greenwood_s():
    trial, survival, area = fixed(step=1, cut=700), 0, 0
    for curve in kaplan_meier(trial.analysis().sample):
        table = curve.event_table.loc[:365]
        terms = table.observed / (table.at_risk * (table.at_risk - table.observed))
        heights = curve.predict(table.index).to_numpy()
        ahead = (heights * np.diff(table.index, append=365))[::-1].cumsum()[::-1]
        survival, area = survival + heights[-1] ** 2 * terms.sum(), area + ahead**2 @ terms
    assert trial.estimate().std_error == pytest.approx(survival**0.5, rel=0.015)
    rmst = trial.estimate(estimand="rmst_difference")
    assert rmst.std_error == pytest.approx(area**0.5, rel=0.015)


def test_curves_have_bands_and_numbers_at_risk_before_anyone_reaches_the_horizon():
    trial = fixed(outcome=SURVIVAL | {"horizon_days": 720}, cut=620)
    with pytest.raises(NotEstimable, match=r"Nobody in 'control' .* horizon of 720 days"):
        trial.estimate()
    analysis = trial.analysis()
    drawn = profiles(analysis, *trial.ask(analysis), 0.05)
    for profile, curve in zip(drawn, kaplan_meier(analysis.sample), strict=True):
        assert 0 <= curve.durations.max() - profile.points[-1].at < 30
        for point in profile.points[1:]:
            assert point.estimate == pytest.approx(curve.predict(point.at))
            assert 0 < point.low < point.estimate < point.high < 1
            assert point.units == np.sum(curve.durations >= point.at)


def test_the_hazard_ratio_is_cox_s_when_nobody_is_censored_before_the_horizon():
    rng = np.random.default_rng(2)
    times = rng.exponential([400, 700], (600, 2))
    known = followed(times, np.full((600, 2), 365.0))
    trial = Trial.run(protocol(SURVIVAL), np.empty((600, 0)), known, rng)
    sample, found = trial.analysis().sample, trial.estimate(estimand="hazard_ratio")
    frame = pd.DataFrame({"t": sample.extents, "d": sample.outcomes, "arm": sample.arms[:, 0]})
    cox = CoxPHFitter().fit(frame, "t", "d")
    assert found.estimate == pytest.approx(cox.hazard_ratios_["arm"], rel=0.01)
    assert found.std_error / found.estimate == pytest.approx(cox.standard_errors_["arm"], rel=0.03)


def test_the_conventional_analysis_is_cox_s_and_the_log_rank_test():
    analysis = fixed(step=7, covariates=2).analysis()
    sample, arm = analysis.sample, analysis.sample.arms[:, 0]
    found = conventional(sample, analysis.average_design, None, "survival_difference", (-1, 1))
    frame = pd.DataFrame(sample.covariates).assign(t=sample.extents, d=sample.outcomes, arm=arm)
    row = CoxPHFitter().fit(frame.rename(columns=str), "t", "d").summary.loc["arm"]
    assert found.estimand == "hazard_ratio"
    assert (found.estimate, found.p_value) == pytest.approx((row["exp(coef)"], row["p"]), rel=1e-4)
    days, event = ([values[arm == a] for a in (0, 1)] for values in (frame.t, frame.d))
    assert found.log_rank_p_value == pytest.approx(logrank_test(*days, *event).p_value)


def test_a_lag_undoes_the_head_start_of_bad_news():
    def control(lag):
        outcome = SURVIVAL | {"reporting_lag_days": lag}
        rng, count = np.random.default_rng(3), 8000
        known = followed(rng.exponential(400, (count, 2)), np.full((count, 2), np.inf), 182.5)
        entry = np.linspace(0, 700, count)
        trial = Trial.run(protocol(outcome), np.empty((count, 0)), known, rng, entry, 700)
        return trial.estimate(estimand="survival_control")

    truth, hasty, lagged = np.exp(-365 / 400), control(0), control(182.5)
    assert hasty.estimate < truth - 4 * hasty.std_error
    assert any("reporting_lag_days" in warning for warning in hasty.warnings)
    assert lagged.estimate == pytest.approx(truth, abs=3 * lagged.std_error)
    assert lagged.n_missing == 0 < hasty.n_missing


def test_censoring_that_follows_a_covariate_is_weighted_for_without_an_outcome_model():
    rng, count = np.random.default_rng(4), 8000
    sick = rng.integers(2, size=(count, 1)) * 1.0
    times, losses = (rng.exponential(np.where(sick, s, 3000), (count, 2)) for s in (250, 300))
    plan = {"time_term": False, "adjust_for": []}
    trial = Trial.run(protocol(SURVIVAL, 1, analysis=plan), sick, followed(times, losses), rng)
    truth, found = np.mean(times > 365), trial.estimate(estimand="survival_control")
    assert found.estimate == pytest.approx(truth, abs=3 * found.std_error)
    assert kaplan_meier(trial.analysis().sample)[0].predict(365) > truth + 4 * found.std_error


@pytest.fixture(scope="module")
def interim():
    """Each arm's survival is nearly sure for half of the patients, so the design moves far."""
    rng, count = np.random.default_rng(5), 8000
    w = rng.integers(2, size=(count, 1)) * 1.0
    times = rng.exponential(np.where(w == [0, 1], 8000, [330, 500]), (count, 2))
    design = {"burn_in": 1500, "refit_every": 250}
    known, entry = followed(times, np.full((count, 2), np.inf)), np.linspace(0, 600, count)
    trial = Trial.run(protocol(SURVIVAL, 1, design=design), w, known, rng, entry, 600)
    return trial, np.diff(np.mean(times > 365, axis=0))[0]


def test_each_interval_s_design_is_the_average_over_those_who_could_reach_it(interim):
    (engine, elapsed, _), _ = interim
    by_day = interim[0].analysis().average_design
    assert np.abs(by_day[:, 0] - by_day[:, -1]).max() > 0.05
    for k in (1, 11, 23):
        rows = np.flatnonzero(elapsed > 365 * (k + 0.5) / 24)
        plain = average_design(engine.ledger, engine.cohort, rows)
        assert by_day[rows, k] == pytest.approx(plain[:, 0])


@pytest.mark.parametrize("adjust_for", [None, ()])
def test_an_interim_cut_is_unbiased_even_with_no_outcome_model(interim, adjust_for):
    trial, truth = interim
    analysis = trial.analysis()
    analysis = replace(analysis, start=replace(analysis.start, columns=adjust_for))
    found = analysis.report(*trial.ask(analysis), 0.05)
    assert found.estimate == pytest.approx(truth, abs=3 * found.std_error)
    assert abs(found.diagnostics.score_residual) < 1e-9


def test_the_conventional_model_takes_each_interval_s_weights(interim):
    analysis = interim[0].analysis()
    sample, design = (
        analysis.sample.subset(some := np.arange(7999) % 20 == 0),
        analysis.average_design,
    )
    found = conventional(sample, design[some], (), "hazard_ratio", (-1, 1))
    arm, days = sample.arms[:, 0], sample.extents

    def score(log_ratio):
        total = 0
        for unit in np.flatnonzero(sample.outcomes):
            weights = (
                1 / design[some][np.arange(len(arm)), min(int(days[unit] / 365 * 24), 23), arm]
            )
            risk = weights * np.exp(log_ratio * arm) * (days >= days[unit])
            total += weights[unit] * (arm[unit] - risk @ arm / risk.sum())
        return total

    assert "weighted by 1/ḡ" in found.model and 0 < found.log_rank_p_value < 1
    assert abs(score(np.log(found.estimate))) < 1e-3
