"""Trials run in memory, for the tests of the statistics."""

from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study
from gbar.simulation.scenario import Scenario, read_scenario


def scenario(name, protocol=None, design=None, analysis=None, **changes):
    """A built-in scenario, with some fields of it, its protocol, design or analysis replaced."""
    document = read_scenario(name).model_dump() | changes
    document["protocol"] |= protocol or {}
    document["protocol"]["design"] |= design or {}
    document["protocol"]["analysis"] |= analysis or {}
    return Scenario.model_validate(document)


def one_trial(chosen, design="gbar_neyman", seed=1):
    """The engine at the trial's end, and its patients."""
    engine, _, patients, *_ = Study(chosen, FormulaPopulation(chosen), 1, seed).trial(0, design)
    return engine, patients
