"""The ledger against slow, literal transcriptions of the rules."""

import json
import math
import re
from itertools import repeat

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gbar.arrays import NO_ARMS
from gbar.design.chance import blinded_code, draw, new_secret
from gbar.design.engine import Engine
from gbar.design.recursion import Step, Sums, recursion
from gbar.design.versions import Version, cadence
from gbar.learners.basis import Basis
from gbar.learners.variance import variances
from gbar.protocol import Design
from tests.support.docs import ROOT
from tests.support.simulated import one_trial, scenario


def neyman_estimate(ledger, version, covariates, stage=0, arms=NO_ARMS):
    """π̂ from the stored model's variances, by the textbook formula."""
    features = ledger.bases[stage].expand(covariates[None, :], arms)
    sd = np.sqrt(variances(ledger.fits[version.fit - 1].models[stage], features)[0])
    return sd[1] / (sd[0] + sd[1])


def papers_recursion(ledger, w, low):
    """g_1(w), g_2(w), …, one unit at a time, as in the paper's section 6."""
    issued, estimates = [], []
    for version in ledger.versions:
        if version.fit is None:
            issued += [0.5] * version.size
            continue
        i = len(issued)
        estimates.append(neyman_estimate(ledger, version, w))
        wanted = (i + 1) * np.mean(estimates) - i * np.mean(issued)
        issued.append(min(max(wanted, low), 1 - low))
    return issued


@pytest.mark.parametrize("low", [0, 0.1])
@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_issued_probabilities_and_their_average_follow_the_papers_recursion(low, outcome):
    chosen = scenario(
        "paper",
        {"outcome": {"type": outcome}},
        {"burn_in": 150, "refit_every": 1, "min_probability": low},
        sizes=[300],
        **({"mean": "0.4 if arm else 0.02 * w"} if outcome == "binary" else {}),
    )
    engine = one_trial(chosen)[0]
    cohort, ledger = engine.cohort, engine.ledger
    average = ledger.average(ledger.counts(np.arange(300)), cohort.covariates, cohort.arms)
    assert np.isin(cohort.probabilities[:, 0, 1], [low, 1 - low]).sum() > 10, "the clip has to bind"
    for unit in range(0, 300, 7):
        issued = papers_recursion(ledger, cohort.covariates[unit], low)
        assert cohort.probabilities[unit, 0, 1] == pytest.approx(issued[unit], abs=1e-9)
        assert average[unit, 0] == pytest.approx([1 - np.mean(issued), np.mean(issued)], abs=1e-9)


@settings(max_examples=12)
@given(
    kind=st.sampled_from(["gbar_neyman", "neyman", "benefit", "fixed"]),
    every=st.integers(5, 60),
    low=st.sampled_from([0, 0.1, 0.3]),
    delay=st.integers(0, 50),
    seed=st.integers(0, 99),
)
def test_the_average_over_any_units_is_the_mean_of_their_functions(kind, every, low, delay, seed):
    design = {"burn_in": 60, "refit_every": every, "min_probability": low}
    engine = one_trial(scenario("paper", design=design, sizes=[200], delay=delay), kind, seed)[0]
    cohort, ledger = engine.cohort, engine.ledger
    second = cohort.probabilities[:, 0, 1]
    assert low <= second.min() <= second.max() <= 1 - low
    rows = np.flatnonzero(np.random.default_rng(seed).random(200) < 0.6)
    average = ledger.average(ledger.counts(rows), cohort.covariates[:3], cohort.arms[:3])
    for unit in range(3):
        steps = list(ledger.steps(0, cohort.covariates[[unit]], NO_ARMS))
        at_unit = [step.probabilities[0, 1] for step in steps]
        for step in steps:  # an enrolment takes a shortcut to its own version
            direct = ledger.step(0, cohort.covariates[[unit]], NO_ARMS, step.version.number)
            assert direct[1:] == pytest.approx(step[1:], abs=1e-11)
        issued = [at_unit[ledger.version_of(row + 1).number - 1] for row in rows]
        assert average[unit, 0, 1] == pytest.approx(np.mean(issued), abs=1e-12)


def test_the_manuals_example_of_steering_is_what_the_rule_gives():
    versions = [Version(1, 1, 100, "constant", (0.5, 0.5))]
    versions += [Version(n - 99, n, 1, "gbar_neyman", (0.5, 0.5), 1, 0.1) for n in range(101, 136)]
    steps = recursion(versions, iter([0.6]), repeat(1.0), Sums())
    chances = np.repeat([Step(*step, 2).issued for step in steps], [v.size for v in versions])
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\| (\d+) \| (0\.\d) \| (0\.\d+) \|$", page, re.MULTILINE)
    units = 100, 101, 133, 134, 135
    assert shown == [(str(n), f"{chances[n - 1]:.1f}", f"{chances[:n].mean():.3f}") for n in units]


