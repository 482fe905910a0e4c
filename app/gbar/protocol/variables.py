"""Covariates and the outcome: what the protocol declares, and the check of a unit's values."""

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from gbar.errors import InvalidInput, shown
from gbar.protocol.kinds import KINDS, Kind, KindName, Result
from gbar.protocol.kinds.time_to_event import MAX_DAYS
from gbar.protocol.values import Label, Value, choose, is_blank, listed, number, require_distinct

if TYPE_CHECKING:
    from gbar.arrays import Flags, Floats

MAX_LEVELS = 100

Covariates = dict[str, float | str]
"""A unit's checked values by name. An absent optional covariate has no key."""


class _Variable(Value):
    label: Label | None = Field(None, description="As pages word it")
    unit: Label | None = Field(None, description="Of measurement, such as kg")
    min: float | None = Field(None, description="The lowest value accepted")
    max: float | None = Field(None, description="The highest value accepted")

    @model_validator(mode="after")
    def _min_is_below_max(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g})")
        return self


class Covariate(_Variable):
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

    @property
    def title(self) -> str:
        return self.label or self.name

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


class Outcome(_Variable):
    type: KindName
    follow_up_days: float | None = Field(
        None, ge=0, le=MAX_DAYS, description="A unit is analysed once this window has closed"
    )
    higher_is_better: bool = Field(True, description="For the aim, and the `benefit` design")
    levels: tuple[Label, ...] | None = Field(
        None, max_length=MAX_LEVELS, description="Of an ordinal outcome, the worst first"
    )
    horizon_days: float | None = Field(
        None, gt=0, le=MAX_DAYS, description="Of a time to event: where survival is compared"
    )
    reporting_lag_days: float | None = Field(
        None, ge=0, le=MAX_DAYS, description="Of a time to event: how far the data cut moves back"
    )

    @model_validator(mode="after")
    def _settings_suit_the_kind(self) -> Self:
        taken = {*asdict(self.kind), *self.kind.shared_settings, "type", "higher_is_better"}
        taken |= {"label", "unit"}
        for name in Outcome.model_fields:
            if name not in taken and getattr(self, name) is not None:
                raise ValueError(f"an outcome of type {self.type!r} takes no {name}")
        self.kind.check_settings()
        low, high = self.kind.limits
        if low is not None and (self.min not in (None, low) or self.max not in (None, high)):
            raise ValueError(
                f"a {self.type} outcome is {low:g} or {high:g}, so it takes no other min or max"
            )
        return self

    @property
    def title(self) -> str:
        return self.label or getattr(self, "name", "Outcome")

    @property
    def kind(self) -> Kind:
        kind = KINDS[self.type]
        settings = {n: value for n in vars(kind) if (value := getattr(self, n)) is not None}
        return replace(kind, **settings) if settings else kind

    def read(self, report: Mapping[str, object], elapsed: float | None = None) -> Result:
        """A report's fields as they are stored. `elapsed` is the days since randomization."""
        kind = self.kind
        given = {name: value for name, value in report.items() if not is_blank(value)}
        names = [entry.name for entry in kind.entries]
        if foreign := [name for name in given if name not in names]:
            raise InvalidInput(
                f"{foreign[0]}: does not apply to an outcome of type {self.type!r}; "
                f"allowed: {listed(names)}"
            )
        value, *extent = found = [given.get(entry.name, entry.default) for entry in kind.entries]
        if None in found:
            raise InvalidInput(f'{names[found.index(None)]}: is required, unless "missing" is true')
        return Result(
            kind.read(value, (self.min, self.max)),
            kind.read_extent(extent[0], elapsed) if extent else None,
        )

    @property
    def due_days(self) -> float | None:
        """From then on, a unit with no report is overdue."""
        return self.follow_up_days if self.horizon_days is None else self.horizon_days

    def analysed(
        self, elapsed: "Floats", extents: "Floats", settled: "Flags", final: bool = False
    ) -> "tuple[Flags, Floats | None]":
        """Which units a data cut analyses, and their `Kind.reach`.

        `elapsed` is the days since each was randomized, `settled` says that it has a result or is
        known to have none, and `final` that no more reports will come. No unit may get in sooner
        by having bad news.
        """
        if (reach := self.kind.reach(elapsed, extents, final)) is not None:
            return (reach > 0) | final, reach
        if final or self.follow_up_days is None:
            return settled & (elapsed >= 0) | final, None
        return elapsed >= self.follow_up_days, None


class SecondaryOutcome(Outcome):
    """One that is analysed as the primary is, but does not steer the design."""

    name: Label
