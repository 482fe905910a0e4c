"""Simulated trials with several arms."""

import numpy as np
import pytest

from gbar.design.average import average_design
from gbar.inference.estimands import Estimand
from gbar.inference.family import Family
from gbar.inference.initial import Modelling
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from gbar.simulation.html import html_report
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study, replicate
from gbar.simulation.run import simulate
from gbar.simulation.summary import summarize
from gbar.simulation.truth import Truth
from tests.support.simulated import one_trial, scenario

COIN = {"kind": "fixed", "balance": None}


def test_the_summed_bound_comes_near_its_optimum():
    chosen = scenario("doses", design={"balance": None, "refit_every": 300}, compare=False)
    report = simulate(chosen, 4, 1, workers=1)
    # The SDs are 1, 1 + 3w and 4 − 3w, and the control is in both comparisons.
    assert report.oracle_bound == pytest.approx((np.sqrt(2) + 5) ** 2, rel=1e-4)
    assert report.equal_bound == pytest.approx(3 * (2 + 7 + 7), rel=1e-4)
    fixed, steered = (family.summed_bound for family in report.families)
    assert fixed == pytest.approx(48, abs=0.5)
    assert report.oracle_bound < steered < 1.03 * report.oracle_bound
    assert sum(row.variance_bound for row in report.rows[2:]) == pytest.approx(steered)
    assert [(row.arm, round(row.truth, 9)) for row in report.rows[:2]] == [
        ("low", 0.2),
        ("high", 0.4),
    ]


def test_twelve_arms_and_contrasts_have_their_own_truths():
    contrasts = [
        {"name": "top", "weights": {"a": -2, "k": 1, "l": 1}},
        {"name": "b", "weights": {"a": -1, "b": 1}},
    ]
    arms = {"arms": list("abcdefghijkl"), "planned_size": 240}
    chosen = scenario("doses", arms, COIN, {"contrasts": contrasts}, mean="arm", sd="0.1")
    report = simulate(chosen, 3, 1, workers=1)
    assert [row.truth for row in report.rows] == pytest.approx([21, 1])
    assert all(abs(row.bias) < 0.2 for row in (*report.rows, *report.rival_rows))


def test_a_platforms_arms_open_and_close_at_their_counts():
    arms = one_trial(scenario("platform"))[0].cohort.arms.reshape(3, 200)
    assert [set(period) for period in arms] == [{0, 1, 2}, {0, 1, 2, 3}, {0, 2, 3}]


def test_a_platforms_truth_is_over_the_concurrent_patients():
    looks = {"looks": {"fractions": [0.25, 1]}}
    chosen = scenario("platform", None, COIN, looks, mean="9 * time * (arm > 0)", sizes=[600])
    population = FormulaPopulation(chosen)
    report = simulate(chosen, 3, 1, workers=1)
    truths = {(row.arm, row.n): row.truth for row in report.rows}
    assert ("late", 150) not in truths
    assert [truths[arm, 600] for arm in ("early", "throughout", "late")] == pytest.approx(
        [3, 4.5, 6],
        abs=9 / 50_000,  # a step of the grid that time is integrated on
    )
    assert all(abs(row.bias) < 1.5 for row in report.rows)
    assert "ate(late vs control)" in html_report(report, population)


def test_the_familys_error_is_that_of_the_services_simultaneous_intervals():
    # At so large an alpha, many trials lie between the plain interval and Bonferroni's.
    analysis = {"alpha": 0.5, "looks": {"fractions": [0.5, 1]}}
    protocol = {"arms": list("abcd"), "planned_size": 160}
    chosen = scenario("doses", protocol, COIN, analysis, mean="arm / 4", sd="1", compare=False)
    study = Study(chosen, FormulaPopulation(chosen), 40, 1)
    report = summarize(study, Truth.of(chosen, study.population), replicate(study, workers=1))
    misses, rows = [], np.arange(160)
    for replication in range(40):
        engine, covariates, *_ = study.trial(replication, "fixed")
        cohort, protocol = engine.cohort, engine.protocol
        sample = Sample.of(protocol, rows, covariates, cohort.arms, cohort.outcomes)
        design = average_design(engine.ledger, cohort, rows)
        asked = [(q, Estimand.of(protocol, q, covariates)) for q in chosen.questions]
        family = Family.of(Analysis(sample, Modelling.of(protocol), design), asked)
        pairs = zip(family.adjustments(0.5), (0.25, 0.5, 0.75), strict=True)
        misses.append(any(not a.simultaneous_low < true < a.simultaneous_high for a, true in pairs))
    assert report.families[-1].family_error == np.mean(misses)
    looks = report.monitoring[0]
    assert looks.type_1_error == pytest.approx(0.5, abs=3.3 * np.sqrt(0.25 / 40))
    assert looks.boundaries[-1] > 1.1  # one comparison alone would have 0.8
