"""What every draw rule does, and the plainest one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gbar.arrays import Floats, Ints

_UNITS_AT_ONCE = 32  # more, once encoded, would keep the garbage collector busy


class Units(NamedTuple):
    """Consecutive units, as they were randomized."""

    covariates: Floats
    sites: Ints
    designs: Floats  # units × arms: g
    draws: Floats  # uniform on [0, 1)


def pick(probabilities: Sequence[float], draw: float) -> int:
    """The arms after the control take their chances' lengths of [0, 1) in turn. It has the rest."""
    end = 0.0
    for arm in range(1, len(probabilities)):
        end += probabilities[arm]
        if draw < end:
            return arm
    return 0


def toss(probabilities: Floats, draws: Floats) -> Ints:
    """`pick` for many units at once."""
    if probabilities.shape[1] == 2:
        return (draws < probabilities[:, 1]).astype(int)
    passed = (probabilities[:, 1:].cumsum(axis=1) <= draws[:, None]).sum(axis=1)
    return (passed + 1) % probabilities.shape[1]


class DrawRule(ABC):
    """A rule knows the earlier units of its period and nothing else, so anyone can replay it."""

    @abstractmethod
    def encode(self, units: Units) -> Sequence[Any]:
        """What the rule needs to know of each unit."""

    @abstractmethod
    def chances(self, unit: Any, design: Floats) -> Sequence[float]:
        """The next unit's chance of each arm. The rule stays as it was."""

    @abstractmethod
    def add(self, unit: Any, design: Floats, draw: float, arm: int) -> None:
        """Count a unit among the earlier ones."""

    def take_in(self, units: Units, arms: Ints) -> None:
        """Count units that have been drawn already."""
        for known, arm in zip(self._each(units), arms.tolist(), strict=True):
            self.add(*known, arm)

    def draw(self, units: Units) -> tuple[Floats, Ints]:
        """Draw these units in turn, and count them. Returns their chances and their arms."""
        chances, arms = [], []
        for unit, design, draw in self._each(units):
            chances.append(self.chances(unit, design))
            arms.append(pick(chances[-1], draw))
            self.add(unit, design, draw, arms[-1])
        return np.array(chances), np.array(arms)

    def _each(self, units: Units) -> Iterator[tuple[Any, Floats, float]]:
        for start in range(0, len(units.draws), _UNITS_AT_ONCE):
            some = Units._make(column[start : start + _UNITS_AT_ONCE] for column in units)
            yield from zip(self.encode(some), some.designs, some.draws.tolist(), strict=True)


class Coin(DrawRule):
    """Each unit is drawn on its own, with the design's probabilities."""

    def encode(self, units: Units) -> Sequence[None]:
        return [None] * len(units.designs)

    def chances(self, unit: None, design: Floats) -> Sequence[float]:
        return design.tolist()

    def add(self, unit: None, design: Floats, draw: float, arm: int) -> None:
        pass

    def take_in(self, units: Units, arms: Ints) -> None:
        pass

    def draw(self, units: Units) -> tuple[Floats, Ints]:
        return units.designs, toss(units.designs, units.draws)
