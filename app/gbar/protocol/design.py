"""How a trial's arms are assigned."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gbar.protocol.balance import Balance
from gbar.protocol.values import Label, Value, require_distinct

MAX_ARMS = 12
MAX_SITES = 2000
MAX_UNITS = 100_000_000

DesignKind = Literal["gbar_neyman", "neyman", "fixed", "benefit"]
Probability = Annotated[float, Field(ge=0, le=1)]
Part = Annotated[float, Field(ge=0.001, le=1_000_000)]


class Design(Value):
    """How arms are assigned. A lone probability is that of the second of two arms."""

    kind: DesignKind = "gbar_neyman"
    burn_in: int = Field(40, ge=0, le=MAX_UNITS, description="Units enrolled before adapting")
    initial_probability: float = Field(0.5, gt=0, lt=1, description="In burn-in, and for `fixed`")
    ratio: tuple[Part, ...] = Field(
        (), max_length=MAX_ARMS, description="In its place: each arm's part. Equal by default"
    )
    min_probability: float = Field(
        0.1,
        ge=0,
        le=0.5,
        description="The clip, for every arm. Past five arms, 0.5/arms by default",
    )
    refit_every: int = Field(1, ge=1, le=MAX_UNITS, description="Units per design version")
    refit_growth: float = Field(
        0.01, ge=0, le=1, description="Past 1,000 units, a version's least share of those enrolled"
    )
    site_probabilities: dict[Label, Probability] = Field(
        {}, max_length=MAX_SITES, description="For `fixed`: each site's probability"
    )
    balance: Balance | None = Field(None, description="Without it, each unit has its own coin")
    benefit_margin: float = Field(
        1.0, gt=0, description="For `benefit`: the effect at which it leans fully (b)"
    )
    decay_every: int = Field(
        250, ge=1, le=MAX_UNITS, description="For `benefit`: units between steps down of its clip"
    )

    @model_validator(mode="after")
    def _fields_suit_the_kind(self) -> Self:
        if self.site_probabilities and self.kind != "fixed":
            raise ValueError(f"site_probabilities needs kind 'fixed'; got {self.kind!r}")
        require_distinct(self.site_probabilities, "sites")
        if self.ratio and (self.initial_probability != 0.5 or self.site_probabilities):
            raise ValueError("ratio cannot go with initial_probability or site_probabilities")
        method = self.balance and self.balance.method
        if method in ("blocks", "minimization") and (
            self.kind != "fixed" or self.site_probabilities
        ):
            cause = "site_probabilities" if self.kind == "fixed" else f"the kind {self.kind!r}"
            raise ValueError(
                f"balance: {method!r} needs kind 'fixed' and one ratio throughout, so it cannot go "
                f"with {cause}. The method 'lean' balances any design."
            )
        low, start = self.min_probability, self.initial_probability
        if self.kind != "fixed" and not low <= start <= 1 - low:
            raise ValueError(
                f"initial_probability ({start:g}) must lie within the clip that "
                f"min_probability sets, {low:g} to {1 - low:g}"
            )
        return self
