"""A measurement or a score."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gbar.protocol.kinds.kind import Kind, Range, of_means
from gbar.protocol.values import number

if TYPE_CHECKING:
    from gbar.arrays import Floats

_LEAST_TO_JUDGE = 30


class Continuous(Kind):
    name = "continuous"
    measure = "mean outcome"
    estimands = of_means(measure, risk_ratio="Ratio of means")

    def read(self, value: object, allowed: Range) -> float:
        return number("value", value, *allowed)

    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        squares = influence**2
        squares.sort()
        if len(squares) < _LEAST_TO_JUDGE or squares[-2:].sum() <= squares.sum() / 2:
            return None
        return (
            "A few extreme outcomes carry most of the variance, so the interval may be too "
            "narrow. Check them for entry errors."
        )
