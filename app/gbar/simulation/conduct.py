"""One simulated trial, run on the engine that the live service uses."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Flags, Floats, Ints
from gbar.design.engine import Engine
from gbar.simulation import kinds
from gbar.simulation.designs import Variant
from gbar.simulation.patients import Patients
from gbar.simulation.scenario import Scenario


class Trial(NamedTuple):
    engine: Engine
    covariates: Floats  # the patients' own, which an oracle's engine does not hold
    patients: Patients
    paths: Ints  # the one that each unit took
    followed: Flags  # whether it stayed to give an outcome

    def results(
        self, scenario: Scenario, patients: Patients, rows: Ints, day: float
    ) -> tuple[Floats, Floats]:
        """These units' values and extents. The `day` matters only to a time to event."""
        own = self.paths[rows], rows
        values, extents, lost = patients.outcomes[own], patients.extents[own], patients.losses[own]
        if patients.are_followed_up:
            until = np.minimum(lost, day - scenario.entry_days(rows))
            values, extents = kinds.reported(extents, until, scenario.visit_days)
        followed = self.followed[rows]
        return np.where(followed, values, np.nan), np.where(followed, extents, np.nan)


def conduct(scenario: Scenario, variant: Variant, patients: Patients, draws: Floats) -> Trial:
    """Enroll every patient."""
    return deque(stepwise(scenario, variant, patients, draws), maxlen=1)[0]


def stepwise(
    scenario: Scenario, variant: Variant, patients: Patients, draws: Floats
) -> Iterator[Trial]:
    """The trial after each version. An outcome comes `delay` enrolments later, or day by day.

    `draws` is uniform, and units × stages.
    """
    engine, (total, stages) = variant.start(), draws.shape
    cohort, ledger, seen = engine.cohort, engine.ledger, patients.covariates
    if variant.knows_variances:
        seen = np.broadcast_to(np.log(patients.sds.T**2 + 1e-300), (len(seen), total, len(seen)))
    paths, followed = np.zeros(total, dtype=int), np.zeros(total, dtype=bool)
    trial = Trial(engine, patients.covariates[0], patients, paths, followed)
    enrolled, arrived, delay = 0, 0, scenario.delay
    grows = bool(scenario.protocol.outcome.kind.times)

    def report(rows: Ints, day: float) -> None:
        cohort.record(rows, *trial.results(scenario, patients, rows, day))

    ends = [*list(variant.protocols)[1:], total]
    for protocol, end in zip(variant.protocols.values(), ends, strict=True):
        engine.amend(protocol)
        while enrolled < end:
            if arrived < enrolled - delay:
                due, arrived = (
                    np.arange(0 if grows else arrived, enrolled - delay),
                    enrolled - delay,
                )
                report(due, float(scenario.entry_days(enrolled)))
            if issue := engine.due():
                ledger.adopt(issue)
            version = ledger.versions[-1]
            rows = cohort.enroll(min(version.first_sequence - 1 + version.size, end) - enrolled)
            enrolled += len(rows)
            cohort.sites[rows] = patients.sites[rows]
            for stage in range(stages):
                path = paths[rows]
                history, drawn = seen[path, rows], patients.eligible[path, rows, stage]
                cohort.observe(rows, stage, history[:, cohort.columns(stage)])
                designs, own = _designs(engine, rows, stage, history), rows
                if stage:
                    cohort.arms[rows, stage] = NOT_RANDOMIZED
                    designs, own = designs[drawn], rows[drawn]
                arms = engine.randomize(own, stage, designs, draws[own, stage])
                paths[own] += arms * ledger.arm_count ** (stages - 1 - stage)
                rows = rows[patients.stays[paths[rows], rows, stage]]
                if not len(rows):
                    break
            followed[rows] = True
            if enrolled == total:
                report(np.arange(total), scenario.day_of(total, None))
            yield trial if stages == 1 else trial._replace(covariates=cohort.covariates)


def _designs(engine: Engine, rows: Ints, stage: int, history: Floats) -> Floats:
    """The latest version's g at these units."""
    ledger, cohort = engine.ledger, engine.cohort
    version = ledger.versions[-1]
    if version.site_probabilities:
        by_site = np.array([version.at_site(site) for site in engine.protocol.known_sites])
        return by_site[cohort.sites[rows]]
    designs = np.empty((len(rows), ledger.arm_count))
    designs[:] = ledger.step(stage, history, cohort.arms[rows], version.number).probabilities
    return designs


def guessed_right(engine: Engine) -> float:
    """The share of first-stage arms that recruiters foresee, knowing their own site's arms and g.

    Each guesses the arm that is furthest behind its share there since the open arms last changed.
    """
    cohort = engine.cohort
    starts = [period.first_row for period in engine.ledger.periods]
    periods = np.searchsorted(starts, np.arange(len(cohort)), side="right")
    groups = cohort.sites * len(starts) + periods
    order = np.argsort(groups, kind="stable")
    groups, designs = groups[order], cohort.designs[order, 0]
    gaps = designs - np.eye(designs.shape[1])[cohort.arms[order, 0]]
    before = gaps.cumsum(axis=0) - gaps
    behind = np.where(
        designs > 0, before - before[np.searchsorted(groups, groups)] + designs, -np.inf
    )
    guesses = behind >= behind.max(axis=1, keepdims=True) - 1e-6
    # The guessed arm's real chance stands in for whether it came up, which takes out noise.
    return float(
        np.mean((guesses * cohort.probabilities[order, 0]).sum(axis=1) / guesses.sum(axis=1))
    )
