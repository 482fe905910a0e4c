"""How draws are balanced over the covariates and sites, and what a protocol's choice comes to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gbar.errors import shown
from gbar.protocol.values import Label, Value, listed, require_distinct
from gbar.protocol.variables import Covariate

SITE = "site"
MAX_BLOCK = 120
_MAX_RATIO = MAX_BLOCK // 3  # the sum of its whole numbers
_OWN_FIELDS = {
    "lean": ("strength",),
    "blocks": ("block_sizes", "cuts"),
    "minimization": ("probability", "weights", "cuts"),
}

Cuts = Annotated[tuple[float, ...], Field(min_length=1, max_length=20)]


class Balance(Value):
    method: Literal["lean", "blocks", "minimization"]
    on: tuple[Label, ...] | None = Field(
        None,
        max_length=101,
        description="Baseline covariates, and `site`. All of them by default; for blocks, the site",
    )
    strength: float = Field(0.25, gt=0, le=10, description="For `lean`: how hard it leans")
    block_sizes: tuple[Annotated[int, Field(ge=2, le=MAX_BLOCK)], ...] = Field(
        (), max_length=10, description="For `blocks`. By default, the ratio twice and three times"
    )
    probability: float = Field(
        0.8, ge=0.5, le=1, description="For `minimization`: the chance of the arm that it favours"
    )
    weights: dict[Label, Annotated[float, Field(gt=0, le=1e6)]] = Field(
        {}, max_length=101, description="For `minimization`: each factor's. 1 by default"
    )
    cuts: dict[Label, Cuts] = Field(
        {}, max_length=100, description="For each number: where each group after the first starts"
    )

    @model_validator(mode="after")
    def _fields_suit_the_method(self) -> Self:
        for name, field in type(self).model_fields.items():
            is_own = name in ("method", "on", *_OWN_FIELDS[self.method])
            if not is_own and getattr(self, name) != field.default:
                allowed = listed(("on", *_OWN_FIELDS[self.method]))
                raise ValueError(f"{name} does not apply to {self.method!r}; allowed: {allowed}")
        require_distinct(self.on or (), "the factors in `on`")
        for name, cuts in self.cuts.items():
            if any(a >= b for a, b in pairwise(cuts)):
                raise ValueError(f"the cuts of {shown(name)} must rise; got {list(cuts)}")
        return self


@dataclass(frozen=True)
class Balancing:
    """A `Balance`, applied to a trial's covariates and open arms."""

    settings: Balance
    columns: dict[int, Covariate]  # the balanced covariates, by their places
    by_site: bool
    shares: tuple[float, ...]

    @classmethod
    def of(
        cls, balance: Balance, covariates: Sequence[Covariate], shares: tuple[float, ...]
    ) -> Self:
        known = [*(covariate.name for covariate in covariates), SITE]
        on = balance.on
        if on is None:
            on = (SITE,) if balance.method == "blocks" else tuple(known)
        columns = {place: c for place, c in enumerate(covariates) if c.name in on}
        numbers = [c.name for c in columns.values() if not c.levels]
        for field, names, allowed in (
            ("on", on, known),
            ("weights", balance.weights, on),
            ("cuts", balance.cuts, numbers),
        ):
            for name in names:
                if name not in allowed:
                    raise ValueError(
                        f"design.balance.{field}: got {shown(name)}; allowed: {listed(allowed)}"
                    )
        balancing = cls(balance, columns, SITE in on, shares)
        if balance.method != "lean":
            balancing._check_groups(numbers)
        return balancing

    @property
    def factors(self) -> list[str]:
        return [covariate.name for covariate in self.columns.values()] + [SITE] * self.by_site

    @property
    def ratio(self) -> tuple[int, ...]:
        """The shares as the smallest whole numbers. 0.667 stands for two thirds."""
        near = [Fraction(share).limit_denominator(_MAX_RATIO) for share in self.shares]
        total = math.lcm(*(share.denominator for share in near))
        ratio = tuple(int(share * total) for share in near)
        is_near = all(
            math.isclose(a, b, rel_tol=0.002) for a, b in zip(near, self.shares, strict=True)
        )
        if not is_near or sum(ratio) != total or total > _MAX_RATIO:
            raise ValueError(
                f"design.balance: {self.settings.method!r} needs a design.ratio of whole numbers "
                f"that sum to at most {_MAX_RATIO}. The lean takes any shares."
            )
        return ratio

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return self.settings.block_sizes or (2 * sum(self.ratio), 3 * sum(self.ratio))

    def strata(self, sites: int) -> int:
        """How many the blocks run in, in a trial with this many sites."""
        counts = (
            (len(c.levels) or len(self.settings.cuts[c.name]) + 1) + (not c.required)
            for c in self.columns.values()
        )
        return math.prod(counts) * (max(sites, 1) if self.by_site else 1)

    def _check_groups(self, numbers: Sequence[str]) -> None:
        for name in numbers:
            if name not in self.settings.cuts:
                raise ValueError(
                    f"design.balance.cuts: {shown(name)} is a number, so {self.settings.method!r} "
                    "needs cuts that group it. Give them, leave it out of `on`, or use the lean."
                )
        ratio = [part for part in self.ratio if part]
        for size in self.settings.block_sizes:
            if size % sum(ratio):
                raise ValueError(
                    f"design.balance.block_sizes: got {size}; allowed: multiples of {sum(ratio)}, "
                    f"to fit the ratio {':'.join(map(str, ratio))}"
                )
