"""A protocol's rule for stopping: how far a comparison has come, and its boundaries there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gbar.inference.intervals import Inference
from gbar.inference.monitoring import LEAST_STEP, alpha_spent, next_boundaries
from gbar.inference.paths import LARGEST_BOUNDARY, Paths
from gbar.inference.sample import Sample
from gbar.inference.sequential import one_sided, plan_boundaries, planned_level
from gbar.protocol import Looks, Protocol
from gbar.protocol.aim import Target
from gbar.protocol.design import MAX_UNITS

# Stopping on an estimated SE favours samples whose SE is low by chance. These two undo that, as
# benchmarks/information_guard.py shows.
LEAST_UNITS = 40
FREEDOM_LOST = 4


class Standing(NamedTuple):
    """One comparison at a data cut, on the units to which all its arms were open."""

    inference: Inference
    units: float
    size_fraction: float
    is_open: bool = True
    compared: float = math.inf  # the outcomes in its own arms
    missed: int = 0  # the units analysed while one of its arms was not open

    @classmethod
    def of(cls, inference: Inference, sample: Sample, arms: Sequence[int], size: int) -> Self:
        """The fraction runs from the arms' opening to the trial's planned `size`.

        A unit's part in a comparison's variance grows with the number of arms that share it. So it
        counts as half that number, which is 1 with two arms.
        """
        offered = sample.offered
        if offered is None:
            offered = np.ones((len(sample), len(sample.arm_names)), dtype=bool)
        together = np.asarray(offered[:, arms].all(axis=1))
        rows = np.flatnonzero(together & sample.matured).tolist() or [int(together.argmax())]
        missed = rows[-1] + 1 - len(rows)
        compared = int(np.sum(together & sample.observed & np.isin(sample.arms[:, 0], arms)))
        units, fraction = int(offered[rows].sum()) / 2, len(rows) / max(size - missed, 1)
        return cls(inference, units, fraction, bool(together[-1]), compared, missed)


class Boundary(NamedTuple):
    """What one comparison met at one look. Later looks need no more of it than this."""

    clock: float  # its units if the looks are by size, and else its guarded 1/SE²
    fraction: float
    spent: float  # two-sided, by this look and those before it
    z: float  # the critical one
    futility_z: float | None = None
    units: float = 0
    is_crossed: bool = False


def has_stalled(earlier: Sequence[Boundary], clock: float) -> bool:
    return bool(earlier) and clock < earlier[-1].clock * (1 + LEAST_STEP / 2)


@dataclass(frozen=True)
class Rule:
    looks: Looks
    alpha: float  # two-sided, for the whole family
    planned_size: int
    target: Target | None = None
    planned_level: float | None = None  # each comparison's alpha before there were data

    @classmethod
    def of(cls, protocol: Protocol) -> Self | None:
        """None if the protocol has neither looks nor an aim."""
        plan, size = protocol.analysis, protocol.planned_size or MAX_UNITS
        if (looks := plan.schedule) is None:
            return None
        target = plan.target(protocol.outcome)
        return cls(
            looks, plan.alpha, size, target, planned_level(protocol, looks) if target else None
        )

    @property
    def by_information(self) -> bool:
        return self.looks.by == "information"

    @cached_property
    def drift(self) -> float:
        """The mean of the last look's z at which the plan has its power."""
        assert self.target
        looks, level = self.looks, self.planned_level or self.alpha
        plan = looks.fractions, looks.spending, looks.futility
        return plan_boundaries(*plan, level, self.target.power).drift

    @property
    def information_needed(self) -> float:
        assert self.target
        return (self.drift / self.target.distance) ** 2

    def tested(self, now: Standing) -> Inference:
        """The estimate as a look judges it. With an aim, it is the benefit over the null."""
        if self.target is None:
            return now.inference
        freedom, error = now.inference.degrees_of_freedom, now.inference.std_error
        if self.by_information:
            error /= math.sqrt(max(1 - FREEDOM_LOST / min(freedom, now.compared), 0.01))
        return Inference(self.target.benefit(now.inference.value), error, freedom)

    def fraction(self, now: Standing) -> float:
        if not self.by_information:
            return now.size_fraction
        reached = self.tested(now).std_error ** -2 / self.information_needed
        return min(reached, now.compared / LEAST_UNITS)

    def is_complete(self, now: Standing) -> bool:
        return max(self.fraction(now), now.size_fraction) >= 1

    def boundary(
        self, now: Standing, earlier: Sequence[Boundary], level: float, is_last: bool
    ) -> Boundary:
        """`earlier` leaves out the looks that had stalled, and `level` is the comparison's alpha.

        A closed arm never spends ahead of its fraction: its results may be why it was closed.
        """
        fraction, spends_all = self.fraction(now), is_last and now.is_open
        clock = fraction * self.information_needed if self.by_information else now.units
        spent = earlier[-1].spent if earlier else 0.0
        if has_stalled(earlier, clock):
            if not (self.by_information and now.is_open):
                return earlier[-1]
            if not is_last:
                return Boundary(clock, fraction, spent, LARGEST_BOUNDARY, None, now.units)
            # What is left must be spent. The new units, not the SE, say how far z can have moved.
            clock = earlier[-1].clock * max(now.units / earlier[-1].units, 1 + LEAST_STEP)
        allowed = alpha_spent(self.looks.spending, level, 1 if spends_all else fraction)
        (z,) = self.efficacy(earlier, [clock], [allowed - spent])
        bound = Boundary(clock, fraction, max(allowed, spent), z, None, now.units)
        return bound if is_last else bound._replace(futility_z=self._futility(earlier, bound))

    def efficacy(
        self, earlier: Sequence[Boundary], clocks: Sequence[float], spends: Sequence[float]
    ) -> list[float]:
        """An aim's boundaries are one-sided. Futility does not bind, so they ignore it."""
        met = [(look.clock, look.z) for look in earlier]
        return next_boundaries(met, clocks, spends, two_sided=self.target is None)

    def remaining(
        self, earlier: Sequence[Boundary], fractions: Sequence[float], whole: float, level: float
    ) -> list[Boundary]:
        """The efficacy boundaries of looks to come. `whole` is the clock at a fraction of 1."""
        before, clocks = earlier[-1].spent if earlier else 0.0, [f * whole for f in fractions]
        allowed = [alpha_spent(self.looks.spending, level, f) for f in (*fractions[:-1], 1)]
        spent = np.maximum(allowed, before)
        highs = self.efficacy(earlier, clocks, np.diff(spent, prepend=before).tolist())
        return list(map(Boundary, clocks, fractions, spent.tolist(), highs))

    def _futility(self, earlier: Sequence[Boundary], bound: Boundary) -> float | None:
        if not (self.target and self.looks.futility):
            return None
        times = [look.clock * bound.fraction / bound.clock for look in (*earlier, bound)]
        paths = Paths(times, self.drift)
        left = one_sided(self.looks.futility, 1 - self.target.power, bound.fraction)
        for look in earlier:
            low = -math.inf if look.futility_z is None else look.futility_z
            left -= paths.below(low)
            paths.advance(low, look.z)
        return paths.lower(left, bound.z)
