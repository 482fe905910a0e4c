"""Comparisons of arms, and the allocation that serves a family of them best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """One arm against another, or a contrast."""

    weights: tuple[float, ...]  # on each arm's mean
    arm: str | None = None
    versus: str | None = None
    contrast: str | None = None

    @property
    def arms(self) -> list[int]:
        return [arm for arm, weight in enumerate(self.weights) if weight]


def arm_weights(family: Sequence[Comparison], open_arms: Sequence[int]) -> tuple[float, ...]:
    """The family's summed variance is least at shares in proportion to these times the SDs.

    Each is √(Σ weight²) over the comparisons that can still gain units. An open arm that is in none
    of them counts as the least of those that are. The result is empty if all are equal.
    """
    live = [comparison for comparison in family if set(comparison.arms) <= set(open_arms)]
    count = len(family[0].weights)
    sizes = [math.sqrt(sum(c.weights[arm] ** 2 for c in live)) for arm in range(count)]
    least = min(filter(None, sizes), default=1.0)
    weights = [round(max(size, least) / least, 12) for size in sizes]
    return tuple(weights) if max(weights) > 1 else ()
