"""A whole simulation: from a scenario to its report."""

from collections.abc import Callable

from gbar.errors import InvalidInput
from gbar.simulation.patients import FormulaPopulation, Population
from gbar.simulation.replications import Study, replicate
from gbar.simulation.report import Report
from gbar.simulation.scenario import Scenario
from gbar.simulation.summary import summarize
from gbar.simulation.truth import Truth


def simulate(
    scenario: Scenario,
    replications: int,
    seed: int,
    population: Population | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> Report:
    """`population` replaces the scenario's formulas. `advance` hears of finished replications."""
    limits = {"replications": (replications, 1), "seed": (seed, 0), "workers": (workers, 1)}
    for name, (value, least) in limits.items():
        if value is not None and value < least:
            raise InvalidInput(f"{name}: got {value}; allowed: at least {least}")
    study = Study(scenario, population or FormulaPopulation(scenario), replications, seed)
    truth = Truth.of(scenario, study.population)  # first, as it finds any fault in the formulas
    return summarize(study, truth, replicate(study, workers, scheduler, advance))
