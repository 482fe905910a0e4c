"""Looks at a family of comparisons. Each has its own boundaries; together they spend alpha."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gbar.arrays import Floats
from gbar.inference.decision import Decision
from gbar.inference.estimands import Question
from gbar.inference.multiplicity import level_over_looks
from gbar.inference.stopping import Boundary, Rule, Standing, has_stalled

_LEAST_LEVEL = 1e-9  # what is left to spend, when nothing is

Name = tuple[str | None, str | None, str | None]
"""A comparison's arm, versus and contrast."""


def name_of(question: Question) -> Name:
    return question.arm, question.versus, question.contrast


@dataclass
class Monitor:
    """A rule, and the boundaries that each comparison has met so far, under it or another."""

    rule: Rule
    history: dict[Name, list[Boundary]] = field(default_factory=dict)

    def level(self, names: Sequence[Name], correlation: Floats) -> float:
        """The alpha that each of these comparisons may spend over all the looks.

        When a family changes, some may have spent more than that already, or have left it. The
        rest then share that much less.
        """
        spent = {name: met[-1].spent for name, met in self.history.items()}
        level = self._shared(correlation, self.rule.alpha)
        while True:
            excess = _excess(spent, names, level)
            left = max(self.rule.alpha - excess, _LEAST_LEVEL)
            lower = self._shared(correlation, left) if excess else level
            if lower > 0.99 * level:
                return min(lower, level)
            level = lower

    def _shared(self, correlation: Floats, alpha: float) -> float:
        looks = self.rule.looks
        return level_over_looks(correlation, looks.spending, alpha, looks.fractions)

    def decide(self, name: Name, now: Standing, level: float, final: bool = False) -> Decision:
        """Takes one comparison's next look."""
        earlier, is_last = tuple(self.history.get(name, ())), final or self.rule.is_complete(now)
        boundary = self.rule.boundary(now, earlier, level, is_last)
        decision = Decision(self.rule, now, earlier, boundary, level, is_last)
        self.record(name, boundary._replace(is_crossed=decision.reach >= 1))
        return decision

    def record(self, name: Name, boundary: Boundary) -> None:
        """A look with no new information spent nothing, and leaves no trace."""
        met = self.history.setdefault(name, [])
        if not has_stalled(met, boundary.clock):
            met.append(boundary)


def _excess(spent: Mapping[Name, float], names: Sequence[Name], level: float) -> float:
    return sum(max(used - level * (name in names), 0) for name, used in spent.items())
