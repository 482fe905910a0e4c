"""What can be estimated, and how a question about a protocol becomes arrays."""

from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
from pydantic import Field

from gbar.arrays import Flags, Floats
from gbar.errors import InvalidInput, NotEstimable, shown
from gbar.inference.initial import InitialFit
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted, average_effect, regime_mean
from gbar.protocol import Protocol, Value
from gbar.protocol.rules import fixed_regime, meets, policy_probabilities
from gbar.protocol.values import choose, folded, listed

EstimatorName = Literal["adl_tmle", "ad_tmle", "adl_aipw", "ad_aipw"]
EstimandName = Literal[
    "ate",
    "mean_control",
    "mean_treatment",
    "risk_ratio",
    "odds_ratio",
    "regime_mean",
    "regime_contrast",
]
ESTIMATORS = {name: name.upper().replace("_", "-") for name in get_args(EstimatorName)}
RATIOS = ("risk_ratio", "odds_ratio")


class Question(Value):
    """What to estimate, by name."""

    estimator: EstimatorName = "adl_tmle"
    estimand: EstimandName = "ate"
    alpha: float | None = Field(None, ge=1e-6, le=0.5, description="The protocol's by default")
    subgroup: str | None = Field(None, description="A subgroup named in the protocol")
    regime: str | None = Field(
        None, description="A policy named in the protocol, or one arm a stage, with commas"
    )
    versus: str | None = Field(None, description="The regime that `regime_contrast` subtracts")

    @property
    def uses_average_design(self) -> bool:
        return self.estimator.startswith("adl")

    @property
    def targeted(self) -> bool:
        return self.estimator.endswith("tmle")


@dataclass(frozen=True)
class Estimand:
    name: EstimandName = "ate"
    members: Flags | None = None  # the subgroup
    regime: Floats | None = None  # units × stages: the chance of the second arm
    versus: Floats | None = None

    @classmethod
    def of(cls, protocol: Protocol, question: Question, covariates: Floats) -> Self:
        name = question.estimand
        if name == "odds_ratio" and not protocol.outcome.binary:
            raise InvalidInput("estimand: got 'odds_ratio', which needs a binary outcome")
        needs = {"regime": name.startswith("regime"), "versus": name == "regime_contrast"}
        regimes = {}
        for field, needed in needs.items():
            text = getattr(question, field)
            if needed != (text is not None):
                state = "is required" if needed else "does not apply"
                raise InvalidInput(f"{field}: {state} when estimand is {name!r}")
            regimes[field] = None if text is None else _regime(protocol, field, text, covariates)
        members = None
        if question.subgroup is not None:
            subgroups = {group.name: group.where for group in protocol.analysis.subgroups}
            where = subgroups[choose("subgroup", question.subgroup, list(subgroups))]
            members = meets(protocol, where, covariates)
        return cls(name, members, **regimes)

    def estimate(
        self, sample: Sample, design: Floats, initial: InitialFit, targeted: bool = True
    ) -> Fitted:
        """For a ratio, the result is on the log scale."""
        if self.members is not None:
            keep = self.members
            within = sample.subset(keep)
            within.require_outcomes(" in this subgroup")
            regime, versus = (p if p is None else p[keep] for p in (self.regime, self.versus))
            whole = replace(self, members=None, regime=regime, versus=versus)
            return whole.estimate(within, design[keep], initial.subset(keep), targeted)
        if self.name == "ate" and len(sample.widths) == 1:
            return average_effect(sample, design, initial, targeted)

        def mean(policy: Floats | None, arm: int) -> Fitted:
            if policy is None:
                policy = np.full(sample.arms.shape, float(arm))
            if self.name not in ("ate", "regime_contrast"):
                _require_spread(sample, policy)
            return regime_mean(sample, design, initial, targeted, policy)

        if self.name == "mean_control":
            return mean(None, 0)
        if self.name in ("mean_treatment", "regime_mean"):
            return mean(self.regime, 1)
        first, second = (
            _on_scale(self.name, m) for m in (mean(self.regime, 1), mean(self.versus, 0))
        )
        return Fitted(
            first.value - second.value,
            first.influence - second.influence,
            first.score - second.score,
        )


def _regime(protocol: Protocol, field: str, text: str, covariates: Floats) -> Floats:
    policies = protocol.analysis.policies
    for policy in policies:
        if folded(policy.name) == folded(text):
            return policy_probabilities(protocol, policy, covariates)
    # An arm's own name may hold a comma, so try each whole regime rather than split the text.
    regimes = protocol.fixed_regimes
    for arms in regimes:
        if _parts(",".join(arms)) == _parts(text):
            return policy_probabilities(protocol, fixed_regime(arms), covariates)
    allowed = [policy.name for policy in policies] + [",".join(arms) for arms in regimes]
    raise InvalidInput(f"{field}: got {shown(text)}; allowed: {listed(allowed)}")


def _parts(text: str) -> list[str]:
    return [folded(part) for part in text.split(",")]


def _require_spread(sample: Sample, policy: Floats) -> None:
    """A mean of identical outcomes would come with an interval of no width."""
    departs = (sample.arms >= 0) & (np.abs(sample.arms - policy) == 1)
    outcomes = sample.outcomes[sample.observed & ~departs.any(axis=1)]
    if len(outcomes) < 2 or np.ptp(outcomes) == 0:
        raise NotEstimable(
            f"The {len(outcomes)} outcomes under one arm or regime are all the same, so its mean "
            "has no usable interval yet. The difference between the arms (`ate`) may have one."
        )


def _on_scale(name: EstimandName, mean: Fitted) -> Fitted:
    """The delta method, for the scale on which two means are subtracted."""
    if name not in RATIOS:
        return mean
    rest = 1 - mean.value if name == "odds_ratio" else 1.0
    if mean.value <= 0 or rest <= 0:
        raise NotEstimable(f"A ratio cannot be formed: one arm's mean is {mean.value:.4g}.")
    slope = 1 / (mean.value * rest)
    return Fitted(float(np.log(mean.value / rest)), slope * mean.influence, slope * mean.score)
