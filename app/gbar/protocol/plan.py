"""The analysis plan: the outcome model, contrasts, subgroups, policies, aim and looks."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gbar.errors import shown
from gbar.protocol.aim import Aim, Target
from gbar.protocol.design import MAX_ARMS
from gbar.protocol.values import Label, Value, require_distinct
from gbar.protocol.variables import Outcome

MAX_LOOKS = 20
_LEAST_GAP = 0.00099  # between an aim's looks; nearer ones are too fine for the integration
_ROUNDED = 0.985  # how much of one side of a contrast the other must be

OutcomeModelName = Literal["spline", "glm", "super_learner"]
Spending = Literal["obrien_fleming", "pocock"]


class Condition(Value):
    """A test of one covariate. It is false where the covariate is absent."""

    covariate: Label
    levels: tuple[Label, ...] = Field((), description="For a category: the levels that pass")
    at_least: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _tests_one_thing(self) -> Self:
        if bool(self.levels) == (self.at_least is not None or self.below is not None):
            raise ValueError("give levels for a category, or at_least or below for a number")
        return self


class Subgroup(Value):
    name: Label
    where: tuple[Condition, ...] = Field(min_length=1, max_length=20)


class Case(Value):
    """At `stage`, units that meet every condition get `arm`, or the second arm by chance."""

    stage: int = Field(1, ge=1)
    where: tuple[Condition, ...] = Field((), max_length=20)
    arm: Label | None = None
    probability: float | None = Field(None, ge=0, le=1)

    @model_validator(mode="after")
    def _gives_one_thing(self) -> Self:
        if (self.arm is None) == (self.probability is None):
            raise ValueError("give either arm or probability")
        return self


class Policy(Value):
    """A treatment rule, stochastic policy or dynamic regime (g*). The first matching case wins."""

    name: Label
    cases: tuple[Case, ...] = Field(min_length=1, max_length=100)


class Contrast(Value):
    """A weighted sum of the arms' means, such as a factor's main effect or a trend over doses."""

    name: Label
    weights: dict[Label, Annotated[float, Field(ge=-1e6, le=1e6)]] = Field(
        max_length=MAX_ARMS, description="By arm, summing to 0. An arm that is left out has none"
    )

    @model_validator(mode="after")
    def _weights_cancel(self) -> Self:
        require_distinct(self.weights, "a contrast's arms")
        added, subtracted = self._sides
        if min(added, subtracted) <= _ROUNDED * max(added, subtracted, 1e-6):
            raise ValueError(
                f"the weights of {shown(self.name)} must sum to 0, with some above 0 and some "
                f"below; they sum to {added - subtracted:g}"
            )
        return self

    @property
    def _sides(self) -> tuple[float, float]:
        weights = self.weights.values()
        return sum(w for w in weights if w > 0), -sum(w for w in weights if w < 0)

    @property
    def balanced(self) -> list[float]:
        """The weights, with thirds that were written as 0.33 made to cancel."""
        added, subtracted = self._sides
        whole = max(added, subtracted, key=lambda side: -abs(side - round(side)))
        return [w * whole / (added if w > 0 else subtracted) for w in self.weights.values()]


class Looks(Value):
    fractions: tuple[float, ...] = Field(
        min_length=1, max_length=MAX_LOOKS, description="Shares of the whole, ending at 1"
    )
    spending: Spending = "obrien_fleming"
    # Where these and the aim are unused they are left out, so an older protocol keeps its digest.
    by: Literal["size", "information"] = Field(
        "size",
        exclude_if=lambda by: by == "size",
        description="The whole is planned_size, or the information that the aim needs",
    )
    futility: Spending | None = Field(
        None, exclude_if=lambda kind: kind is None, description="Spends beta, and does not bind"
    )

    @model_validator(mode="after")
    def _fractions_rise_to_one(self) -> Self:
        if self.fractions[-1] != 1 or any(a >= b for a, b in pairwise((0, *self.fractions))):
            raise ValueError(f"fractions must rise from above 0 to 1; got {list(self.fractions)}")
        return self


class AnalysisPlan(Value):
    outcome_model: OutcomeModelName = "spline"
    adjust_for: tuple[Label, ...] | None = Field(
        None, description="The outcome model's covariates, and `site`; all by default"
    )
    time_term: bool = Field(True, description="Adjust for drift in the outcome over the trial")
    alpha: float = Field(0.05, ge=1e-6, le=0.5)
    exclude_randomized_in_error: bool = False
    contrasts: tuple[Contrast, ...] = Field(
        (),
        max_length=20,
        description="The family to test, in place of each arm against the control",
    )
    subgroups: tuple[Subgroup, ...] = Field((), max_length=50)
    policies: tuple[Policy, ...] = Field((), max_length=50)
    looks: Looks | None = None
    aim: Aim | None = Field(None, exclude_if=lambda aim: aim is None)

    @property
    def schedule(self) -> Looks | None:
        """An aim with no looks has one analysis, when its information is in."""
        return self.looks or (Looks(fractions=(1,), by="information") if self.aim else None)

    @property
    def by_information(self) -> bool:
        return self.schedule is not None and self.schedule.by == "information"

    def target(self, outcome: Outcome) -> Target | None:
        """The aim as it is tested. Refuses one that does not suit the outcome."""
        return self.aim.target(outcome.type, outcome.higher_is_better) if self.aim else None

    @model_validator(mode="after")
    def _aim_suits_the_looks(self) -> Self:
        looks = self.looks
        if self.aim is None and looks and (looks.by == "information" or looks.futility):
            what = "looks by information" if looks.by == "information" else "futility boundaries"
            raise ValueError(
                f'{what} need an aim, such as "aim": {{"difference": 0.3, "power": 0.9}}'
            )
        if self.aim and looks and any(b - a < _LEAST_GAP for a, b in pairwise(looks.fractions)):
            raise ValueError("looks.fractions: with an aim, they must be at least 0.001 apart")
        if self.aim and self.aim.power <= self.alpha:
            raise ValueError(
                f"aim.power: got {self.aim.power:g}; allowed: more than alpha ({self.alpha:g}), "
                "which a trial has with no effect at all"
            )
        return self

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        require_distinct((contrast.name for contrast in self.contrasts), "contrast names")
        require_distinct((subgroup.name for subgroup in self.subgroups), "subgroup names")
        require_distinct((policy.name for policy in self.policies), "policy names")
        return self
