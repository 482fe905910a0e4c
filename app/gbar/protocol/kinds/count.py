"""A number of events. The extent is the exposure in which they came, in any one unit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gbar.errors import InvalidInput, shown
from gbar.protocol.kinds.continuous import Continuous
from gbar.protocol.kinds.kind import Entry, Kind, Quantity, Range, Result
from gbar.protocol.values import number

if TYPE_CHECKING:
    from gbar.arrays import Floats, Ints

_LARGEST = 1e12  # of a count, an exposure and its inverse, so that no rate can overflow
_ENOUGH_WITH_EVENTS = 5


class Count(Kind):
    name = "count"
    measure = "rate"
    estimands = {
        "rate_ratio": Quantity("Rate ratio", "log"),
        "rate_difference": Quantity("Rate difference"),
    }
    entries = (
        Entry("value", "Count"),
        Entry("exposure", "Exposure", "outcome_exposure", default=1.0),
    )

    def read(self, value: object, allowed: Range) -> float:
        count = number("value", value, *allowed)
        if not (0 <= count <= _LARGEST and count.is_integer()):
            raise InvalidInput(
                f"value: got {shown(value)}; allowed for a count: a whole number from 0 to "
                f"{_LARGEST:g}"
            )
        return count

    def read_extent(self, extent: object, elapsed: float | None) -> float:
        if number("exposure", extent, None, None) <= 0:
            raise InvalidInput(
                f"exposure: got {shown(extent)}; allowed: more than 0. A unit that was never "
                "observed has a missing outcome"
            )
        return number("exposure", extent, 1 / _LARGEST, _LARGEST)

    def report(self, result: Result) -> dict[str, object]:
        return {"value": int(result.value), "exposure": result.extent}

    def scores(self, values: "Floats", extents: "Floats", arms: "Ints") -> "Floats":
        """Events beyond those that the arm's rate predicts, over the arm's mean count."""
        import numpy as np

        scores, known = np.full(len(values), np.nan), ~np.isnan(values)
        for arm in range(arms.max(initial=0) + 1):
            own = known & (arms == arm)
            events, exposure = values[own], extents[own]
            # With hardly any events an arm would look quiet, when its log rate is least certain.
            if np.count_nonzero(events) >= _ENOUGH_WITH_EVENTS:
                scores[own] = events / events.mean() - exposure / exposure.mean()
        return scores

    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        fewest = min(int((values > 0).sum()) for values in outcomes)
        if fewest >= _ENOUGH_WITH_EVENTS:
            return Continuous().doubt(outcomes, influence)
        return (
            f"In one arm only {fewest} units have had an event. Intervals on so few can be too "
            "narrow."
        )
