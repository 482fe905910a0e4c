"""How far a trial has come, and when it will probably end. Nothing here shows the effect."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from gbar.inference.stopping import LEAST_UNITS, Rule, Standing

_NEAR_ENOUGH = 0.9  # of the way from one planned look to the next: a look there stands for it
_ROUNDING = 1e-9


class Forecast(NamedTuple):
    fraction: float  # of the comparison that is furthest behind
    needed_size: int | None  # for the aim's information, once that can be told

    @classmethod
    def of(cls, rule: Rule, running: Sequence[Standing | None], analyzed: float) -> Self:
        """By information. `running` has None for a comparison with no estimate yet."""
        known = [now for now in running if now]
        if not known or len(known) < len(running):
            return cls(0.0, None)
        fraction = min(map(rule.fraction, known))
        if min(now.compared for now in known) < LEAST_UNITS / 2:
            return cls(fraction, None)
        # A late arm's information grows only with the units since its opening.
        needed = max(now.missed + (analyzed - now.missed) / rule.fraction(now) for now in known)
        return cls(fraction, math.ceil(needed - _ROUNDING))


def due_fraction(planned: Sequence[float], reached: float, looked_at: float) -> float | None:
    """The latest planned look that the trial has reached, unless one was taken about then."""
    marks = [0, *(fraction for fraction in planned if fraction <= reached + _ROUNDING)]
    if len(marks) == 1:
        return None
    before, due = marks[-2:]
    is_taken = due < 1 and looked_at + _ROUNDING >= before + _NEAR_ENOUGH * (due - before)
    return None if is_taken else due
