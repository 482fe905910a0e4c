"""Covariates and the outcome: what the protocol declares, and the check of a unit's values."""

import math
from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from gbar.errors import InvalidInput, shown
from gbar.protocol.kinds import KINDS, Kind, KindName
from gbar.protocol.values import Label, Value, choose, is_blank, number, require_distinct

MAX_LEVELS = 100

Covariates = dict[str, float | str]
"""A unit's checked values by name. An absent optional covariate has no key."""


class _Ranged(Value):
    min: float | None = Field(None, description="The lowest value accepted")
    max: float | None = Field(None, description="The highest value accepted")

    @model_validator(mode="after")
    def _min_is_below_max(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g})")
        return self


class Covariate(_Ranged):
    name: Label
    type: Literal["number", "category"]
    levels: tuple[Label, ...] = Field((), max_length=MAX_LEVELS)
    required: bool = True

    @model_validator(mode="after")
    def _fields_suit_the_type(self) -> Self:
        if self.type == "number" and self.levels:
            raise ValueError(f"{shown(self.name)} is a number, so it takes no levels")
        if self.type == "category" and not self.levels:
            raise ValueError(f"{shown(self.name)} is a category, so it needs levels")
        if self.type == "category" and (self.min is not None or self.max is not None):
            raise ValueError(f"{shown(self.name)} is a category, so it takes no min or max")
        require_distinct(self.levels, "levels")
        return self

    def check(self, value: object) -> float | str:
        field = f"covariates.{self.name}"
        if self.levels:
            return choose(field, value, self.levels)
        return number(field, value, self.min, self.max)

    def encode(self, values: Mapping[str, float | str]) -> float:
        """The value as the statistics take it: a number, a level's position, or NaN if absent."""
        value = values.get(self.name, math.nan)
        return self.levels.index(value) if isinstance(value, str) else value

    def decode(self, code: float) -> float | str | None:
        if math.isnan(code):
            return None
        return self.levels[int(code)] if self.levels else float(code)


class Outcome(_Ranged):
    type: KindName
    follow_up_days: float | None = Field(
        None, ge=0, le=36_500, description="A unit is analysed once this window has closed"
    )
    higher_is_better: bool = Field(True, description="Which way the `benefit` design leans")

    @model_validator(mode="after")
    def _range_suits_the_kind(self) -> Self:
        low, high = self.kind.limits
        if low is not None and (self.min not in (None, low) or self.max not in (None, high)):
            raise ValueError(
                f"a {self.type} outcome is {low:g} or {high:g}, so it takes no other min or max"
            )
        return self

    @property
    def kind(self) -> Kind:
        return KINDS[self.type]

    def check(self, value: object) -> float:
        if is_blank(value):
            raise InvalidInput('value: is required, unless "missing" is true')
        return self.kind.read(value, (self.min, self.max))
