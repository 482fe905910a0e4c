"""What a planner assumes about each type of outcome, and the variance that follows from it."""

import math
from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.optimize import brentq
from scipy.special import expit, gammainc, logit

from gbar.arrays import Floats
from gbar.errors import InvalidInput
from gbar.protocol import Label, Value
from gbar.protocol.aim import Target
from gbar.protocol.kinds.time_to_event import MAX_DAYS

Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
Risk = Annotated[float, Field(ge=1e-6, le=1 - 1e-6)]
Shares = Annotated[tuple[Positive, ...], Field(min_length=2, max_length=100)]
Loads = tuple[float, float]
"""What the control's variance and the treatment's are multiplied by: 1/share, for two arms."""

_FARTHEST_SHIFT = 14.0  # on the log or the logit


class Assumed(Value):
    """The control arm, and the treatment's too unless the aim is to imply it."""

    type: str
    usual_estimand: ClassVar[str] = "ate"
    method: ClassVar[str]

    @abstractmethod
    def compare(self, estimand: str, treated: Any, loads: Loads) -> tuple[float, float]:
        """The estimand on the scale of its test, and n times its variance."""

    @abstractmethod
    def shifted(self, shift: float) -> Any:
        """An arm that differs from the control by this much, on the outcome's natural scale."""

    @abstractmethod
    def describe(self, treated: Any) -> str: ...

    @property
    def given(self) -> Any:
        """The treatment arm, if it was stated."""
        return getattr(self, "treatment", None)

    @property
    def protocol_fields(self) -> dict[str, Any]:
        return {"type": self.type}

    def treated(self, target: Target) -> Any:
        def excess(shift: float) -> float:
            return self.compare(target.estimand, self.shifted(shift), (2, 2))[0] - target.hoped

        if self.given is not None:
            return self.given
        if excess(-_FARTHEST_SHIFT) * excess(_FARTHEST_SHIFT) > 0:
            raise InvalidInput("No treatment arm can be as far from this control as the aim asks.")
        return self.shifted(brentq(excess, -_FARTHEST_SHIFT, _FARTHEST_SHIFT, xtol=1e-13))

    def variances(self, target: Target, loads: Loads) -> tuple[float, float]:
        """n·Var as the classical test has it under the null, and as it is at the aim."""
        variance = self.compare(target.estimand, self.treated(target), loads)[1]
        return variance, variance

    def event_chance(self, treated: Any, control_share: float) -> float | None:
        return None


class _OneNumber(Assumed):
    """An arm is one number, and each estimand is a difference in some measure of it."""

    control: float

    @abstractmethod
    def measure(self, estimand: str, arm: float) -> tuple[float, float]:
        """Its value in this arm, and its variance from one unit."""

    def compare(self, estimand: str, treated: float, loads: Loads) -> tuple[float, float]:
        (a, first), (b, second) = (self.measure(estimand, x) for x in (self.control, treated))
        return b - a, loads[0] * first + loads[1] * second

    def shifted(self, shift: float) -> float:
        return self.control * math.exp(shift)


class Means(_OneNumber):
    type: Literal["continuous"] = "continuous"
    control: Positive = Field(0, description="The control's mean, which only a ratio needs")
    sd: Positive
    method = "the normal approximation for means"

    def measure(self, estimand: str, arm: float) -> tuple[float, float]:
        return (arm, self.sd**2) if estimand == "ate" else (math.log(arm), (self.sd / arm) ** 2)

    def treated(self, target: Target) -> float:
        if target.is_ratio and not self.control:
            raise InvalidInput("A ratio of means needs the control's mean (--control-mean).")
        return super().treated(target) if target.is_ratio else self.control + target.hoped

    def describe(self, treated: float) -> str:
        mean = f" and a mean of {self.control:g} under control" if self.control else ""
        return f"a standard deviation of {self.sd:g}{mean}"


class Risks(_OneNumber):
    type: Literal["binary"] = "binary"
    control: Risk
    treatment: Risk | None = None
    method = "the normal approximation for risks, with Farrington and Manning's null variance"

    def measure(self, estimand: str, arm: float) -> tuple[float, float]:
        if estimand == "odds_ratio":
            return float(logit(arm)), 1 / (arm * (1 - arm))
        return (arm, arm * (1 - arm)) if estimand == "ate" else (math.log(arm), (1 - arm) / arm)

    def shifted(self, shift: float) -> float:
        return float(expit(logit(self.control) + shift))

    def variances(self, target: Target, loads: Loads) -> tuple[float, float]:
        """The null's risks are the likeliest that differ by the margin."""
        name, null, truth = target.estimand, target.null, (self.control, self.treated(target))
        inverse = {"ate": float, "risk_ratio": math.exp, "odds_ratio": expit}[name]

        def risks(measure: float) -> list[float]:
            return [
                min(max(float(inverse(m)), 1e-12), 1 - 1e-12) for m in (measure, measure + null)
            ]

        def variances(measure: float) -> Floats:
            return np.array([self.measure(name, risk)[1] for risk in risks(measure)])

        def score(measure: float) -> float:
            at = np.array(risks(measure))
            return float(np.sum((truth - at) / loads / np.sqrt(at * (1 - at) * variances(measure))))

        ends = self.measure(name, truth[0])[0], self.measure(name, truth[1])[0] - null
        under_null = variances(brentq(score, *ends, xtol=1e-13)) @ loads
        return float(under_null), self.compare(name, truth[1], loads)[1]

    def describe(self, treated: float) -> str:
        first, second = (f"{100 * risk:.3g}%" for risk in (self.control, treated))
        return f"a risk of {first} under control and {second} under treatment"


