"""The time to an event. The value says whether it has happened, and the extent is the days."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gbar.errors import InvalidInput, shown
from gbar.protocol.kinds.kind import Entry, Kind, Quantity, Range, Result
from gbar.protocol.values import number
from gbar.spelling import read_answer, read_number

if TYPE_CHECKING:
    from gbar.arrays import Flags, Floats, Ints

MAX_DAYS = 36_500
CALENDAR_SLACK = 1.0  # days counted between two dates can be this far from the clock's
_INTERVALS = 24
_ROUNDING = 1e-6  # in days
_ENOUGH_EVENTS = 5


@dataclass(frozen=True)
class TimeToEvent(Kind):
    horizon_days: float = 0.0
    reporting_lag_days: float = 0.0

    name = "time_to_event"
    measure = "survival"
    estimands = {
        "survival_difference": Quantity("Difference in survival"),
        "rmst_difference": Quantity("Difference in restricted mean survival, in days"),
        "survival_control": Quantity("Survival", compares=False),
        "survival_treatment": Quantity("Survival", compares=False),
        "hazard_ratio": Quantity("Hazard ratio", "log"),
    }
    entries = (Entry("event", "Event", "outcome_event"), Entry("days", "Days from randomization"))
    limits = (0.0, 1.0)
    models = ("spline", "glm")
    shared_settings = ()

    def check_settings(self) -> None:
        if not self.horizon_days:
            raise ValueError("a time to event needs horizon_days, the day to compare survival on")

    @property
    def answers(self) -> Mapping[str, float]:
        return {"Yes": 1.0, "No": 0.0}

    def read(self, value: object, allowed: Range) -> float:
        answer = read_answer(str(value))
        if (event := read_number(str(value)) if answer is None else answer) in (0, 1):
            return float(event == 1)
        raise InvalidInput(
            f"event: got {shown(value)}; allowed: true or 1 for an event, and false or 0 for none "
            "so far. Codes such as 1 and 2 could mean either, so recode them"
        )

    def read_extent(self, extent: object, elapsed: float | None) -> float:
        days = number("days", extent, None, MAX_DAYS)
        if days < 0:
            raise InvalidInput(
                f"days: got {shown(extent)}, which is before randomization; allowed: at least 0"
            )
        if elapsed is not None and days > elapsed + CALENDAR_SLACK:
            raise InvalidInput(
                f"days: got {shown(extent)}, which is in the future; the unit was randomized "
                f"{max(int(elapsed), 0)} days ago"
            )
        return days

    def check_column(self, values: Iterable[object]) -> None:
        if any(read_number(str(value)) == 2 for value in values):
            raise InvalidInput(
                "event: holds the code 2, so a 1 may mean either an event or none. Recode the "
                "column as 1 for an event and 0 for none"
            )

    def correction(self, old: Result, new: Result) -> str | None:
        if old.value:
            return super().correction(old, new)
        if (old.extent or 0) <= (new.extent or 0):
            return None
        return "has been followed for more days than that, so its follow-up would shrink"

    def report(self, result: Result) -> dict[str, object]:
        return {"event": bool(result.value), "days": result.extent}

    @property
    def times(self) -> Sequence[float]:
        return [self.horizon_days * (end / _INTERVALS) for end in range(1, _INTERVALS + 1)]

    def reach(self, elapsed: "Floats", extents: "Floats", final: bool) -> "Floats":
        """Up to the lag, but not past the latest date on record: follow-up may have ended then."""
        import numpy as np

        quiet = np.fmin.reduce(elapsed - extents, initial=2.0 * MAX_DAYS) - _ROUNDING
        return elapsed - (quiet if final else max(quiet, self.reporting_lag_days))

    def is_unfinished(self, values: "Floats", extents: "Floats") -> "Flags":
        return (values == 0) & (extents < self.horizon_days)

    def scores(self, values: "Floats", extents: "Floats", arms: "Ints") -> "Floats":
        """Each unit's influence on its arm's Kaplan-Meier estimate.

        Until half of the event-free have reached the horizon, their median day stands in for it.
        Units enrolled after the last to reach that day wait: of them only the events are known,
        and their censoring, which will pass, would make the arm that got most of them look noisy.
        """
        import numpy as np

        scores, ready = np.full(len(values), np.nan), ~np.isnan(values)
        free = ready & ((values == 0) | (extents > self.horizon_days))
        if not free.any():
            return scores
        day = min(self.horizon_days, float(np.median(extents[free])))
        ready[np.flatnonzero(free & (extents >= day))[-1] + 1 :] = False
        for arm in range(arms.max() + 1):
            own = ready & (arms == arm)
            event = values[own] * (extents[own] <= day)
            if min(event.sum(), np.sum((event == 0) & (extents[own] >= day))) < _ENOUGH_EVENTS:
                continue
            _, place, ending = np.unique(extents[own], return_inverse=True, return_counts=True)
            at_risk, events = ending[::-1].cumsum()[::-1], np.bincount(place, event)
            hazard, weight = events / at_risk, len(event) / np.maximum(at_risk - events, 1)
            surprise = event * weight[place] - (hazard * weight).cumsum()[place]
            scores[own] = np.prod(1 - hazard) * (1 - surprise)
        return scores

    def doubt(self, outcomes: "Sequence[Floats]", influence: "Floats") -> str | None:
        if (fewest := min(values.sum() for values in outcomes)) >= _ENOUGH_EVENTS:
            return None
        return f"One arm has only {fewest:.0f} events. Intervals on so few can be too narrow."
