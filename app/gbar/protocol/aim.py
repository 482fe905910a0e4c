"""The effect that a trial is meant to show, and the scale on which it is tested."""

import math
from dataclasses import dataclass
from typing import Literal, Self, get_args

from pydantic import Field, field_validator, model_validator

from gbar.errors import InvalidInput
from gbar.protocol.kinds import KINDS, QUANTITIES, Kind
from gbar.protocol.values import LARGEST_NUMBER, Value, listed

MOST_POWER = 0.9999

Compared = Literal[
    "ate",
    "risk_ratio",
    "odds_ratio",
    "survival_difference",
    "rmst_difference",
    "hazard_ratio",
    "win_probability",
    "win_odds",
    "rate_difference",
    "rate_ratio",
]


def _compared(kind: Kind, by_ratio: bool) -> tuple[str, ...]:
    own = [name for name in kind.estimands if name in get_args(Compared)]
    return tuple(name for name in own if (name in kind.ratios) == by_ratio)


# By type of outcome, the default first.
DIFFERENCES = {name: _compared(kind, by_ratio=False) for name, kind in KINDS.items()}
RATIOS = {name: _compared(kind, by_ratio=True) for name, kind in KINDS.items()}


@dataclass(frozen=True)
class Target:
    """An aim on the scale of its test, which is the log for a ratio and the logit for a win."""

    estimand: str
    is_ratio: bool
    direction: int  # 1 if a higher estimate is better, and -1 if a lower one is
    null: float  # the value to be ruled out: no effect, or the margin
    hoped: float
    power: float

    @property
    def distance(self) -> float:
        return self.benefit(self.hoped)

    @property
    def sentence(self) -> str:
        side = "above" if self.direction > 0 else "below"
        return (
            f"{100 * self.power:g}% power to show that {self.estimand} is {side} "
            f"{self.reported(0):z.4g}, if it is truly {self.reported(self.distance):z.4g}"
        )

    def benefit(self, value: float) -> float:
        """How far a value is on the good side of the null."""
        return self.direction * (value - self.null)

    def reported(self, benefit: float) -> float:
        """The estimand's value, as users see it, at that distance from the null."""
        return off_scale(self.estimand, self.null + self.direction * benefit)


class Aim(Value):
    difference: float | None = Field(
        None,
        ge=-LARGEST_NUMBER,
        le=LARGEST_NUMBER,
        description="Treatment minus control. For a win probability, its distance from 0.5",
    )
    ratio: float | None = Field(
        None, ge=1e-6, le=1e6, description="In its place: treatment over control"
    )
    power: float = 0.9
    margin: float = Field(
        0,
        ge=0,
        le=LARGEST_NUMBER,
        description="Above 0, asks for non-inferiority: the loss, or the ratio, to be ruled out",
    )
    estimand: Compared | None = Field(
        None, description="The outcome's first difference or ratio by default"
    )

    @field_validator("power")
    @classmethod
    def _power_is_possible(cls, power: float) -> float:
        if not 0 < power <= MOST_POWER:
            raise ValueError(f"a power is a chance above 0 and at most {MOST_POWER}, such as 0.9")
        return power

    @model_validator(mode="after")
    def _has_one_effect(self) -> Self:
        if (self.difference is None) == (self.ratio is None):
            raise ValueError("give either difference or ratio")
        if not self.margin and (self.difference == 0 or self.ratio == 1):
            raise ValueError(
                "a difference of 0, or a ratio of 1, is no effect, which no trial can show. Give "
                "the effect that you hope for, or a margin for non-inferiority"
            )
        return self

    def target(self, outcome_type: str, higher_is_better: bool) -> Target:
        """Refuses an aim that does not suit the outcome, or points the wrong way for it."""
        field, given = ("ratio", self.ratio) if self.ratio else ("difference", self.difference or 0)
        allowed = (RATIOS if self.ratio else DIFFERENCES)[outcome_type]
        estimand = self.estimand or allowed[0]
        if estimand not in allowed:
            raise InvalidInput(
                f"analysis.aim.estimand: got {estimand!r}; allowed for a {field} in a "
                f"{outcome_type} outcome: {listed(allowed)}"
            )
        # A longer time to the event is a lower hazard.
        direction = 1 if higher_is_better != (estimand == "hazard_ratio") else -1
        better, worse = ("above", "below")[::direction]
        because = f"outcome.higher_is_better is {str(higher_is_better).lower()}"
        if self.ratio:
            hoped, null = math.log(given), math.log(self.margin or 1)
            if self.margin and direction * null >= 0:
                raise InvalidInput(
                    f"analysis.aim.margin: got {self.margin:g}; allowed: the ratio to be ruled "
                    f"out, which is {worse} 1, since {because}"
                )
            edge = self.margin or 1
        else:
            centre, edge = off_scale(estimand, 0), 0.0 - direction * self.margin
            most = 0.5 if centre else 1 if _is_chance(outcome_type, estimand) else math.inf
            if max(abs(given), self.margin) >= most:
                raise InvalidInput(
                    f"analysis.aim: this difference is between chances, so it and the margin must "
                    f"be less than {most:g} in size. Write 10 points as 0.1"
                )
            hoped, null = (on_scale(estimand, centre + value) for value in (given, edge))
        target = Target(estimand, bool(self.ratio), direction, null, hoped, self.power)
        if target.distance <= 1e-60:
            raise InvalidInput(
                f"analysis.aim.{field}: got {given:g}, which has the wrong sign or side for a "
                f"benefit; allowed: {better} {edge:g}, since {because}"
            )
        return target


def on_scale(estimand: str, value: float) -> float:
    """A value of the estimand, on the scale of its test."""
    scale = QUANTITIES[estimand].scale
    return value if scale == "identity" else math.log(value / (1 - value * (scale == "logit")))


def off_scale(estimand: str, value: float) -> float:
    if (scale := QUANTITIES[estimand].scale) == "identity":
        return value
    odds = math.exp(min(value, 700))
    return odds / (1 + odds * (scale == "logit"))


def _is_chance(outcome_type: str, estimand: str) -> bool:
    return outcome_type == "binary" or estimand == "survival_difference"