class Hazards(_OneNumber):
    type: Literal["time_to_event"] = "time_to_event"
    control: Positive = Field(description="Events a day")
    treatment: Positive | None = None
    follow_up: float = Field(ge=1, le=MAX_DAYS, description="Days, for every unit")
    usual_estimand = "hazard_ratio"
    method = "the normal approximation under constant hazards (Schoenfeld's, for a hazard ratio)"

    def measure(self, estimand: str, arm: float) -> tuple[float, float]:
        dose = arm * self.follow_up
        risk = -math.expm1(-dose)
        if estimand == "survival_difference":
            return 1 - risk, risk * (1 - risk)
        if estimand == "rmst_difference":
            return risk / arm, float(2 * gammainc(2, dose) - risk**2) / arm**2
        return math.log(arm), 1 / risk

    def compare(self, estimand: str, treated: float, loads: Loads) -> tuple[float, float]:
        effect, variance = super().compare(estimand, treated, loads)
        if estimand == "hazard_ratio":
            variance = sum(loads) / self.event_chance(treated, loads[1] / sum(loads))
        return effect, variance

    def event_chance(self, treated: float, control_share: float) -> float:
        first, second = (-math.expm1(-arm * self.follow_up) for arm in (self.control, treated))
        return control_share * first + (1 - control_share) * second

    @property
    def protocol_fields(self) -> dict[str, Any]:
        return {"type": self.type, "horizon_days": self.follow_up}

    def describe(self, treated: float) -> str:
        first, second = (f"{math.log(2) / arm:,.0f}" for arm in (self.control, treated))
        return (
            f"a median of {first} days to the event under control and {second} under treatment, "
            f"with everyone followed for {self.follow_up:,g} days"
        )


class Rates(_OneNumber):
    type: Literal["count"] = "count"
    control: Positive = Field(description="Events in one unit of exposure")
    treatment: Positive | None = None
    exposure: Positive = 1
    dispersion: float = Field(0, ge=0, le=1e6, description="k in mean + k·mean². 0 is Poisson")
    usual_estimand = "rate_ratio"
    method = "the normal approximation for negative binomial counts"

    def measure(self, estimand: str, arm: float) -> tuple[float, float]:
        relative = 1 / (arm * self.exposure) + self.dispersion
        return (math.log(arm), relative) if estimand == "rate_ratio" else (arm, relative * arm**2)

    def describe(self, treated: float) -> str:
        return (
            f"a rate of {self.control:.4g} under control and {treated:.4g} under treatment, an "
            f"exposure of {self.exposure:g} each, and a dispersion of {self.dispersion:g}"
        )


class Distributions(Assumed):
    type: Literal["ordinal"] = "ordinal"
    control: Shares = Field(description="Each level's share, the worst first")
    treatment: Shares | None = None
    odds_ratio: float | None = Field(None, ge=1e-3, le=1e3, description="In place of `treatment`")
    levels: tuple[Label, ...] = ()
    usual_estimand = "win_probability"
    method = "the normal approximation for ordered levels"

    @model_validator(mode="after")
    def _shares_are_whole(self) -> Self:
        if self.treatment and self.odds_ratio:
            raise ValueError("give the treatment's shares or an odds ratio, not both")
        for shares in filter(None, (self.control, self.treatment)):
            if min(abs(sum(shares) / whole - 1) for whole in (1, 100)) > 0.021:
                raise ValueError(f"shares must sum to 1, or to 100; they sum to {sum(shares):g}")
        if {len(x) for x in (self.treatment, self.levels) if x} - {len(self.control)}:
            raise ValueError(f"the control has {len(self.control)} levels, and the rest must too")
        return self

    @property
    def given(self) -> Any:
        return self.shifted(math.log(self.odds_ratio)) if self.odds_ratio else self.treatment

    def shifted(self, shift: float) -> Floats:
        below = np.cumsum(self.control)[:-1] / sum(self.control)
        return np.diff(expit(logit(below) - shift), prepend=0, append=1)

    def compare(self, estimand: str, treated: Any, loads: Loads) -> tuple[float, float]:
        arms = np.array([self.control, treated])
        arms /= arms.sum(axis=1, keepdims=True)
        if estimand == "odds_ratio":
            below = arms.cumsum(axis=1)[:, :-1]
            slopes = np.pad(1 / (below * (1 - below)) / below.shape[1], ((0, 0), (0, 1)))
            effect, scores = (
                np.mean(logit(below[0]) - logit(below[1])),
                slopes[:, ::-1].cumsum(1)[:, ::-1],
            )
        else:
            scores = (arms.cumsum(axis=1) - arms / 2)[::-1]  # by the other arm's distribution
            effect = arms[1] @ scores[1]
            effect = min(max(effect, 1e-12), 1 - 1e-12)
            effect, scores = logit(effect), scores / (effect * (1 - effect))
        scores = scores - (arms * scores).sum(axis=1, keepdims=True)
        return float(effect), float((arms * scores**2).sum(axis=1) @ loads)

    @property
    def protocol_fields(self) -> dict[str, Any]:
        numbered = [str(level + 1) for level in range(len(self.control))]
        return {"type": self.type, "levels": list(self.levels) or numbered}

    def describe(self, treated: Any) -> str:
        first, second = (
            ", ".join(f"{x / sum(arm):.0%}" for x in arm) for arm in (self.control, treated)
        )
        return f"shares by level of {first} under control and {second} under treatment"


AnyAssumed = Annotated[Means | Risks | Hazards | Rates | Distributions, Field(discriminator="type")]
