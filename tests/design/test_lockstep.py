"""Trials that run side by side go as each would alone, and as the live service would take it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.design import engine, fitting, foresight
from gbar.design.lockstep import run_together
from gbar.simulation.conduct import stepwise
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study
from tests.support.simulated import scenario

DESIGN = "gbar_neyman"


def study(name, size=90, seed=1, **changes):
    design = {"burn_in": 30, "refit_every": 2}
    chosen = scenario(name, {"planned_size": size}, design, sizes=[size], **changes)
    return Study(chosen, FormulaPopulation(chosen), 4, seed)


def together(study):
    engines = {}

    def run(number):
        variant, patients = study.variants[DESIGN], study.patients(number)
        for trial in stepwise(study.scenario, variant, patients, study.draws(number)):
            engines[number] = trial.engine
            yield trial.engine

    run_together(map(run, range(study.replications)))
    return list(engines.values())


@pytest.fixture
def passes(monkeypatch):
    """How many trials each pass of the learner has fitted."""
    sizes = []

    def counted(lessons, *rest):
        sizes.append(len(lessons))
        return fitting.fit_variances(lessons, *rest)

    monkeypatch.setattr(engine, "fit_variances", counted)
    return sizes


@pytest.mark.parametrize("name", ["paper", "rare_events", "doses", "survival", "two_stage"])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), dropout=st.sampled_from(["0.1", "0"]))
def test_each_gets_the_fits_and_arms_that_it_would_get_alone(name, seed, dropout):
    chosen = study(name, seed=seed, dropout=dropout, designs=[DESIGN])
    for number, found in enumerate(together(chosen)):
        alone = chosen.trial(number, DESIGN).engine
        assert found.ledger.versions == alone.ledger.versions and not found.ledger.failed_fits
        assert np.array_equal(found.cohort.arms, alone.cohort.arms)
        np.testing.assert_allclose(found.cohort.designs, alone.cohort.designs, atol=1e-8)


def test_trials_that_lose_patients_still_share_their_fits(passes):
    chosen = scenario("paper", design={"burn_in": 30, "refit_every": 1}, sizes=[120], dropout="0.2")
    together(Study(chosen, FormulaPopulation(chosen), 4, 1))
    assert np.median(passes) == 4


def test_a_fit_that_fails_does_so_in_its_own_trial_alone(monkeypatch):
    chosen = study("paper")
    doomed = chosen.trial(2, DESIGN).engine.cohort.outcomes[0]

    def failing(lessons, *rest):
        if any(lesson.y[0] == doomed for lesson in lessons):
            raise ArithmeticError
        return fitting.fit_variances(lessons, *rest)

    monkeypatch.setattr(engine, "fit_variances", failing)
    assert [found.ledger.failed_fits for found in together(chosen)] == [0, 0, 30, 0]


@pytest.mark.parametrize("name", ["paper", "doses", "platform"])
def test_looking_ahead_gives_the_design_that_a_live_enrolment_would_find(name, monkeypatch):
    monkeypatch.setattr(foresight, "UNITS_AHEAD", 25)
    chosen = scenario(name) if name == "platform" else study(name).scenario
    found = Study(chosen, FormulaPopulation(chosen), 1, 1).trial(0, DESIGN).engine
    cohort, ledger = found.cohort, found.ledger
    for row in range(0, len(cohort), 3):
        number = ledger.version_of(row + 1).number
        live = ledger.step(0, cohort.as_randomized[[row]], cohort.arms[[row]], number)
        assert cohort.designs[row, 0] == pytest.approx(live.probabilities[0], abs=1e-9)
    assert np.ptp(cohort.designs[:, 0, 1]) > 0.1
