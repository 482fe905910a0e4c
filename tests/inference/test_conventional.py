"""The conventional analysis, against least squares by hand and against known truths."""

import subprocess
import sys
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from gbar.design.average import average_design
from gbar.inference.conventional import conventional
from gbar.inference.sample import Sample
from gbar.protocol.kinds import KINDS
from tests.support.simulated import one_trial, scenario

PAIR = (-1, 1)


def trial(n=120, kind="continuous", arms=2, adapted=False, sites=5, levels=3, seed=0):
    """A number, a category and sites. Returns the sample and its ḡ."""
    rng = np.random.default_rng(seed)
    w, level, site = rng.normal(size=n), rng.integers(levels, size=n), rng.integers(sites, size=n)
    design = special.softmax(adapted * np.tanh(w)[:, None] * np.linspace(0, 1, arms), axis=1)
    arm = (rng.random(n)[:, None] > design.cumsum(axis=1)).sum(axis=1)
    y = 0.5 * w + 0.4 * arm + 0.3 * (level == 1) + np.sin(site) / 3 + rng.normal(size=n)
    sample = Sample(
        np.column_stack([w, level]),
        (0, levels),
        (2,),
        arm[:, None],
        y if kind == "continuous" else (y > 0.3) * 1.0,
        KINDS[kind],
        arm_names=tuple("abcdefghijkl"[:arms]),
        sites=site,
    )
    return sample, design[:, None]


def dummies(codes):
    return codes[:, None] == np.unique(codes)[1:]


def columns_of(sample):
    w, level = sample.covariates.T
    factors = map(dummies, (sample.arms[:, 0], np.nan_to_num(level, nan=9), sample.sites))
    absence = [np.isnan(w)] * bool(np.isnan(w).any())
    return np.column_stack([*factors, np.nan_to_num(w), *absence, np.ones(len(w))])


def by_hand(sample, contrast=(1,), weights=None):
    """The estimate, its standard error (HC2 if there are weights) and the degrees of freedom."""
    root = np.sqrt(np.ones(len(sample)) if weights is None else weights)
    x, y = columns_of(sample) * root[:, None], sample.outcomes * root
    solver = np.linalg.pinv(x)
    row, hat = np.array(contrast) @ solver[: len(contrast)], x @ solver
    residuals, freedom = y - hat @ y, len(y) - x.shape[1]
    squares = residuals @ residuals / freedom
    if weights is not None:
        squares = residuals**2 / np.maximum(1 - np.diag(hat), 1e-9)
    return row @ y, np.sqrt(np.sum(row**2 * squares)), freedom


def assert_is(found, estimate, std_error, freedom, alpha=0.05):
    low, high = stats.t.interval(1 - alpha, freedom, estimate, std_error)
    p = 2 * stats.t.sf(abs(estimate / std_error), freedom)
    got = found.estimate, found.std_error, found.ci_low, found.ci_high, found.p_value
    assert got == pytest.approx((estimate, std_error, low, high, p), rel=1e-7)


def test_a_fixed_design_gets_plain_ancova():
    sample, design = trial()
    found = conventional(sample, design, None, "ate", PAIR, alpha=0.1)
    assert_is(found, *by_hand(sample), alpha=0.1)
    assert found.model == "ANCOVA on the arm, the site and 2 baseline covariates"


def test_an_adapted_design_is_weighted_with_a_robust_error_even_with_a_site_of_one():
    sample, design = trial(arms=4, adapted=True)
    sample.sites[0] = 5
    found = conventional(sample, design, None, "ate", (-0.5, 0.5, -0.5, 0.5))
    weights = 1 / design[np.arange(len(sample)), 0, sample.arms[:, 0]]
    assert_is(found, *by_hand(sample, (0.5, -0.5, 0.5), weights))
    assert found.model.endswith("weighted by 1/ḡ, with a robust (HC2) standard error")


def test_shares_that_moved_only_with_time_count_as_adapted():
    (sample, design), moved = trial(), trial(adapted=True)[1]
    found = conventional(sample, design, None, "ate", PAIR, own_design=moved)
    assert_is(found, *by_hand(sample, weights=np.ones(len(sample))))


def test_absent_covariates_get_indicators_and_only_the_subgroups_outcomes_count():
    sample, design = trial(200)
    sample.covariates[::7, 0] = sample.covariates[::5, 1] = sample.outcomes[::11] = np.nan
    members = np.arange(200) % 3 > 0
    found = conventional(sample, design, None, "ate", PAIR, members)
    assert_is(found, *by_hand(sample.subset(members & sample.observed)))


def test_with_nothing_to_adjust_for_it_is_the_t_test():
    sample, design = trial()
    found = conventional(replace(sample, sites=None), design, (), "ate", PAIR)
    groups = (sample.outcomes[sample.arms[:, 0] == arm] for arm in (1, 0))
    assert found.p_value == pytest.approx(stats.ttest_ind(*groups).pvalue)
    assert found.model == "ANCOVA on the arm"


def test_a_risk_difference_always_has_a_robust_error():
    sample, design = trial(kind="binary")
    found = conventional(sample, design, None, "ate", PAIR)
    assert_is(found, *by_hand(sample, weights=np.ones(len(sample))))


