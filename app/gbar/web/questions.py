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
    if about.contrast:
        first, second = (f"the {sign} side of {about.contrast}" for sign in ("plus", "minus"))
    ratios = protocol.outcome.kind.ratios.items()
    return {
        "ate": f"Effect: {about.contrast or f'{first} − {second}'}",
        "mean_control": f"Mean under {second}",
        "mean_treatment": f"Mean under {first}",
        **{name: f"{text}: {about.contrast or f'{first} / {second}'}" for name, text in ratios},
        "regime_mean": "Mean under a regime",
        "regime_contrast": "Difference between two regimes",
    }[about.estimand]


def measure_name(protocol: Protocol, estimand: str) -> str:
    """What a comparison gives, whichever arms it is of."""
    kind = protocol.outcome.kind
    return kind.ratios.get(estimand, f"Difference in {kind.measure}")


def choices(protocol: Protocol) -> dict[str, dict[str, str]]:
    """For each field of the form that applies to this trial, its values and their names."""
    plan, fields = protocol.analysis, {}
    estimands = ["ate", "mean_control", "mean_treatment", *protocol.outcome.kind.ratios]
    optional = {}
    if plan.subgroups:
        optional["subgroup"] = {"": "All units"} | {g.name: g.name for g in plan.subgroups}
    if plan.policies or protocol.later_stages:
        estimands += ["regime_mean", "regime_contrast"]
        regimes = {policy.name: policy.name for policy in plan.policies}
        regimes |= {",".join(arms): " then ".join(arms) for arms in protocol.fixed_regimes}
        optional |= {"regime": regimes, "versus": regimes}
    names = {e: estimand_name(protocol, Question(estimand=e)) for e in estimands}
    if not protocol.is_one_pair:
        found = _comparisons(protocol).items()
        fields["comparison"] = {key: comparison_name(protocol, one) for key, one in found}
        names |= {e: measure_name(protocol, e) for e in ("ate", *protocol.outcome.kind.ratios)}
        names |= {"mean_treatment": "Mean of the first", "mean_control": "Mean of the second"}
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
    return parse(Question, fields)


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
