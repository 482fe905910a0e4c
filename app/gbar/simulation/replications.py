"""Many trials, in parallel. Each has its own seed, so the worker count changes nothing."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from joblib import Parallel, cpu_count, delayed
from threadpoolctl import ThreadpoolController

from gbar.arrays import Floats
from gbar.design.lockstep import Run, run_together, trials_at_once
from gbar.errors import InvalidInput
from gbar.inference.stopping import Rule
from gbar.simulation.analyses import Cut, ancova_columns
from gbar.simulation.conduct import Trial, conduct, guessed_right, stepwise
from gbar.simulation.designs import Cuts, Variant, halving_cuts
from gbar.simulation.patients import Patients, Population, draw_patients
from gbar.simulation.results import Results
from gbar.simulation.scenario import ANCOVA, ONE_TO_ONE, RIVALS, Scenario
from gbar.simulation.stopping import follow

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

    def draws(self, replication: int) -> Floats:
        total, stages = self.scenario.analysis_sizes[-1], len(self.scenario.protocol.stages)
        return np.random.default_rng([self.seed, replication, 1]).random((total, stages + 1))[:, 1:]

    @cached_property
    def rule(self) -> Rule | None:
        """The one that ends each trial, if there is an aim."""
        return Rule.of(self.scenario.protocol) if self.scenario.protocol.analysis.aim else None

    def trial(self, replication: int, design: str) -> Trial:
        variant = Variant.of(self.scenario, design, self.cuts)
        return conduct(self.scenario, variant, self.patients(replication), self.draws(replication))

    def batches(self) -> list[range]:
        """Enough to keep the workers busy, unless frequent refits gain more from a large one."""
        count, size = self.replications, self.scenario.analysis_sizes[-1]
        refits = size // self.scenario.protocol.design.refit_every
        most = min(max(count // 16, refits // 10, 1), trials_at_once(size))
        parts = min(2 * math.ceil(count / most / 2), count)
        return [range(part * count // parts, (part + 1) * count // parts) for part in range(parts)]

    def run_batch(self, replications: range) -> Results:
        scenario = self.scenario
        shape = (len(replications), len(self.designs), len(scenario.analysis_sizes))
        results = Results.blank(
            (*shape, len(scenario.questions), len(self.estimators)),
            scenario.family_size,
            len(scenario.final.comparisons),
        )
        started = time.process_time()
        batch = [_Replication(self, number, results, r) for r, number in enumerate(replications)]
        with _threads().limit(limits=1):
            for d in range(len(self.designs)):
                run_together(replication.run(d) for replication in batch)
        results.seconds[:] = (time.process_time() - started) / len(batch)
        return results


class _Replication:
    """Every design meets its patients and its draws. It fills row `r` of `results`."""

    def __init__(self, study: Study, number: int, results: Results, r: int) -> None:
        self._study, self._results, self._r = study, results, r
        self._patients, self._draws = study.patients(number), study.draws(number)
        secondary = filter(None, study.scenario.asked_outcomes)
        self._others = {name: study.patients(number, name) for name in secondary}

    @cached_property
    def _columns(self) -> Floats:
        return ancova_columns(self._study.scenario, self._patients, self._study.cuts)

    def run(self, d: int) -> Run:
        study, name = self._study, self._study.designs[d]
        steps = stepwise(study.scenario, study.variants[name], self._patients, self._draws)
        if study.rule:
            columns = self._columns if name in RIVALS else None
            ending = yield from follow(study.scenario, study.rule, steps, columns)
            self._results.endings[self._r, d] = ending
            return
        for trial in steps:
            if len(trial.engine.cohort) < len(self._draws):
                yield trial.engine
        self._analyse(trial, d)

    def _analyse(self, trial: Trial, d: int) -> None:
        study, scenario, results = self._study, self._study.scenario, self._results
        own = [(e, name) for e, name in enumerate(study.estimators) if name != ANCOVA]
        by_ancova = ANCOVA in study.estimators and scenario.protocol.outcome.kind.by_mean
        results.guessed[self._r, d] = guessed_right(trial.engine)
        for s, size in enumerate(scenario.analysis_sizes):
            cut, at = Cut(scenario, trial, trial.patients, size), (self._r, d, s)
            if study.designs[d] not in RIVALS:
                cut.by_gbar(own, results, at)
                for name, patients in self._others.items():
                    Cut(scenario, trial, patients, size, name).by_gbar(own, results, at)
            elif not by_ancova:
                cut.by_regression(study.estimators.index(ANCOVA), results, at)
            if by_ancova:
                cut.by_ancova(self._columns, study.estimators.index(ANCOVA), results, at)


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
    batches, _ = study.batches(), study.variants  # made once, before the workers get their copies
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
