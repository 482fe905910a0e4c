"""A plan as one self-contained page, fit for a protocol's appendix."""

import numpy as np
from markupsafe import Markup

from gbar.charts import Line, Mark, Rule, chart
from gbar.inference.paths import LARGEST_BOUNDARY
from gbar.planning import words
from gbar.planning.classical import Plan
from gbar.planning.simulated import Simulated
from gbar.simulation.html import appendix

_POINTS = 41


def html_report(plan: Plan, simulated: Simulated | None = None) -> str:
    return appendix(
        "gbar.planning",
        "plan.html",
        name=plan.brief.protocol.title or plan.brief.protocol.id,
        headline=words.headline(plan),
        simulated=simulated,
        warnings=plan.sizes.warnings,
        methods=words.methods(plan),
        tables=words.tables(plan),
        figures=figures(plan),
    )


def figures(plan: Plan) -> list[Markup]:
    bounds, target, most = plan.boundaries, plan.brief.target, plan.sizes.max_size
    parts, label = np.linspace(0, 1.5, _POINTS), f"True {words.estimand_name(plan)}"
    effects = [target.reported(part * target.distance) for part in parts]
    aim = Rule("Aim", 100 * target.power)

    def power(x: list[float], drifts: np.ndarray) -> list[Mark]:
        return [Line("Power", x, [100 * bounds.power(bounds.drift * d) for d in drifts]), aim]

    by_size = power(list(most * parts), np.sqrt(parts))
    found = [
        chart("Power by the true effect", label, "Per cent", power(effects, parts), (0, 100)),
        chart("Power by size, at the aim", "Patients, at most", "Per cent", by_size, (0, 100)),
    ]
    if len(bounds.fractions) == 1:
        return found
    lines = {"Stop for effect above": bounds.efficacy}
    if bounds.futility:
        lines["Stop for futility below"] = bounds.lows
    times = 100 * np.array(bounds.fractions)
    marks: list[Mark] = [
        Line(name, times, np.where(np.abs(z) < LARGEST_BOUNDARY, z, np.nan), markers=True)
        for name, z in lines.items()
    ]
    found.append(chart("Boundaries", "Information, per cent", "z", marks, x_range=(0, 100)))
    if len(plan.brief.protocol.comparisons) == 1:
        expected = [most * bounds.expected_fraction(bounds.drift * part) for part in parts]
        marks = [
            Line("With the looks", effects, expected),
            Rule("Single analysis", plan.sizes.fixed_size),
        ]
        found.append(chart("Expected size", label, "Patients", marks))
    return found
