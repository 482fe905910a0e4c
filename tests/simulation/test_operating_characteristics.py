"""Quick, seeded forms of the benchmark. Each tolerance is 3.3 Monte Carlo standard errors."""

import numpy as np
import pytest
from scipy import stats

from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study, replicate
from gbar.simulation.run import simulate
from gbar.simulation.summary import summarize
from gbar.simulation.truth import Truth
from tests.support.simulated import scenario

ALONE = {"designs": ["gbar_neyman"], "estimators": ["adl_tmle"], "compare": False}
CLIPPED = {"min_probability": 0.1, "burn_in": 300, "refit_every": 200}


def run(chosen, replications):
    return simulate(chosen, replications, seed=1, workers=1)


def assert_valid(row, replications):
    assert abs(row.bias) < 3.3 * row.mc_error["bias"], row
    assert row.coverage > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / replications), row


def test_the_papers_designs_reach_their_bounds():
    report = run(scenario("paper", sizes=[1500, 3250], estimators=["adl_tmle"], compare=False), 12)
    bound = {(row.design, row.n): row.variance_bound for row in report.rows}
    assert report.rows[0].truth == pytest.approx(0.48136, abs=1e-5)
    assert [bound["oracle", 3250], bound["fixed", 3250]] == pytest.approx([49.6, 67.3], abs=0.3)
    assert bound["gbar_neyman", 3250] < 50.1
    for n in (1500, 3250):
        assert bound["oracle", n] < bound["gbar_neyman", n] < bound["neyman", n] < bound["fixed", n]
    assert bound["benefit", 3250] > 100


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": 4},
        {"delay": 200, "analysis": {"adjust_for": []}},
        {"dropout": "expit(-2.75 + 0.9 * arm + 0.5 * w)", "analysis": {"adjust_for": []}},
    ],
    ids=["drift", "pending", "missing"],
)
def test_intervals_hold_in_each_trap(changes):
    chosen = scenario("paper", design=CLIPPED, sizes=[700, 900], **ALONE, **changes)
    for row in run(chosen, 120).rows:
        assert_valid(row, 120)


def test_the_time_term_removes_the_bias_of_a_step():
    def row(time_term):
        step = {"drift": 8, "drift_step_after": 300, "analysis": {"time_term": time_term}}
        return run(scenario("paper", design=CLIPPED, sizes=[900], **ALONE, **step), 100).rows[0]

    without = row(False)
    assert without.bias > 3.3 * without.mc_error["bias"]
    assert_valid(row(True), 100)


@pytest.mark.parametrize("name", ["rare_events", "skewed"])
def test_small_trials_with_no_effect_keep_their_coverage(name):
    assert_valid(run(scenario(name, design={"refit_every": 20}, **ALONE), 300).rows[0], 300)


@pytest.mark.parametrize("name", ["targeting", "two_stage"])
def test_subgroups_rules_and_regimes_are_covered(name):
    chosen = scenario(name, design={"burn_in": 300, "refit_every": 300}, sizes=[600], **ALONE)
    for row in run(chosen, 70).rows:
        assert_valid(row, 70)


def test_pooled_sites_beat_site_wise_weights():
    pooled, site_wise = run(scenario("sites", sizes=[300], compare=False), 200).rows
    assert_valid(pooled, 200)
    assert pooled.mse < site_wise.mse


def test_the_report_says_when_adapting_gains_nothing():
    # With no covariates and equal variances, blocks and a t-test cannot be bettered.
    changes = {"estimators": ["adl_tmle"], "compare": ["blocks", "1:1"], "noise": "normal"}
    report = run(scenario("skewed", design={"refit_every": 100}, **changes), 60)
    assert report.verdicts[0].startswith("Best practice")
    assert "no gain" in report.verdicts[0] or "no clear gain" in report.verdicts[0]
    assert report.verdicts[-1].startswith("gbar_neyman gains nothing")
    assert report.rows[-1].variance_bound < 1.01 * report.equal_bound


def test_summaries_equal_their_definitions():
    chosen = scenario(
        "looks",
        {"planned_size": 300},
        mean="30 + 1.2 * arm",
        designs=["fixed"],
        delay=20,
        compare=False,
    )
    study = Study(chosen, FormulaPopulation(chosen), 40, 1)
    results = replicate(study, workers=1)
    report = summarize(study, Truth.of(chosen, study.population), results)
    values, errors = results.values[:, 0, :, 0, 0], results.std_errors[:, 0, :, 0, 0]

    last, found = report.rows[-1], report.monitoring[0]
    assert last.variance == pytest.approx(np.var(values[:, -1], ddof=1))
    assert last.mse == pytest.approx(np.mean((values[:, -1] - 1.2) ** 2))
    freedom = results.freedom[:, 0, :, 0, 0]
    reach = stats.t.ppf(0.975, freedom[:, -1]) * errors[:, -1]
    assert last.coverage == np.mean(np.abs(values[:, -1] - 1.2) < reach)
    assert last.power == np.mean(np.abs(values[:, -1]) > reach)
    assert found.boundaries == pytest.approx([4.877, 3.357, 2.680, 2.290, 2.031], abs=1e-3)
    stops = [
        next((look for look in range(5) if abs(z[look]) >= found.boundaries[look]), None)
        for z in stats.norm.isf(stats.t.sf(np.abs(values / errors), freedom))
    ]
    assert 0 < stops.count(None) < 40
    assert found.stopping_probabilities == [stops.count(look) / 40 for look in range(5)]
    sizes = [300 if look in (None, 4) else 60 * (look + 1) + 20 for look in stops]
    assert found.expected_sample_size == pytest.approx(np.mean(sizes))