def test_an_unclipped_batch_brings_the_average_to_its_target():
    engine = one_trial(scenario("paper"))[0]
    steps = list(engine.ledger.steps(0, np.array([[1.6]]), NO_ARMS))
    assert 0 < steps[-1].probabilities[0, 1] < 1
    average = sum(step.version.size * step.probabilities[0, 1] for step in steps) / 3250
    assert average == pytest.approx(np.mean([step.neyman[0, 1] for step in steps[1:]]), abs=1e-12)


def test_the_benefit_design_follows_gamma_with_a_decaying_clip():
    chosen = scenario("paper", design={"benefit_margin": 2, "refit_every": 400}, sizes=[2000])
    ledger = one_trial(chosen, "benefit")[0].ledger
    assert [version.size for version in ledger.versions] == [1000, 250, 250, 250, 250]
    for w in np.array([[[0.0]], [[1.2]], [[1.6]], [[3.0]]]):
        for time, step in list(enumerate(ledger.steps(0, w, NO_ARMS)))[1:]:
            model = ledger.fits[step.version.fit - 1].models[0]
            effect = 2 * np.diff(model.predict(ledger.bases[0].expand(w, NO_ARMS))).item()
            nu, b, x = math.exp(-time), 2, np.clip(effect, -2, 2)
            gamma = -(0.5 - nu) / (2 * b**3) * x**3 + (0.5 - nu) / (2 * b / 3) * x + 0.5
            assert step.probabilities[0, 1] == pytest.approx(gamma, abs=1e-12)
    low_w, high_w = (
        ledger.step(0, np.array([[w]]), NO_ARMS, 5).probabilities[0, 1] for w in (0.2, 2.8)
    )
    assert low_w > 0.9 and high_w < 0.5


def test_the_benefit_design_leans_the_other_way_when_lower_is_better():
    outcome = {"type": "continuous", "higher_is_better": False}
    ledger = one_trial(scenario("paper", {"outcome": outcome}), "benefit")[0].ledger
    assert ledger.step(0, np.array([[0.2]]), NO_ARMS, 10).probabilities[0, 1] < 0.01


def test_versions_grow_as_the_log_of_the_units():
    def count(design):
        enrolled = versions = 0
        while enrolled < 100_000:
            enrolled, versions = enrolled + cadence(design, enrolled), versions + 1
        return versions

    assert 1400 < count(Design()) < 1500
    assert count(Design(refit_growth=0)) == 100_000


def test_a_fit_is_reused_while_no_outcome_changes():
    engine = one_trial(scenario("paper", design={"burn_in": 50, "refit_every": 1}, sizes=[60]))[0]
    engine.ledger.adopt(first := engine.due())
    engine.cohort.enroll(1)
    second = engine.due()
    assert first.fit and second.fit is None and second.version.fit == first.version.fit


def test_features_kept_between_fits_follow_corrections_and_a_new_basis():
    engine = one_trial(scenario("paper", design={"burn_in": 100}, sizes=[350]))[0]
    fresh = Engine(engine.protocol)
    fresh.cohort = engine.cohort
    fresh.due()  # made with a basis of its own, and never adopted
    fresh.ledger = engine.ledger
    for row in (3, 349, 3):
        engine.cohort.correct(row, 0, [3 - engine.cohort.covariates[row, 0] / 2])
    restarted = Engine(engine.protocol)
    restarted.cohort, restarted.ledger = engine.cohort, engine.ledger
    first, second, third = (e.due().fit.document() for e in (engine, fresh, restarted))
    assert first == second == third


def test_a_stored_basis_gives_the_same_bits_one_row_at_a_time():
    engine = one_trial(scenario("no_gain", design={"refit_every": 300}))[0]
    basis, cohort = engine.ledger.bases[0], engine.cohort
    stored = Basis.from_document(json.loads(json.dumps(basis.document())))
    rows = [stored.expand(row[None, :], NO_ARMS)[0] for row in cohort.covariates]
    assert np.array_equal(rows, basis.expand(cohort.covariates, cohort.arms))


def test_draws_are_uniform_and_tell_nothing_of_each_other():
    secret = new_secret(1)
    first, second = np.array([[draw(secret, i, stage) for i in range(5000)] for stage in (1, 2)])
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(5000)
    assert len({blinded_code(secret, i, 1) for i in range(5000)}) == 5000
    assert new_secret(None) != new_secret(None)


def test_sums_kept_between_analyses_change_no_average():
    design = {"burn_in": 40, "refit_every": 2}
    engine = one_trial(scenario("paper", design=design, sizes=[400]))[0]
    cohort, ledger = engine.cohort, engine.ledger
    growing, late_outcome = np.delete(np.arange(400), 7), np.arange(400)
    for rows in (growing[:300], growing[:301], growing, growing[:280], late_outcome):
        arguments = ledger.counts(rows), cohort.covariates[rows], cohort.arms[rows]
        kept = ledger.copy().average(*arguments, rows)
        assert kept == pytest.approx(ledger.average(*arguments), abs=1e-11)