@pytest.mark.parametrize("adapted", [False, True])
@pytest.mark.parametrize(("name", "mean"), [("odds_ratio", special.expit), ("risk_ratio", np.exp)])
def test_a_ratio_solves_its_score_equations_without_a_site_that_has_no_events(name, mean, adapted):
    whole, design = trial(400, "binary", adapted=adapted)
    whole.outcomes[whole.sites == 2] = 0
    found = conventional(whole, design, None, name, PAIR)

    weights = 1 / design[np.arange(400), 0, whole.arms[:, 0]] if adapted else np.ones(400)
    sample, weights = whole.subset(whole.sites != 2), weights[whole.sites != 2]
    x, y = columns_of(sample), sample.outcomes
    beta = optimize.fsolve(lambda b: x.T @ (weights * (y - mean(x @ b))), np.zeros(x.shape[1]))
    mu = mean(x @ beta)
    information = weights * (mu * (1 - mu) if name == "odds_ratio" else mu)
    bread = np.linalg.inv(x.T * information @ x)
    variance = bread[0, 0]
    if adapted or name == "risk_ratio":
        leverage = information * np.diag(x @ bread @ x.T)
        variance = np.sum((x @ bread[0] * weights * (y - mu)) ** 2 / (1 - leverage))
    ends = np.exp(stats.norm.interval(0.95, beta[0], np.sqrt(variance)))
    assert (found.ci_low, found.ci_high) == pytest.approx(ends, rel=1e-5)
    assert found.std_error / found.estimate == pytest.approx(np.sqrt(variance), rel=1e-5)


def test_it_is_unbiased_after_an_adaptive_design_where_plain_ancova_is_not():
    changes = {
        "mean": "6 * (w - 1.5) ** 2 + arm",
        "sd": "0.3 + 4 * (arm == ((w - 1.5) ** 2 > 0.5))",
    }
    chosen = scenario(
        "paper", None, {"burn_in": 100, "refit_every": 150}, sizes=[400], delay=0, **changes
    )
    weighted, plain, covered = [], [], []
    for seed in range(100):
        engine, rows = one_trial(chosen, seed=seed)[0], np.arange(400)
        cohort, design = engine.cohort, average_design(engine.ledger, engine.cohort, rows)
        sample = Sample.of(engine.protocol, rows, cohort.covariates, cohort.arms, cohort.outcomes)
        found = conventional(sample, design, None, "ate", PAIR)
        weighted.append(found.estimate - 1)
        covered.append(found.ci_low < 1 < found.ci_high)
        plain.append(conventional(sample, design * 0 + 0.5, None, "ate", PAIR).estimate - 1)
    assert abs(np.mean(weighted)) < 3 * stats.sem(weighted)
    assert abs(np.mean(plain)) > 10 * stats.sem(plain)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


def test_what_has_no_twin_or_cannot_be_fitted_gives_none():
    sample, design = trial(kind="binary", arms=3)
    assert conventional(sample, design, None, "mean_control", (-1, 1, 0)) is None
    assert conventional(sample, design, None, "odds_ratio", (-1, 0.5, 0.5)) is None
    assert conventional(replace(sample, widths=(1, 2)), design, None, "ate", (-1, 1, 0)) is None
    sample.outcomes[sample.arms[:, 0] == 1] = 0
    assert conventional(sample, design, None, "odds_ratio", (-1, 1, 0)) is None
    assert conventional(sample, design, None, "odds_ratio", (-1, 0, 1)) is not None


def test_a_covariate_that_separates_the_events_leaves_the_unadjusted_odds_ratio():
    sample, design = trial(kind="binary")
    sample.outcomes[:] = sample.covariates[:, 0] > 0
    found = conventional(sample, design, None, "odds_ratio", PAIR)
    table = stats.contingency.crosstab(sample.arms[:, 0], sample.outcomes).count
    assert found.estimate == pytest.approx(stats.fisher_exact(table).statistic)
    assert "unadjusted" in found.model


@settings(max_examples=60)
@given(
    n=st.integers(1, 40),
    sites=st.integers(1, 60),
    name=st.sampled_from(["ate", "odds_ratio", "risk_ratio"]),
    kind=st.sampled_from(["continuous", "binary"]),
    adapted=st.booleans(),
    seed=st.integers(0, 999),
)
def test_tiny_trials_give_a_sound_answer_or_none_and_no_warning(
    n, sites, name, kind, adapted, seed
):
    sample, design = trial(n, kind, adapted=adapted, sites=sites, seed=seed)
    with warnings.catch_warnings(record=True) as leaked:
        warnings.simplefilter("always")
        found = conventional(sample, design, None, name, PAIR)
    assert not leaked
    assert found is None or (found.ci_low < found.estimate < found.ci_high and found.p_value <= 1)


@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_the_unit_of_measure_changes_nothing(factor):
    sample, design = trial()
    scaled = replace(
        sample, outcomes=sample.outcomes * factor, covariates=sample.covariates * [factor, 1]
    )
    first, second = (conventional(s, design, None, "ate", PAIR) for s in (sample, scaled))
    assert second.ci_low / factor == pytest.approx(first.ci_low)


@pytest.mark.parametrize(("n", "sites"), [(60, 60), (100_000, 2000)])
def test_too_many_sites_and_levels_are_pooled(n, sites):
    sample, design = trial(n, adapted=True, sites=sites, levels=100)
    conventional(*trial(), None, "ate", PAIR)  # so that the import is not counted
    tracemalloc.start()
    found = conventional(sample, design, None, "ate", PAIR)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "pooled" in found.model
    assert abs(found.estimate - 0.4) < 4 * found.std_error
    assert peak < 250e6


def test_importing_it_does_not_import_statsmodels():
    code = "import sys, gbar.inference.conventional; assert 'statsmodels' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
