"""Many trials, in parallel. Each has its own seed, so the worker count changes nothing."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import threadpool_limits

from gbar.arrays import Floats
from gbar.design.average import average_design, own_design
from gbar.design.engine import Engine
from gbar.errors import InvalidInput, NotEstimable
from gbar.inference.estimands import Estimand, Question
from gbar.inference.initial import Modelling, fit_initial
from gbar.inference.intervals import Inference, normal_score
from gbar.inference.sample import Sample
from gbar.simulation.conduct import ONE_TO_ONE, conduct, engine_for
from gbar.simulation.patients import Patients, Population, draw_patients
from gbar.simulation.scenario import Scenario
from gbar.simulation.truth import excess_variance

_LARGEST_BATCH = 20


@dataclass(frozen=True)
class Results:
    """NaN marks an analysis that had too little data."""

    values: Floats  # replications × designs × sizes × estimands × estimators
    std_errors: Floats
    freedom: Floats
    excess: Floats  # replications × designs × sizes: the variance bound above the oracle's

    def scores(self, index: Any, null: Floats | float) -> Floats:
        """|z| of these analyses, against the value `null`."""
        t = (self.values[index] - null) / self.std_errors[index]
        return np.abs(normal_score(t, self.freedom[index]))


class Trial(NamedTuple):
    engine: Engine
    covariates: Floats
    patients: Patients


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    population: Population
    replications: int
    seed: int

    @cached_property
    def baseline(self) -> str:
        """The design that is 1:1. It is run even if not asked for, to compare the others with."""
        fixed = engine_for(self.scenario.protocol, "fixed").protocol.design
        is_equal = fixed.initial_probability == 0.5 and not fixed.site_probabilities
        return "fixed" if is_equal else ONE_TO_ONE

    @cached_property
    def designs(self) -> tuple[str, ...]:
        extra = [self.baseline] * self.scenario.compare
        return tuple(dict.fromkeys([*self.scenario.compared_designs, *extra]))

    def trials(self, replication: int, designs: Sequence[str]) -> Iterator[Trial]:
        """Within a replication, every design meets the same patients and the same draws."""
        scenario, seed = self.scenario, [self.seed, replication]
        total, stages = scenario.analysis_sizes[-1], len(scenario.protocol.stages)
        time = (np.arange(total) + 0.5) / total
        patients = draw_patients(scenario, self.population, time, [*seed, 0])
        draws = np.random.default_rng([*seed, 1]).random((total, stages + 1))
        for design in designs:
            engine = engine_for(scenario.protocol, design)
            covariates = conduct(engine, patients, scenario.delay, draws[:, 1:], draws[:, 0])
            yield Trial(engine, covariates, patients)

    def trial(self, replication: int, design: str) -> Trial:
        return next(self.trials(replication, [design]))

    def run_batch(self, replications: range) -> Results:
        scenario, sizes = self.scenario, self.scenario.analysis_sizes
        shape = (len(replications), len(self.designs), len(sizes))
        found = np.full((*shape, len(scenario.estimands), len(scenario.estimators), 3), np.nan)
        excess = np.full(shape, np.nan)
        with threadpool_limits(1):
            for r, replication in enumerate(replications):
                for d, trial in enumerate(self.trials(replication, self.designs)):
                    for s, size in enumerate(sizes):
                        excess[r, d, s] = self._analyse(*trial, size, found[r, d, s])
        return Results(found[..., 0], found[..., 1], found[..., 2], excess)

    def _analyse(
        self, engine: Engine, covariates: Floats, patients: Patients, size: int, found: Floats
    ) -> float:
        """Fill `found` from the first `size` units, and return their design's excess variance."""
        scenario, protocol, cohort = self.scenario, self.scenario.protocol, engine.cohort
        rows = np.arange(size)
        average, own = average_design(engine.ledger, cohort, rows), own_design(cohort, rows)
        sample = Sample.of(protocol, rows, covariates, cohort.arms, cohort.outcomes)
        with suppress(NotEstimable):
            initial = fit_initial(sample, Modelling.of(protocol))
            for q, question in enumerate(scenario.estimands):
                estimand = Estimand.of(protocol, question, sample.covariates)
                for e, name in enumerate(scenario.estimators):
                    estimator = Question(estimator=name)
                    design = average if estimator.uses_average_design else own
                    with suppress(NotEstimable):
                        result = Inference.of(
                            estimand.estimate(sample, design, initial, estimator.targeted)
                        )
                        found[q, e] = result.value, result.std_error, result.degrees_of_freedom
        return (
            np.nan
            if protocol.later_stages
            else excess_variance(patients.sds[:, :size], average[:, 0])
        )


def replicate(
    study: Study,
    workers: int | None = None,
    scheduler: str | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> Results:
    """On `workers` processes (every core by default), or on the Dask cluster at `scheduler`."""
    count = study.replications
    size = min(_LARGEST_BATCH, max(1, count // 16))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    if scheduler:
        finished = _on_dask(study, batches, scheduler)
    else:
        parallel = Parallel(min(workers or cpu_count(), len(batches)), return_as="generator")
        finished = parallel(delayed(study.run_batch)(batch) for batch in batches)
    parts = []
    for part in finished:
        parts.append(vars(part).values())
        advance(len(part.excess))
    return Results(*map(np.concatenate, zip(*parts, strict=True)))


def _on_dask(study: Study, batches: list[range], scheduler: str) -> Iterator[Results]:
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInput("--scheduler: needs Dask. Install gbar with its `dask` extra.") from None
    try:
        client = Client(scheduler, timeout=10)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InvalidInput(f"--scheduler: {error}") from None
    with client:
        for future in client.map(study.run_batch, batches, pure=False):
            yield future.result()
