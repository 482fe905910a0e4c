"""A trial run again with other draws, as it would have gone if no arm had any effect.

Every unit keeps its covariates, its outcome and the moment at which each became known. The design
learns afresh from the new arms, so a rerun is as likely as the trial itself, and the test is exact.
"""

import hashlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints
from gbar.design.cohort import Cohort
from gbar.design.engine import Engine
from gbar.design.lockstep import Run, run_together, trials_at_once
from gbar.protocol import Protocol

_TIE = 1e-9  # statistics that differ by rounding alone are equal


class Event(NamedTuple):
    """Something that became known, or was done, when this many units had been enrolled."""

    enrolled: int
    act: Callable[..., None]  # a method of `Rerun`
    arguments: tuple[object, ...]


@dataclass(frozen=True)
class Course:
    """How a trial went, apart from its arms."""

    protocols: Sequence[tuple[int, Protocol]]  # each with the units enrolled before it, from 0
    cohort: Cohort  # at the end
    events: Sequence[Event] = ()  # in order


class Rerun:
    def __init__(self, course: Course, draws: Floats) -> None:
        """`draws` are uniform, as units × stages."""
        self._course, self._draws = course, draws
        self.engine = Engine(course.protocols[0][1], course.cohort.as_randomized)
        self._site_names = course.cohort.site_names

    def steps(self) -> Run:
        engine, cohort, real = self.engine, self.engine.cohort, self._course.cohort
        learns = any(p.design.kind != "fixed" for _, p in self._course.protocols)
        events = deque(self._course.events if learns or real.arms.shape[1] > 1 else ())
        ends = [start for start, _ in self._course.protocols[1:]] + [len(real)]
        for (_, protocol), end in zip(self._course.protocols, ends, strict=True):
            engine.amend(protocol)
            while len(cohort) < end:
                self._catch_up(events)
                yield engine
                if issue := engine.due():
                    engine.ledger.adopt(issue)
                version = engine.ledger.versions[-1]
                last = min(version.first_sequence + version.size - 1, end)
                rows = cohort.enroll(last - len(cohort))
                cohort.sites[rows] = real.sites[rows]
                self._randomize(rows, 0, version.number)
        self._catch_up(events)
        cohort.share_data(real)

    def record(self, row: int, value: float, extent: float = np.nan) -> None:
        self.engine.cohort.record(row, value, extent)

    def correct(self, row: int, stage: int, covariates: list[float]) -> None:
        self.engine.cohort.correct(row, stage, covariates)

    def include(self, row: int, included: bool) -> None:
        self.engine.cohort.include(row, included)

    def advance(self, row: int, stage: int) -> None:
        self._randomize(np.array([row]), stage, self.engine.ledger.version_of(row + 1).number)

    def _catch_up(self, events: deque[Event]) -> None:
        while events and events[0].enrolled <= len(self.engine.cohort):
            _, act, arguments = events.popleft()
            act(self, *arguments)

    def _randomize(self, rows: Ints, stage: int, number: int) -> None:
        cohort, ledger, real = self.engine.cohort, self.engine.ledger, self._course.cohort
        cohort.observe(rows, stage, real.as_randomized[rows, cohort.columns(stage)])
        if real.arms[rows[0], stage] == NOT_RANDOMIZED:
            cohort.arms[rows, stage] = NOT_RANDOMIZED
            return
        if (version := ledger.versions[number - 1]).site_probabilities:
            sites = real.sites[rows].tolist()
            designs = np.array([version.at_site(self._site_names[site]) for site in sites])
        else:
            designs = self.engine.designs(rows, stage, number)
        self.engine.randomize(rows, stage, designs, self._draws[rows, stage])


def p_value(course: Course, statistic: Callable[[Engine], float], observed: float, n: int) -> float:
    """The share of `n` reruns, and the trial itself, whose statistic is `observed` or more.

    The seed comes from the trial's own draws, so asking again cannot give a better answer.
    """
    draws = course.cohort.draws
    seed = int.from_bytes(hashlib.sha256(draws[:, 0].astype("<f8").tobytes()).digest())
    rng, least = np.random.default_rng(seed), observed - _TIE * abs(observed)
    count, size = 1, trials_at_once(len(draws))
    for done in range(0, n, size):
        reruns = [Rerun(course, rng.random(draws.shape)) for _ in range(min(size, n - done))]
        run_together(rerun.steps() for rerun in reruns)
        count += sum(bool(statistic(rerun.engine) >= least) for rerun in reruns)
    return count / (1 + n)
