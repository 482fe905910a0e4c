"""The dashboard's charts, from the summaries of a trial."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from gbar.arrays import Floats
from gbar.charts import Band, Bars, Line, Mark, Points, Rule, Tree, bar_chart, chart, forest
from gbar.protocol import Protocol
from gbar.protocol.kinds import QUANTITIES
from gbar.trials.results.cut import Comparison, Estimate
from gbar.trials.results.summaries.allocation import Curves, Issued, Profile
from gbar.trials.results.summaries.growth import Growth
from gbar.trials.results.summaries.recruitment import Recruitment
from gbar.trials.results.verdicts import Look, Verdict
from gbar.web.questions import comparison_name, estimand_name
from gbar.web.rendering import confidence, exact

MOST_SITES = 12
_TIME_UNITS = {"Days": 1, "Hours": 24, "Minutes": 1440, "Seconds": 86_400}  # in a day


def estimates(protocol: Protocol, growth: Growth, looks: Sequence[Verdict]) -> Markup:
    latest, sizes = growth.latest, growth.column("n_analyzed")
    label = f"Estimate, {confidence(latest.alpha)} CI"
    marks: list[Mark] = [
        Band(label, sizes, growth.column("ci_low"), growth.column("ci_high")),
        Line(label, sizes, growth.column("estimate"), markers=True),
        Line("Anytime-valid", sizes, growth.column("anytime_low"), dashed=True),
        Line("Anytime-valid", sizes, growth.column("anytime_high"), dashed=True),
    ]
    at_looks = [look.result.n_analyzed for look in looks]
    critical = [replace(look.result.inference, value=0).interval(look.boundary) for look in looks]
    if not protocol.analysis.aim:  # whose boundaries are one-sided, and about the margin
        marks.append(Points("Boundary", np.repeat(at_looks, 2), critical))
    in_view = growth.column("ci_low") + growth.column("ci_high")
    in_view += [latest.anytime_low, latest.anytime_high, *np.ravel(critical[-1:])]
    if (nothing := QUANTITIES[latest.estimand].null) is not None:
        marks.append(Rule("", nothing))
        in_view.append(nothing)
    # The first anytime-valid intervals are so wide that they would flatten all the rest.
    margin = 0.08 * (max(in_view) - min(in_view))
    return chart(
        "The estimate as the trial grows",
        "Participants analysed",
        estimand_name(protocol, latest),
        marks,
        (min(in_view) - margin, max(in_view) + margin),
    )


def comparisons(protocol: Protocol, found: Sequence[Comparison]) -> Markup:
    trees = [
        Tree(
            comparison_name(protocol, one),
            one.estimate,
            (one.ci_low, one.ci_high),
            (one.simultaneous_low, one.simultaneous_high),
        )
        for one in found
    ]
    return _forest(protocol, found[0], trees, "Simultaneous")


def verdicts(protocol: Protocol, look: Look) -> Markup:
    trees = [
        Tree(
            comparison_name(protocol, one.result),
            one.result.estimate,
            (one.result.ci_low, one.result.ci_high),
            (one.repeated_ci_low, one.repeated_ci_high),
        )
        for one in look.verdicts
    ]
    return _forest(protocol, look.result, trees, "Over all looks and arms")


def _forest(protocol: Protocol, any_one: Estimate, trees: Sequence[Tree], outer: str) -> Markup:
    intervals = f"{confidence(any_one.alpha)} CI, alone", outer
    quantity = protocol.outcomes[any_one.outcome].kind.estimands[any_one.estimand]
    return forest("The comparisons", quantity.title, trees, intervals, quantity.null or 0)


def design_along(protocol: Protocol, profile: Profile) -> Markup:
    name, levels = _covariate(profile)
    title, series = f"The design now, by {name}", _series(profile.along)
    chance = _chance(protocol, profile.arm)
    if levels:
        return bar_chart(title, chance, levels, [Bars(*pair) for pair in series.items()])
    lines = [Line(label, profile.along.x, values) for label, values in series.items()]
    return chart(title, name, chance, lines, _chances(series), _ends(profile.along.x))


def design_over_time(protocol: Protocol, profile: Profile) -> Markup:
    curves = profile.over_time
    title = "ḡ catching up" if protocol.design.kind == "gbar_neyman" else "ḡ over time"
    if profile.covariate:
        title += f", at {profile.covariate.title} = {exact(profile.at)}"
    series = _series(curves)
    if protocol.design.kind == "gbar_neyman":
        del series["Current g"]  # it swings from clip to clip, and would hide the rest
    lines = [Line(label, curves.x, values) for label, values in series.items()]
    return chart(
        title, "Participants enrolled", _chance(protocol, profile.arm), lines, _chances(series)
    )


def deviations(protocol: Protocol, profile: Profile) -> Markup:
    (name, levels), fitted = _covariate(profile), np.asarray(profile.deviations)
    title = "Fitted SD in each arm"
    label = "Spread that the first stage follows" if protocol.later_stages else "SD of the outcome"
    arms = list(zip(protocol.arms, fitted.T, strict=True))
    if levels:
        return bar_chart(title, label, levels, [Bars(*arm) for arm in arms])
    lines = [Line(arm, profile.along.x, values) for arm, values in arms]
    return chart(title, name, label, lines, (0, 1.1 * float(fitted.max())), _ends(profile.along.x))


def issued(protocol: Protocol, by_arm: Sequence[Issued]) -> Markup:
    if len(by_arm) > 2:
        named = zip(protocol.arms, by_arm, strict=True)
        lines = [Line(arm, groups.enrolled, groups.mean) for arm, groups in named]
        return chart("Probabilities issued", "Participants enrolled", "Mean probability", lines)
    groups = by_arm[1]
    label, x = "Issued: mean, middle 80%", groups.enrolled
    marks: list[Mark] = [
        Band(label, x, groups.low, groups.high),
        Line(label, x, groups.mean),
        Line("Share given it so far", x, groups.share_treated),
    ]
    return chart(
        "Probabilities issued", "Participants enrolled", _chance(protocol, 1), marks, (0, 1)
    )


def recruitment(protocol: Protocol, found: Recruitment) -> Markup:
    span, planned = found.days.max(initial=0), protocol.planned_size
    unit = next((unit for unit, each in _TIME_UNITS.items() if span * each >= 3), "Seconds")
    marks: list[Mark] = [Line("Enrolled", found.days * _TIME_UNITS[unit], found.enrolled)]
    if planned:
        marks.append(Rule("Planned size", planned))
    top = 1.05 * max(found.enrolled.max(initial=1), planned or 0)
    return chart(
        "Recruitment", f"{unit} since the first enrolment", "Participants", marks, (0, top)
    )


def sites(protocol: Protocol, found: Recruitment) -> Markup:
    largest = found.by_site.most_common(MOST_SITES)
    series = [Bars("Enrolled", [count for _, count in largest])]
    if protocol.site_targets:
        plans = protocol.site_plans
        series.append(Bars("Target", [plans[site or ""].target or 0 for site, _ in largest]))
    elif protocol.planned_size:
        share = round(protocol.planned_size / len(found.by_site))
        series.append(Bars("Equal share of the plan", [share] * len(largest)))
    title = "By site" if len(found.by_site) <= MOST_SITES else f"The {MOST_SITES} largest sites"
    return bar_chart(title, "Participants", [site or "No site" for site, _ in largest], series)


def _chance(protocol: Protocol, arm: int) -> str:
    return f"Probability of {protocol.arms[arm]}"


def _chances(series: dict[str, Floats]) -> tuple[float, float]:
    """A range that shows the gaps between curves, but does not blow up a trifling one."""
    values = np.concatenate(list(series.values()))
    start = values[0]
    values = np.append(values, np.clip([start - 0.05, start + 0.05], 0, 1))
    return np.floor(10 * np.nanmin(values)) / 10, np.ceil(10 * np.nanmax(values)) / 10


def _ends(x: Floats) -> tuple[float, float] | None:
    return (x[0], x[-1]) if len(x) > 1 else None


def _covariate(profile: Profile) -> tuple[str, tuple[str, ...]]:
    if profile.covariate is None:
        return "", ("All participants",)
    return profile.covariate.title, profile.covariate.levels


def _series(curves: Curves) -> dict[str, Floats]:
    series = {
        "Average ḡ": curves.average,
        "Target": curves.target,
        "Neyman": curves.neyman,
        "Current g": curves.current,
    }
    return {label: values for label, values in series.items() if np.isfinite(values).any()}
