"""Many trials, in parallel. Each has its own seed, so the worker count changes nothing."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import ThreadpoolController

from gbar.arrays import Floats
from gbar.errors import InvalidInput
from gbar.inference.stopping import Rule
from gbar.simulation.analyses import Cut, ancova_columns
from gbar.simulation.conduct import Trial, conduct, guessed_right, stepwise
from gbar.simulation.designs import Cuts, Variant, halving_cuts
from gbar.simulation.patients import Patients, Population, draw_patients
from gbar.simulation.results import Results
from gbar.simulation.scenario import ANCOVA, ONE_TO_ONE, RIVALS, Scenario
from gbar.simulation.stopping import Ending, follow

_LARGEST_BATCH = 20
_PATIENTS_FOR_CUTS = 2000

_threads = cache(ThreadpoolController)  # finding the libraries takes as long as a small trial


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    population: Population
    replications: int
    seed: int

    @cached_property
    def baseline(self) -> str:
        """The design that tosses an equal coin."""
        return "fixed" if Variant.of(self.scenario, "fixed", {}).is_equal_coin else ONE_TO_ONE

    @cached_property
    def designs(self) -> tuple[str, ...]:
        """Those asked for, and then those that they are compared with."""
        extra = [self.baseline if name == ONE_TO_ONE else name for name in self.scenario.baselines]
        return tuple(dict.fromkeys([*self.scenario.compared_designs, *extra]))

    @cached_property
    def estimators(self) -> tuple[str, ...]:
        extra = [ANCOVA] * any(name in RIVALS for name in self.designs)
        return tuple(dict.fromkeys([*self.scenario.estimators, *extra]))

    @cached_property
    def cuts(self) -> Cuts:
        patients = draw_patients(
            self.scenario, self.population, _spaced(_PATIENTS_FOR_CUTS), 0, stratified=True
        )
        return halving_cuts(self.scenario.protocol.covariates, patients.covariates[0])

    @cached_property
    def variants(self) -> dict[str, Variant]:
        return {name: Variant.of(self.scenario, name, self.cuts) for name in self.designs}

    def patients(self, replication: int, outcome: str | None = None) -> Patients:
        time, seed = _spaced(self.scenario.analysis_sizes[-1]), [self.seed, replication, 0]
        return draw_patients(self.scenario, self.population, time, seed, outcome=outcome)

    def trials(self, replication: int, variants: Sequence[Variant]) -> Iterator[Trial]:
        """Within a replication, every design meets the same patients and the same draws."""
        patients, draws = self.patients(replication), self._draws(replication)
        return (conduct(self.scenario, variant, patients, draws) for variant in variants)

    def _draws(self, replication: int) -> Floats:
        total, stages = self.scenario.analysis_sizes[-1], len(self.scenario.protocol.stages)
        return np.random.default_rng([self.seed, replication, 1]).random((total, stages + 1))[:, 1:]

    @cached_property
    def rule(self) -> Rule | None:
        """The one that ends each trial, if there is an aim."""
        return Rule.of(self.scenario.protocol) if self.scenario.protocol.analysis.aim else None

    def trial(self, replication: int, design: str) -> Trial:
        return next(self.trials(replication, [Variant.of(self.scenario, design, self.cuts)]))

    def run_batch(self, replications: range) -> Results:
        scenario = self.scenario
        shape = (len(replications), len(self.designs), len(scenario.analysis_sizes))
        results = Results.blank(
            (*shape, len(scenario.questions), len(self.estimators)),
            scenario.family_size,
            len(scenario.final.comparisons),
        )
        with _threads().limit(limits=1):
            for r, replication in enumerate(replications):
                started = time.process_time()
                if self.rule:
                    results.endings[r] = list(self._endings(replication, self.rule))
                else:
                    self._run(replication, results, r)
                results.seconds[r] = time.process_time() - started
        return results

    def _endings(self, replication: int, rule: Rule) -> Iterator[Ending]:
        scenario, patients, draws = (
            self.scenario,
            self.patients(replication),
            self._draws(replication),
        )
        for name, variant in self.variants.items():
            columns = ancova_columns(scenario, patients, self.cuts) if name in RIVALS else None
            yield follow(scenario, rule, stepwise(scenario, variant, patients, draws), columns)

    def _run(self, replication: int, results: Results, r: int) -> None:
        scenario, columns = self.scenario, None
        own = [(e, name) for e, name in enumerate(self.estimators) if name != ANCOVA]
        others = {
            name: self.patients(replication, name) for name in scenario.asked_outcomes if name
        }
        for d, trial in enumerate(self.trials(replication, list(self.variants.values()))):
            results.guessed[r, d] = guessed_right(trial.engine)
            if (
                columns is None
                and ANCOVA in self.estimators
                and scenario.protocol.outcome.kind.by_mean
            ):
                columns = ancova_columns(scenario, trial.patients, self.cuts)
            for s, size in enumerate(scenario.analysis_sizes):
                cut = Cut(scenario, trial, trial.patients, size)
                if self.designs[d] not in RIVALS:
                    cut.by_gbar(own, results, (r, d, s))
                    for name, patients in others.items():
                        Cut(scenario, trial, patients, size, name).by_gbar(own, results, (r, d, s))
                elif columns is None:
                    cut.by_regression(self.estimators.index(ANCOVA), results, (r, d, s))
                if columns is not None:
                    cut.by_ancova(columns, self.estimators.index(ANCOVA), results, (r, d, s))


def _spaced(count: int) -> Floats:
    """Each patient's place in the trial, from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def replicate(
    study: Study,
    workers: int | None = None,
    scheduler: str | None = None,
    advance: Callable[[int], object] = lambda _: None,
) -> Results:
    """On `workers` processes (every core by default), or on the Dask cluster at `scheduler`."""
    count, _ = study.replications, study.variants  # made once, before the workers get their copies
    size = min(_LARGEST_BATCH, max(1, count // 16))
    batches = [range(start, min(start + size, count)) for start in range(0, count, size)]
    if scheduler:
        finished = _on_dask(study, batches, scheduler)
    else:
        parallel = Parallel(min(workers or cpu_count(), len(batches)), return_as="generator")
        finished = parallel(delayed(study.run_batch)(batch) for batch in batches)
    parts = []
    for part in finished:
        parts.append(part)
        advance(len(part.values))
    return Results.joined(parts)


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
