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
        values, extents = patients.outcomes[own], patients.extents[own]
        if patients.are_followed_up:
            until = np.minimum(patients.losses[own], day - scenario.entry_days(rows))
            values, extents = kinds.reported(extents, until, scenario.visit_days)
        lost = ~self.followed[rows]
        values[lost] = extents[lost] = np.nan
        return values, extents


def conduct(scenario: Scenario, variant: Variant, patients: Patients, draws: Floats) -> Trial:
    """Enroll every patient."""
    return deque(stepwise(scenario, variant, patients, draws), maxlen=1)[0]


def stepwise(
    scenario: Scenario, variant: Variant, patients: Patients, draws: Floats
) -> Iterator[Trial]:
    """The trial before each version, and at its end.

    An outcome comes `delay` enrolments later, or day by day. `draws` is units × stages.
    """
    (total, stages), seen = draws.shape, patients.covariates
    if variant.knows_variances:
        seen = np.broadcast_to(np.log(patients.sds.T**2 + 1e-300), (len(seen), total, len(seen)))
    engine = variant.start(seen[0])
    cohort, ledger = engine.cohort, engine.ledger
    paths, followed = np.zeros(total, dtype=int), np.zeros(total, dtype=bool)
    trial = Trial(engine, patients.covariates[0], patients, paths, followed)
    enrolled, arrived, delay = 0, 0, scenario.delay
    grows = bool(scenario.protocol.outcome.kind.times)
    days = scenario.entry_days(np.arange(total)).tolist()

    def report(rows: Ints, day: float) -> None:
        cohort.record(rows, *trial.results(scenario, patients, rows, day))

    def later_stage(rows: Ints, stage: int) -> None:
        path = paths[rows]
        cohort.observe(rows, stage, seen[path, rows, cohort.columns(stage)])
        cohort.arms[rows, stage] = NOT_RANDOMIZED
        if len(own := rows[patients.eligible[path, rows, stage]]):
            arms = engine.randomize(own, stage, _designs(engine, own, stage), draws[own, stage])
            paths[own] += arms * ledger.arm_count ** (stages - 1 - stage)
        followed[rows] = patients.stays[paths[rows], rows, stage]

    def so_far() -> Trial:
        return trial if stages == 1 else trial._replace(covariates=cohort.covariates)

    ends = [*list(variant.protocols)[1:], total]
    for protocol, end in zip(variant.protocols.values(), ends, strict=True):
        engine.amend(protocol)
        while enrolled < end:
            if arrived < enrolled - delay:
                report(np.arange(0 if grows else arrived, enrolled - delay), days[enrolled])
                arrived = enrolled - delay
            yield so_far()
            if issue := engine.due():
                ledger.adopt(issue)
            version = ledger.versions[-1]
            rows = cohort.enroll(min(version.first_sequence - 1 + version.size, end) - enrolled)
            enrolled += len(rows)
            new = slice(enrolled - len(rows), enrolled)  # quicker than an array of rows
            cohort.sites[new] = patients.sites[new]
            cohort.observe(new, 0, seen[0, new, cohort.columns(0)])
            arms = engine.randomize(rows, 0, _designs(engine, rows, 0), draws[new, 0])
            paths[new] = path = arms * ledger.arm_count ** (stages - 1)
            followed[new] = patients.stays[path, rows, 0]
            for stage in range(1, stages):
                later_stage(rows := rows[followed[rows]], stage)
    report(np.arange(total), scenario.day_of(total, None))
    yield so_far()


def _designs(engine: Engine, rows: Ints, stage: int) -> Floats:
    """The latest version's g at these units."""
    if (version := engine.ledger.versions[-1]).site_probabilities:
        by_site = np.array([version.at_site(site) for site in engine.protocol.known_sites])
        return by_site[engine.cohort.sites[rows]]
    return engine.designs(rows, stage, version.number)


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
