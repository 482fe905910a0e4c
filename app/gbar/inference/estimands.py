"""What can be estimated, and how a question about a protocol becomes arrays."""

from dataclasses import dataclass, replace
from typing import Literal, Self, cast, get_args

import numpy as np
from pydantic import Field

from gbar.arrays import Flags, Floats
from gbar.errors import InvalidInput, NotEstimable, shown
from gbar.inference.initial import InitialFit
from gbar.inference.intervals import UNBOUNDED, Inference
from gbar.inference.kinds import METHODS
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted, contrast, regime_mean
from gbar.protocol import Protocol, Value
from gbar.protocol.comparisons import Comparison
from gbar.protocol.kinds import KINDS, QUANTITIES
from gbar.protocol.kinds import EstimandName as EstimandName
from gbar.protocol.rules import fixed_regime, meets, policy_probabilities
from gbar.protocol.values import choose, folded, listed

EstimatorName = Literal["adl_tmle", "ad_tmle", "adl_aipw", "ad_aipw"]
AskedEstimand = EstimandName | Literal["default"]
ESTIMATORS = {name: name.upper().replace("_", "-") for name in get_args(EstimatorName)}
RATIOS = tuple(name for name, one in QUANTITIES.items() if one.scale == "log")
MEANS = tuple(name for name, one in QUANTITIES.items() if not one.compares)


class Question(Value):
    """What to estimate, by name."""

    estimator: EstimatorName = "adl_tmle"
    estimand: AskedEstimand = Field("default", description="The default is the outcome's own")
    alpha: float | None = Field(None, ge=1e-6, le=0.5, description="The protocol's by default")
    subgroup: str | None = Field(None, description="A subgroup named in the protocol")
    regime: str | None = Field(
        None, description="A policy named in the protocol, or one arm a stage, with commas"
    )
    versus: str | None = Field(
        None, description="The arm to compare with, or the regime that `regime_contrast` subtracts"
    )
    arm: str | None = Field(None, description="Compared with the control. The second by default")
    contrast: str | None = Field(None, description="A contrast of the protocol, in place of `arm`")
    outcome: str | None = Field(None, description="A secondary outcome's name")

    @property
    def uses_average_design(self) -> bool:
        return self.estimator.startswith("adl")

    @property
    def targeted(self) -> bool:
        return self.estimator.endswith("tmle")

    def resolved(self, protocol: Protocol) -> Self:
        """With its outcome as the protocol spells it, and an estimand that this outcome has."""
        outcome = protocol.outcome_name(self.outcome)
        kind = protocol.outcomes[outcome].kind
        name = kind.default_estimand if self.estimand == "default" else self.estimand
        if name not in kind.estimands:
            kinds = " or ".join(other.name for other in KINDS.values() if name in other.estimands)
            raise InvalidInput(
                f"estimand: got {name!r}, which needs a {kinds} outcome; allowed: "
                f"{listed(kind.estimands)}"
            )
        return self.model_copy(update={"outcome": outcome, "estimand": name})

    def comparison(self, protocol: Protocol) -> Comparison:
        """The arms that it is about. A question about regimes has none of its own."""
        control, second = protocol.arms[:2]
        if self.estimand.startswith("regime"):
            for field in ("arm", "contrast"):
                if getattr(self, field) is not None:
                    raise InvalidInput(
                        f"{field}: does not apply when estimand is {self.estimand!r}"
                    )
            return protocol.pair(second, control)
        if self.contrast is None:
            if self.arm is None and self.versus is not None:
                raise InvalidInput(
                    f"versus: does not apply when estimand is {self.estimand!r}, without `arm`"
                )
            arm, versus = self.arm, self.versus
            return protocol.pair(
                second if arm is None else arm, control if versus is None else versus
            )
        if self.arm is not None or self.versus is not None:
            raise InvalidInput("contrast: names its own arms, so leave out `arm` and `versus`")
        by_name = {contrast.name: contrast for contrast in protocol.analysis.contrasts}
        return protocol.contrast(by_name[choose("contrast", self.contrast, list(by_name))])

    def named(self, protocol: Protocol) -> Self:
        """With its arms spelt out as the protocol has them, unless two arms leave no doubt."""
        asked, comparison = self.resolved(protocol), self.comparison(protocol)
        is_plain = len(protocol.arms) == 2 and self.arm is None and self.contrast is None
        return asked if is_plain or self.estimand.startswith("regime") else asked._about(comparison)

    def family(self, protocol: Protocol) -> list[Self]:
        """This question, asked of each of the protocol's comparisons."""
        asked = self.resolved(protocol)
        estimands = protocol.outcomes[asked.outcome].kind.estimands
        allowed = [name for name in estimands if name not in (*MEANS, "regime_contrast")]
        if asked.estimand not in allowed:
            raise InvalidInput(f"estimand: got {asked.estimand!r}; allowed: {listed(allowed)}")
        return [asked._about(comparison) for comparison in protocol.comparisons]

    def _about(self, comparison: Comparison) -> Self:
        names = {name: getattr(comparison, name) for name in ("arm", "versus", "contrast")}
        return self.model_copy(update=names)


