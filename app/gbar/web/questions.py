"""What the results page can be asked, in the trial's own words."""

from gbar.inference.estimands import ESTIMATORS
from gbar.protocol import Protocol


def estimand_name(protocol: Protocol, estimand: str) -> str:
    control, treatment = (" then ".join(s.arms[arm] for s in protocol.stages) for arm in (0, 1))
    ratio = "Risk ratio" if protocol.outcome.binary else "Ratio of means"
    return {
        "ate": f"Effect: {treatment} − {control}",
        "mean_control": f"Mean under {control}",
        "mean_treatment": f"Mean under {treatment}",
        "risk_ratio": f"{ratio}: {treatment} / {control}",
        "odds_ratio": f"Odds ratio: {treatment} / {control}",
        "regime_mean": "Mean under a regime",
        "regime_contrast": "Difference between two regimes",
    }[estimand]


def choices(protocol: Protocol) -> dict[str, dict[str, str]]:
    """For each field of a question that applies to this trial, its values and their names."""
    plan = protocol.analysis
    estimands = ["ate", "mean_control", "mean_treatment", "risk_ratio"]
    estimands += ["odds_ratio"] * protocol.outcome.binary
    optional = {}
    if plan.subgroups:
        optional["subgroup"] = {"": "All units"} | {g.name: g.name for g in plan.subgroups}
    if plan.policies or protocol.later_stages:
        estimands += ["regime_mean", "regime_contrast"]
        regimes = {policy.name: policy.name for policy in plan.policies}
        regimes |= {",".join(arms): " then ".join(arms) for arms in protocol.fixed_regimes}
        optional |= {"regime": regimes, "versus": regimes}
    names = {estimand: estimand_name(protocol, estimand) for estimand in estimands}
    return {"estimand": names, "estimator": ESTIMATORS, **optional}


def relevant(asked: dict[str, str]) -> dict[str, str]:
    """The form always sends its regimes, but only some estimands take them."""
    unused = {"regime_mean": {"versus"}, "regime_contrast": set()}.get(
        asked.get("estimand", ""), {"regime", "versus"}
    )
    return {name: value for name, value in asked.items() if name not in unused}
