"""A look as it is stored and served."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field, model_validator

from gbar.inference.decision import Final, Recommendation
from gbar.inference.family import Unavailable
from gbar.inference.stopping import Boundary
from gbar.protocol import Value
from gbar.trials.results.cut import Estimate


class Verdict(Value):
    """One estimate against its boundaries."""

    information_fraction: float = Field(
        description="Of the aim's information, or by size the analysed units over planned_size. "
        "For a late arm, both of those count from its opening"
    )
    information: float | None = Field(None, description="1/SE²; for a ratio, of its log")
    guarded_information: float | None = Field(
        None, description="The clock of looks by information: the same, guarded for a small trial"
    )
    alpha_spent: float = Field(description="Two-sided, by this look and those before it")
    boundary: float = Field(description="The critical |z|, or with an aim the critical z")
    futility_z: float | None = Field(None, description="At or below it, the advice is to stop")
    z: float = Field(description="With an aim, it is against the margin, and higher is better")
    recommendation: Recommendation
    conditional_power: float | None = Field(
        None, description="The chance of crossing at a later look, if the aim is true"
    )
    conditional_power_at_estimate: float | None = None
    repeated_ci_low: float = Field(description="With repeated_ci_high, holds over all the looks")
    repeated_ci_high: float
    last: bool = Field(description="Whether it spent all that was left, so that none can follow")
    after_stopping: Final | None = Field(None, description="Once the advice is to stop")
    final: bool | Final = Field(
        description="With an aim, `after_stopping` once there is one. Otherwise `last`"
    )
    result: Estimate

    @model_validator(mode="before")
    @classmethod
    def _last_was_called_final(cls, fields: Any) -> Any:
        return {"last": fields.get("final")} | fields if isinstance(fields, dict) else fields

    @property
    def analyzed(self) -> int:
        """In the whole trial, of those that count toward the plan."""
        own = self.result.n_analyzed if self.result.n_matured is None else self.result.n_matured
        return own + (self.result.n_not_concurrent or 0)

    @property
    def met(self) -> Boundary:
        units = getattr(self, "weighted_units", self.analyzed)
        return Boundary(
            self.guarded_information or units,
            self.information_fraction,
            self.alpha_spent,
            self.boundary,
            self.futility_z,
            units,
            self.recommendation == "stop_for_effect",
        )


class ComparisonVerdict(Verdict):
    arm: str | None
    versus: str | None
    contrast: str | None
    weighted_units: float = Field(
        description="The clock of looks by size: a unit counts as half the arms open to it"
    )


class Look(Verdict):
    """With several comparisons, the verdict is that of the open one furthest towards its bound."""

    number: int
    taken_at: str
    data_entry: int = Field(description="The data cut holds history up to this audit entry")
    comparisons: list[ComparisonVerdict] | None = Field(
        None, description="With more than two arms, or with contrasts"
    )
    unavailable: list[Unavailable] | None = Field(None, description="Those with too little data")
    comparison_alpha: float | None = Field(
        None, description="What each may spend over all the looks, if together they spend alpha"
    )
    matured: int | None = Field(
        None, description="With a time to event: the units that could have reached the horizon"
    )

    @property
    def verdicts(self) -> Sequence[Verdict]:
        return self.comparisons or [self]

    @property
    def analyzed(self) -> int:
        if self.matured is not None:
            return self.matured
        return max((one.analyzed for one in self.comparisons or ()), default=super().analyzed)
