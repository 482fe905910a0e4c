"""Looks at a family of comparisons. Each has its own boundaries; together they spend alpha."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from gbar.arrays import Floats
from gbar.inference.estimands import Question
from gbar.inference.family import Family
from gbar.inference.monitoring import LEAST_STEP, alpha_spent, next_boundary
from gbar.inference.multiplicity import level_over_looks
from gbar.inference.sample import Sample
from gbar.protocol import Looks

_LEAST_LEVEL = 1e-9  # what is left to spend, when nothing is

Name = tuple[str | None, str | None, str | None]
"""A comparison's arm, versus and contrast."""


def name_of(question: Question) -> Name:
    return question.arm, question.versus, question.contrast


class Progress(NamedTuple):
    """How far one comparison has come, on the units to which all its arms were open."""

    information: float
    fraction: float
    is_open: bool

    @classmethod
    def of(cls, sample: Sample, arms: Sequence[int], planned_size: int) -> Self:
        """The fraction runs from the arms' opening to the trial's planned end.

        A unit's part in a comparison's variance grows with the number of arms that share it. So it
        counts as half that number, which is 1 with two arms.
        """
        offered = sample.offered
        if offered is None:
            offered = np.ones((len(sample), len(sample.arm_names)), dtype=bool)
        together = np.asarray(offered[:, arms].all(axis=1))
        rows = np.flatnonzero(together & sample.matured).tolist() or [int(together.argmax())]
        missed = rows[-1] + 1 - len(rows)
        fraction = len(rows) / max(planned_size - missed, 1)
        return cls(int(offered[rows].sum()) / 2, fraction, bool(together[-1]))


class Boundary(NamedTuple):
    """One comparison's, at one look."""

    information: float
    fraction: float
    spent: float  # by this look and those before it
    z: float  # the critical |z|


@dataclass
class Monitor:
    """A plan, and the boundaries that each comparison has met so far, under it or another."""

    plan: Looks
    alpha: float
    planned_size: int
    history: dict[Name, list[Boundary]] = field(default_factory=dict)

    def look(self, family: Family, final: bool) -> dict[int, Boundary]:
        """Take a look. Each comparison of `family.found` gets its boundary."""
        names = [name_of(question) for question, _ in family.asked]
        level, sample = self.level(names, family.correlation), family.analysis.sample
        arms = {index: family.asked[index][1].arms for index in family.found}
        return {i: self.advance(names[i], sample, arms[i], level, final) for i in arms}

    def level(self, names: Sequence[Name], correlation: Floats) -> float:
        """The alpha that each of these comparisons may spend over all the looks.

        When a family changes, some may have spent more than that already, or have left it. The
        rest then share that much less.
        """
        spent = {name: met[-1].spent for name, met in self.history.items()}
        level = self._shared(correlation, self.alpha)
        while True:
            excess = _excess(spent, names, level)
            left = max(self.alpha - excess, _LEAST_LEVEL)
            lower = self._shared(correlation, left) if excess else level
            if lower > 0.99 * level:
                return min(lower, level)
            level = lower

    def _shared(self, correlation: Floats, alpha: float) -> float:
        return level_over_looks(correlation, self.plan.spending, alpha, self.plan.fractions)

    def advance(
        self, name: Name, sample: Sample, arms: Sequence[int], level: float, final: bool
    ) -> Boundary:
        """One comparison's next boundary. With no new information it keeps its last.

        A closed arm's never spends ahead of its fraction: its results may be why it was closed.
        """
        information, fraction, is_open = Progress.of(sample, arms, self.planned_size)
        earlier = self.history.setdefault(name, [])
        if earlier and information < earlier[-1].information * (1 + LEAST_STEP / 2):
            return earlier[-1]
        allowed = alpha_spent(self.plan.spending, level, 1 if final and is_open else fraction)
        spent = earlier[-1].spent if earlier else 0.0
        z = next_boundary([(b.information, b.z) for b in earlier], information, allowed, spent)
        earlier.append(Boundary(information, fraction, max(allowed, spent), z))
        return earlier[-1]


def _excess(spent: Mapping[Name, float], names: Sequence[Name], level: float) -> float:
    return sum(max(used - level * (name in names), 0) for name, used in spent.items())
