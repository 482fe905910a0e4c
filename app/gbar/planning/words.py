"""A plan in sentences and tables, for the terminal and the report alike."""

import math
from collections.abc import Sequence

from scipy.special import ndtr

from gbar.inference.paths import LARGEST_BOUNDARY
from gbar.inference.stopping import FREEDOM_LOST
from gbar.planning.classical import Plan
from gbar.simulation.tables import TextTable

SPENDING = {"obrien_fleming": "O'Brien-Fleming", "pocock": "Pocock"}
_DIFFERENCES = {"continuous": "difference in means", "binary": "risk difference"}
_ESTIMANDS = {
    "rmst_difference": "difference in restricted mean survival time",
    "survival_difference": "difference in survival",
}


def series(items: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def estimand_name(plan: Plan) -> str:
    name, kind = plan.sizes.estimand, plan.brief.assumed.type
    if (name, kind) == ("risk_ratio", "continuous"):
        return "ratio of means"
    return _DIFFERENCES[kind] if name == "ate" else _ESTIMANDS.get(name, name.replace("_", " "))


def headline(plan: Plan) -> str:
    sizes = plan.sizes
    arms = ", ".join(f"{size:,} on {arm}" for arm, size in sizes.arm_sizes.items())
    events = f", for {math.ceil(sizes.max_events):,} events" if sizes.max_events else ""
    return (
        f"{'At most ' * (len(sizes.fractions) > 1)}{sizes.rounded_size:,} patients{events}: {arms}."
    )


def aim(plan: Plan) -> str:
    brief, target, name = plan.brief, plan.brief.target, estimand_name(plan)
    alpha, side = brief.protocol.analysis.alpha, "above" if target.direction > 0 else "below"
    is_margin = brief.document["analysis"]["aim"].get("margin")
    dropout = f" It allows for {100 * brief.dropout:.3g}% with no outcome." if brief.dropout else ""
    return (
        f"The trial has {100 * target.power:g}% power to show "
        f"{'non-inferiority' if is_margin else 'superiority'}, that the {name} is {side} "
        f"{target.reported(0):z.4g}, if it is truly {target.reported(target.distance):z.4g}. "
        f"Alpha is {alpha:g} two-sided ({alpha / 2:g} one-sided). The size assumes "
        f"{brief.assumed.describe(brief.assumed.treated(target))}.{dropout}"
    )


def methods(plan: Plan) -> str:
    """A paragraph for a protocol."""
    sizes, looks, protocol = plan.sizes, plan.brief.looks, plan.brief.protocol
    parts = [
        aim(plan),
        f"By {plan.brief.assumed.method}, with fixed shares and no covariates, this needs "
        f"{sizes.rounded_size:,} patients.",
    ]
    if (count := len(protocol.comparisons)) > 1:
        parts.append(
            f"Each of the {count} comparisons is tested at {sizes.alpha_each:g} two-sided, which "
            "holds the family's error at alpha (Dunnett's method). The power is for each one."
        )
    parts.append(
        f"The final analysis is due when the information, 1/SE² of the "
        f"{'log ' * plan.brief.target.is_ratio}{estimand_name(plan)}, reaches "
        f"{sizes.information:.4g}, or at the largest size that the protocol allows. "
        f"To guard a small trial, the variance is divided by 1 − {FREEDOM_LOST}/ν, with ν its "
        "degrees of freedom."
    )
    if interim := [f"{100 * fraction:.3g}%" for fraction in looks.fractions[:-1]]:
        when = series(interim)
        parts.append(
            f"Interim analysis is planned at {when} of that information. Efficacy boundaries come "
            f"from Lan-DeMets alpha spending of the {SPENDING[looks.spending]} type, at the "
            "information actually reached."
        )
        if looks.futility:
            parts.append(
                f"Futility boundaries spend beta by the {SPENDING[looks.futility]} type, and do "
                "not bind."
            )
        parts.append(
            f"The looks multiply the largest size by {sizes.inflation:.3f}. After stopping, the "
            "estimate is median-unbiased, and it, its interval and the p-value follow the "
            "stage-wise ordering."
        )
    return " ".join(parts)


def tables(plan: Plan) -> list[TextTable]:
    sizes = plan.sizes
    rows = {"With a single analysis": sizes.fixed_size}
    if len(sizes.fractions) == 1:
        return []
    rows |= {
        f"At most, with the looks (× {sizes.inflation:.4f})": sizes.max_size,
        "Expected, if the null is true": sizes.expected_size_null,
        "Expected, at the aim": sizes.expected_size_effect,
    }
    body = [[name, f"{size:,.1f}"] for name, size in rows.items()]
    return [TextTable("Size", ["", "Patients"], body), _boundaries(plan), _chances(plan)]


def _boundaries(plan: Plan) -> TextTable:
    sizes, rows = plan.sizes, []
    for look, (fraction, high) in enumerate(zip(sizes.fractions, sizes.efficacy_z, strict=True)):
        row = [str(look + 1), f"{fraction:.0%}", f"{math.ceil(fraction * sizes.max_size):,}"]
        row += _cells(plan, high, fraction)
        row.append(f"{ndtr(-high):.2g}" if high < LARGEST_BOUNDARY else "–")
        if sizes.futility_z:
            row += _cells(plan, (*sizes.futility_z, math.inf)[look], fraction)
        rows.append(row)
    header = ["Look", "Information", "Patients", "Efficacy z", "Estimate", "One-sided p"]
    return TextTable(
        "Boundaries", header + ["Futility z", "Estimate"] * bool(sizes.futility_z), rows
    )


def _cells(plan: Plan, z: float, fraction: float) -> list[str]:
    if abs(z) >= LARGEST_BOUNDARY:
        return ["–", "–"]
    estimate = plan.brief.target.reported(z / math.sqrt(fraction * plan.sizes.information))
    return [f"{z:z.3f}", f"{estimate:z.3g}"]


def _chances(plan: Plan) -> TextTable:
    columns = [
        side for drift in (0, plan.boundaries.drift) for side in plan.boundaries.stops(drift)[::-1]
    ]
    rows = [
        [str(look), *(f"{x:.1%}" for x in row)]
        for look, row in enumerate(zip(*columns, strict=True), 1)
    ]
    header = [
        "Look",
        "Null: effect shown",
        "Null: not shown",
        "Aim: effect shown",
        "Aim: not shown",
    ]
    return TextTable("Chance of ending at each look", header, rows)
