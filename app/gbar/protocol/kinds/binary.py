"""An event that happened (1) or did not (0)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from gbar.errors import InvalidInput, shown
from gbar.protocol.kinds.kind import Kind, Range, of_means
from gbar.protocol.values import number
from gbar.spelling import read_answer

if TYPE_CHECKING:
    from gbar.arrays import Floats

_ENOUGH_EVENTS = 5


class Binary(Kind):
    name = "binary"
    link = "logit"
    limits = (0.0, 1.0)
    measure = "risk"
    estimands = of_means(measure, risk_ratio="Risk ratio", odds_ratio="Odds ratio")

    @property
    def answers(self) -> Mapping[str, float]:
        return {"Yes": 1.0, "No": 0.0}

    def read(self, value: object, allowed: Range) -> float:
        if isinstance(value, str | bool) and (answer := read_answer(str(value))) is not None:
            return answer
        result = number("value", value, None, None)
        if result not in (0, 1):
            raise InvalidInput(f"value: got {shown(value)}; allowed for a binary outcome: 0 or 1")
        return result

    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        rarest = min(min(values.sum(), len(values) - values.sum()) for values in outcomes)
        if rarest >= _ENOUGH_EVENTS:
            return None
        return (
            f"One arm has only {rarest:.0f} events (or non-events). Intervals on so few can be "
            "too narrow."
        )
