"""What the results page can be asked, in the trial's own words."""

from collections.abc import Mapping
from itertools import combinations

from gbar.inference.estimands import ESTIMATORS, Question
from gbar.inference.family import Unavailable
from gbar.inference.report import Estimate
from gbar.protocol import Protocol, parse
from gbar.protocol.comparisons import Comparison
from gbar.protocol.values import choose

About = Question | Estimate | Comparison | Unavailable


def comparison_name(protocol: Protocol, about: About) -> str:
    return about.contrast or " against ".join(_sides(protocol, about))


def estimand_name(protocol: Protocol, about: Question | Estimate) -> str:
    first, second = _sides(protocol, about)
    kind = protocol.outcomes[about.outcome].kind
    name = kind.default_estimand if about.estimand == "default" else about.estimand
    title, scale, compares = kind.estimands[name]
    if name.startswith("regime"):
        return "Difference between two regimes" if compares else "Mean under a regime"
    if not compares:
        side = name.endswith("control")
        arm = (
            f"the {('plus', 'minus')[side]} side of {about.contrast}"
            if about.contrast
            else (first, second)[side]
        )
        return f"{'Mean' if kind.by_mean else title} under {arm}"
    sign = {"identity": "−", "log": "/", "logit": "over"}[scale]
    return f"{'Effect' if name == 'ate' else title}: {about.contrast or f'{first} {sign} {second}'}"


def choices(protocol: Protocol, outcome: str | None) -> dict[str, dict[str, str]]:
    """For each field of the form that applies to this trial, its values and their names."""
    plan, kind, fields, optional = protocol.analysis, protocol.outcomes[outcome].kind, {}, {}
    has_regimes = kind.by_mean and (plan.policies or protocol.later_stages)
    estimands = [name for name in kind.estimands if has_regimes or not name.startswith("regime")]
    if plan.subgroups:
        optional["subgroup"] = {"": "All participants"} | {g.name: g.name for g in plan.subgroups}
    if has_regimes:
        regimes = {policy.name: policy.name for policy in plan.policies}
        regimes |= {",".join(arms): " then ".join(arms) for arms in protocol.fixed_regimes}
        optional |= {"regime": regimes, "versus": regimes}
    names = {e: estimand_name(protocol, Question(estimand=e, outcome=outcome)) for e in estimands}
    if not protocol.is_one_pair:
        found = _comparisons(protocol).items()
        fields["comparison"] = {key: comparison_name(protocol, one) for key, one in found}
        sides = {"treatment": " of the first", "control": " of the second"}
        for name in (name for name in names if not name.startswith("regime")):
            names[name] = kind.estimands[name].title + sides.get(name.rpartition("_")[2], "")
    return fields | {"estimand": names, "estimator": dict(ESTIMATORS), **optional}


def question_in(protocol: Protocol, asked: Mapping[str, str]) -> Question:
    """The form always sends its comparison and its regimes, but each estimand takes only some."""
    unused = {"regime_mean": {"versus"}, "regime_contrast": set()}.get(
        asked.get("estimand", ""), {"regime", "versus"}
    )
    fields = {name: value for name, value in asked.items() if name not in {*unused, "comparison"}}
    if not protocol.is_one_pair and "regime" in unused and not fields.keys() & {"arm", "contrast"}:
        known = _comparisons(protocol)
        one = known[choose("comparison", asked.get("comparison", next(iter(known))), list(known))]
        names = {"arm": one.arm, "versus": one.versus, "contrast": one.contrast}
        fields |= {name: value for name, value in names.items() if value is not None}
    return parse(Question, fields).resolved(protocol)


def _comparisons(protocol: Protocol) -> dict[str, Comparison]:
    """The protocol's, and then every other pair. A key holds while arms open and close."""
    pairs = [protocol.pair(arm, versus) for versus, arm in combinations(protocol.arms, 2)]
    return {
        f"contrast {one.contrast}" if one.contrast else "-".join(map(str, one.arms[::-1])): one
        for one in (*protocol.comparisons, *pairs)
    }


def _sides(protocol: Protocol, about: About) -> tuple[str, str]:
    control, treatment = (" then ".join(s.arms[arm] for s in protocol.stages) for arm in (0, 1))
    if about.arm is None or protocol.later_stages:
        return treatment, control
    return about.arm, about.versus or control