@dataclass(frozen=True)
class Estimand:
    name: EstimandName = "ate"
    weights: tuple[float, ...] = (-1.0, 1.0)  # by arm: what is compared, unless regimes are
    members: Flags | None = None  # the subgroup
    regime: Floats | None = None  # units × stages × arms
    versus: Floats | None = None
    outcome: str | None = None

    @classmethod
    def of(cls, protocol: Protocol, question: Question, covariates: Floats) -> Self:
        question = question.resolved(protocol)
        name = cast(EstimandName, question.estimand)
        needs = {"regime": name.startswith("regime")}
        if name.startswith("regime"):
            needs["versus"] = name == "regime_contrast"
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
        return cls(
            name,
            question.comparison(protocol).weights,
            members,
            **regimes,
            outcome=question.outcome,
        )

    @property
    def arms(self) -> list[int]:
        """Those that must have outcomes, and must have been open to a unit for it to count."""
        if self.regime is None or len(self.weights) == 2:
            return np.flatnonzero(self.weights).tolist()
        used = self.regime[:, 0] + (0 if self.versus is None else self.versus[:, 0])
        return np.flatnonzero(used.any(axis=0)).tolist()

    @property
    def policies(self) -> tuple[Floats, Floats]:
        """The two whose means are compared. Each side of a contrast is a mix of its arms."""
        first, second = (np.maximum(sign * np.array(self.weights), 0) for sign in (1, -1))
        return (
            first / first.sum() if self.regime is None else self.regime,
            second / second.sum() if self.versus is None else self.versus,
        )

    @property
    def by_arm(self) -> Floats:
        """The `weights`, or those of the one side whose mean or survival is asked for."""
        is_mean = self.name in MEANS
        return self.policies[self.name.endswith("control")] if is_mean else np.array(self.weights)

    def infer(self, sample: Sample, fitted: Fitted) -> Inference:
        if self.name in RATIOS:
            return Inference.of(fitted, is_ratio=True)
        if QUANTITIES[self.name].scale == "logit":
            return replace(Inference.of(fitted), is_logit=True)
        return Inference.of(fitted, limits=sample.limits if self.name in MEANS else UNBOUNDED)

    def subset(self, keep: Flags) -> Self:
        by_unit = {name: getattr(self, name) for name in ("members", "regime", "versus")}
        return replace(self, **{name: v[keep] for name, v in by_unit.items() if v is not None})

    def estimate(
        self, sample: Sample, design: Floats, initial: InitialFit, targeted: bool = True
    ) -> Fitted:
        """The result is on the estimand's scale, which is the log for a ratio."""
        if sample.outcome != self.outcome:
            raise InvalidInput(f"outcome: got {shown(self.outcome)}, but the data are of another")
        sample, initial = initial.with_room(sample), initial.under(sample, design)
        if (keep := self.members) is not None:
            within, whole = sample.subset(keep), replace(self.subset(keep), members=None)
            within.require_outcomes(self.arms, " in this subgroup")
            return whole.estimate(within, design[keep], initial.subset(keep), targeted)
        if not sample.kind.by_mean:
            method, weights = METHODS[sample.kind.name], self.by_arm
            method.require(sample, np.flatnonzero(weights).tolist())
            return method.estimate(sample, design, initial, targeted, self.name, weights)
        if self.name == "ate" and len(sample.widths) == 1:
            return contrast(sample, design, initial, targeted, np.array(self.weights))

        def mean(policy: Floats) -> Fitted:
            policy = np.broadcast_to(policy, design.shape)
            if self.name not in ("ate", "regime_contrast"):
                _require_spread(sample, policy)
            return regime_mean(sample, design, initial, targeted, policy)

        if self.name in MEANS:
            return mean(self.policies[self.name == "mean_control"])
        first, second = (_on_scale(self.name, mean(policy)) for policy in self.policies)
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
    chance = np.take_along_axis(policy, np.maximum(sample.arms, 0)[:, :, None], axis=2)[:, :, 0]
    departs = (sample.arms >= 0) & (chance == 0)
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
