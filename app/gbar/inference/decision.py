"""What a look makes of one comparison: its advice, its prospects and, on stopping, its result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Literal

import numpy as np
from pydantic import Field

from gbar.inference.monitoring import LEAST_STEP
from gbar.inference.paths import crossings
from gbar.inference.stagewise import Stopped
from gbar.inference.stopping import Boundary, Rule, Standing, has_stalled
from gbar.protocol import Value

Recommendation = Literal["continue", "stop_for_effect", "stop_for_futility", "stop_at_planned_end"]


class Final(Value):
    """The result after stopping, in stage-wise order."""

    estimate: float = Field(description="Median-unbiased")
    ci_low: float
    ci_high: float
    p_value: float = Field(description="Two-sided, against no effect or else the margin")
    one_sided_p_value: float = Field(description="For a benefit; with no aim, for a higher value")


@dataclass(frozen=True)
class Decision:
    """The costlier parts are worked out only if they are asked for."""

    rule: Rule
    now: Standing
    earlier: tuple[Boundary, ...]
    boundary: Boundary
    level: float
    is_last: bool

    @cached_property
    def z(self) -> float:
        """With an aim, it is against the margin, and higher is better."""
        return self.rule.tested(self.now).z

    @property
    def reach(self) -> float:
        """How far z has come towards showing an effect, which it does at 1."""
        return (self.z if self.rule.target else abs(self.z)) / self.boundary.z

    @property
    def recommendation(self) -> Recommendation:
        bound = self.boundary
        if self.reach >= 1:
            return "stop_for_effect"
        if self.is_last:
            return "stop_at_planned_end"
        is_futile = bound.futility_z is not None and self.z <= bound.futility_z
        return "stop_for_futility" if is_futile or self.reach <= -1 else "continue"

    @property
    def repeated_interval(self) -> tuple[float, float]:
        error = self.rule.tested(self.now).std_error
        return replace(self.now.inference, std_error=error).interval(self.boundary.z)

    def conditional_power(self, at_estimate: bool = False) -> float | None:
        """The chance of crossing at a later look, if the effect is the aim's or the estimate."""
        rule, bound = self.rule, self.boundary
        if rule.target is None or self.is_last or not self.now.is_open:
            return None
        history = self.earlier if has_stalled(self.earlier, bound.clock) else (*self.earlier, bound)
        whole = bound.clock / bound.fraction
        start = max(bound.fraction, history[-1].clock / whole) * (1 + LEAST_STEP)
        # planned_size may come before the information does.
        end = max(min(1, bound.fraction / self.now.size_fraction), start)
        coming = [*(f for f in rule.looks.fractions if start < f < end - LEAST_STEP), end]
        highs = [look.z for look in rule.remaining(history, coming, whole, self.level)]
        mean = self.z if at_estimate else rule.target.distance / rule.tested(self.now).std_error
        times = np.divide(coming, bound.fraction)  # with this look at 1
        limits = (np.sqrt(times) * highs - self.z) / np.sqrt(times - 1)
        lows = [-math.inf] * len(limits)
        return min(float(crossings((times - 1).tolist(), lows, limits.tolist(), mean)[1].sum()), 1)

    @cached_property
    def final(self) -> Final | None:
        """Once the advice is to stop. The interval is at the comparison's own level.

        If a trial ran on after it crossed, this look takes the place of the one at which it did
        (Whitehead's deletion method).
        """
        if self.recommendation == "continue":
            return None
        tested, target, clock = self.rule.tested(self.now), self.rule.target, self.boundary.clock
        passed = list(takewhile(lambda b: b.clock < clock and not b.is_crossed, self.earlier))
        stopped = Stopped(
            tested.value,
            tested.std_error,
            tested.degrees_of_freedom,
            [*(look.clock for look in passed), clock],
            [look.z for look in passed],
            two_sided=target is None,
        )
        values = [stopped.quantile(chance) for chance in (self.level / 2, 0.5, 1 - self.level / 2)]
        if target:
            values = [target.null + target.direction * value for value in values]
        low, middle, high = sorted(replace(self.now.inference, value=v).estimate for v in values)
        below, above = stopped.tails(0)
        return Final(
            estimate=middle,
            ci_low=low,
            ci_high=high,
            p_value=min(2 * min(below, above), 1),
            one_sided_p_value=min(above, 1),
        )
