"""How each kind of outcome is drawn by arm."""

from collections.abc import Sequence
from typing import NamedTuple

from markupsafe import Markup

from gbar.charts import Band, Bars, Line, Mark, bar_chart, chart, stacked_chart
from gbar.inference.profiles import Profile
from gbar.protocol.kinds import Kind
from gbar.web.rendering import confidence

_ADJUSTED = "As if every participant had been given that arm"
_COLUMNS_AT_RISK = 4


class Drawing(NamedTuple):
    chart: Markup
    caption: str
    days: Sequence[float] = ()
    at_risk: Sequence[tuple[str, Sequence[int]]] = ()  # by arm, on each of those days


def draw(kind: Kind, profiles: Sequence[Profile], alpha: float) -> Drawing | None:
    if not profiles:
        return None
    if kind.times:
        return _survival(kind, profiles, alpha)
    arms, values = [one.arm for one in profiles], [_column(one, "estimate") for one in profiles]
    if kind.answers:
        drawn = stacked_chart("Outcomes by arm", "Share", arms, list(kind.answers), values)
        return Drawing(drawn, f"{_ADJUSTED}. The worst level is on the left.")
    label = "Events for each unit of exposure"
    return Drawing(bar_chart("Rates by arm", label, arms, [Bars("", values)]), f"{_ADJUSTED}.")


def _survival(kind: Kind, profiles: Sequence[Profile], alpha: float) -> Drawing:
    marks: list[Mark] = []
    for one in profiles:
        days, curve, low, high = (_column(one, name) for name in ("at", "estimate", "low", "high"))
        marks += [Band(one.arm, days, low, high), Line(one.arm, days, curve)]
    lowest = min(point.low for one in profiles for point in one.points)
    shares, days = (lowest // 0.1 / 10, 1), [0, *kind.times]
    drawn = chart(
        "Survival by arm",
        "Days from randomization",
        "Free of the event",
        marks,
        shares,
        (0, days[-1]),
    )
    step = len(kind.times) // _COLUMNS_AT_RISK
    at_risk = [(one.arm, [point.units for point in one.points[::step]]) for one in profiles]
    caption = f"{_ADJUSTED}. Each band is a {confidence(alpha)} interval for one day at a time."
    return Drawing(drawn, caption, days[::step], at_risk)


def _column(profile: Profile, field: str) -> list[float]:
    return [getattr(point, field) for point in profile.points]
