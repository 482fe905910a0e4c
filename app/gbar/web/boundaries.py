"""The chart of a trial's looks, with the boundaries that they met and those still to come."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from gbar.arrays import Floats
from gbar.charts import Line, Mark, Points, Rule, chart
from gbar.inference.monitoring import LEAST_STEP
from gbar.inference.paths import LARGEST_BOUNDARY
from gbar.inference.sequential import plan_boundaries
from gbar.inference.stopping import Boundary
from gbar.protocol import Protocol
from gbar.trials.results.looks import monitor_after
from gbar.trials.results.summaries.growth import Growth
from gbar.trials.results.verdicts import Look
from gbar.web.questions import comparison_name

_TITLE = "Looks and their boundaries"


def coming(protocol: Protocol, looks: Sequence[Look]) -> list[Boundary]:
    """The planned looks that remain, from the boundaries really used and today's plan."""
    if looks and looks[-1].last:
        return []
    monitor = monitor_after(protocol, looks)
    rule, met = (
        monitor.rule,
        next(iter(monitor.history.values()), []) if protocol.is_one_pair else [],
    )
    whole = rule.information_needed if rule.by_information else rule.planned_size
    reached = _place(protocol, looks[-1]) if looks else 0.0
    reached = max(reached, met[-1].clock / whole if met else 0)
    least = reached + LEAST_STEP * max(reached, 1)
    # A look taken a little early stands for its planned one. The last one always remains.
    fractions = [f for f in rule.looks.fractions[len(looks) : -1] if f > least]
    return rule.remaining(met, [*fractions, max(least, 1)], whole, rule.alpha)


def _place(protocol: Protocol, look: Look) -> float:
    """Its share of today's plan."""
    if protocol.analysis.by_information:
        return look.information_fraction
    return look.analyzed / (protocol.planned_size or 1)


def boundaries(protocol: Protocol, looks: Sequence[Look], growth: Growth | None = None) -> Markup:
    by_information, later = protocol.analysis.by_information, coming(protocol, looks)
    scale = 100 if by_information else protocol.planned_size or 1
    places = [_place(protocol, look) for look in looks] + [bound.fraction for bound in later]
    x = scale * np.array(places)
    label = "Information, per cent" if by_information else "Participants analysed"
    if not protocol.is_one_pair:
        marks = _family(protocol, looks, x.tolist())
        return chart(_TITLE, label, "z statistic, over its boundary", marks, None, (0, x.max()))
    high = np.array([look.boundary for look in looks] + [bound.z for bound in later])
    high[high >= LARGEST_BOUNDARY] = np.nan
    aim, between = protocol.analysis.aim, (list[float](), list[float]())
    if growth and not aim:  # an aim's z is another than the estimate's own
        between = growth.matured, growth.column("z")
    marks = [
        Line("Between looks", *between),
        Points("Looks", x[: len(looks)], [look.z for look in looks]),
        Line("Boundary", x, high, markers=True),
        Line("Futility", x, _futility(protocol, looks, later, high[-1]), markers=True)
        if aim
        else Line("Boundary", x, -high, markers=True),
        Rule("", 0),
    ]
    return chart(_TITLE, label, "z statistic", marks, None, (0, max([*x, *between[0]])))


def _futility(
    protocol: Protocol, looks: Sequence[Look], later: Sequence[Boundary], last: float
) -> Floats:
    """As met, then as planned. It ends where it meets the other boundary."""
    plan, aim = protocol.analysis.schedule, protocol.analysis.aim
    if not (plan and aim and plan.futility):
        return np.full(len(looks) + len(later), np.nan)
    kinds = plan.spending, plan.futility
    lows = plan_boundaries(plan.fractions, *kinds, protocol.analysis.alpha, aim.power).lows
    planned = dict(zip(plan.fractions, lows, strict=True))
    found = [look.futility_z for look in looks] + [planned.get(b.fraction) for b in later]
    return np.array([*found[:-1], last], dtype=float)


def _family(protocol: Protocol, looks: Sequence[Look], places: Sequence[float]) -> list[Mark]:
    """Each comparison has its own boundary, so each z is drawn as a share of that."""
    paths: dict[str, dict[float, float]] = {}
    for look, place in zip(looks, places, strict=False):
        for one in look.verdicts:
            paths.setdefault(comparison_name(protocol, one.result), {})[place] = (
                one.z / one.boundary
            )
    lines = (Line(name, list(z), list(z.values()), markers=True) for name, z in paths.items())
    sides = (1,) if protocol.analysis.aim else (1, -1)
    return [*lines, *(Rule("Boundary", side) for side in sides)]
