"""The size of a trial with fixed shares and no covariates, by the usual formulas."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from gbar.errors import InvalidInput
from gbar.inference.sequential import Boundaries, plan_boundaries, planned_level
from gbar.inference.stopping import LEAST_UNITS
from gbar.planning.brief import Brief
from gbar.protocol import Value
from gbar.protocol.comparisons import Comparison
from gbar.protocol.design import MAX_UNITS

_TRIALS = 100_000  # for the expected size with several comparisons, to about 0.1%


class Sizes(Value):
    """Sizes are over all arms, allow for dropout, and are not rounded."""

    estimand: str
    fractions: tuple[float, ...]
    efficacy_z: tuple[float, ...]
    futility_z: tuple[float, ...] = Field(description="For each look but the last, if asked for")
    inflation: float
    information: float = Field(description="1/SE² at the last look; for a ratio, of its log")
    alpha_each: float = Field(description="Two-sided, for each comparison")
    fixed_size: float = Field(description="With a single analysis at alpha_each")
    max_size: float
    expected_size_null: float
    expected_size_effect: float
    max_events: float | None = Field(description="For a time to an event")
    arm_sizes: dict[str, int] = Field(description="Of max_size, each rounded up")
    warnings: list[str]

    @property
    def rounded_size(self) -> int:
        return sum(self.arm_sizes.values())


@dataclass(frozen=True)
class Plan:
    brief: Brief
    boundaries: Boundaries
    sizes: Sizes

    @classmethod
    def of(cls, brief: Brief) -> Self:
        protocol, target, looks, assumed = brief.protocol, brief.target, brief.looks, brief.assumed
        family = [c for c in protocol.comparisons if set(c.arms) <= set(protocol.open_arms)]
        if not family:
            raise InvalidInput("Every comparison has a closed arm, so there is nothing to plan.")
        level = planned_level(protocol, looks)
        bounds = plan_boundaries(
            looks.fractions, looks.spending, looks.futility, level, target.power
        )
        fixed = max(_fixed_size(brief, c, level) for c in family) / (1 - brief.dropout)
        most = fixed * bounds.inflation
        if not most <= MAX_UNITS:
            raise InvalidInput(
                f"This aim needs {most:.3g} patients, and a trial takes at most {MAX_UNITS:,}. "
                "Check that the effect and the outcome are in the same units."
            )
        chance = assumed.event_chance(assumed.treated(target), protocol.shares[0])
        shares = dict(zip(protocol.arms, protocol.shares, strict=True))
        sizes = Sizes(
            estimand=target.estimand,
            fractions=looks.fractions,
            efficacy_z=bounds.efficacy,
            futility_z=bounds.futility,
            inflation=bounds.inflation,
            information=(bounds.drift / target.distance) ** 2,
            alpha_each=level,
            fixed_size=fixed,
            max_size=most,
            expected_size_null=most * _expected(bounds, 0, family, protocol.shares),
            expected_size_effect=most * _expected(bounds, bounds.drift, family, protocol.shares),
            max_events=chance and chance * most * (1 - brief.dropout),
            arm_sizes={arm: math.ceil(most * share) for arm, share in shares.items() if share},
            warnings=_warnings(most * (1 - brief.dropout) * 2 / len(protocol.open_arms)),
        )
        return cls(brief, bounds, sizes)


def _fixed_size(brief: Brief, comparison: Comparison, level: float) -> float:
    """In a contrast, the arms that are subtracted vary as the control does."""
    terms = [
        (w, w**2 / share)
        for w, share in zip(comparison.weights, brief.protocol.shares, strict=True)
        if w
    ]
    loads = sum(load for w, load in terms if w < 0), sum(load for w, load in terms if w > 0)
    null, hoped = np.sqrt(brief.assumed.variances(brief.target, loads))
    reach = hoped * ndtri(brief.target.power) - null * ndtri(level / 2)
    return float(reach / brief.target.distance) ** 2


def _expected(
    bounds: Boundaries, drift: float, family: list[Comparison], shares: tuple[float, ...]
) -> float:
    """The share of the most that is enrolled, if an arm runs until its last comparison stops."""
    if len(family) == 1 or len(bounds.fractions) == 1:
        return bounds.expected_fraction(drift)
    weights = np.array([comparison.weights for comparison in family])
    mixing = weights / np.sqrt(np.where(shares, shares, 1))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    random, shape = np.random.default_rng(0), (len(family), _TRIALS)
    scores, ends, running, before = np.zeros(shape), np.zeros(shape), np.ones(shape, bool), 0.0
    for time, low, high in zip(bounds.fractions, bounds.lows, bounds.efficacy, strict=True):
        scores += mixing @ random.normal(0, math.sqrt(time - before), (len(shares), _TRIALS))
        z, before = (scores + drift * time) / math.sqrt(time), time
        ends[running] = time
        running &= (low < z) & (z < high)
    lengths = [
        ends[uses if uses.any() else slice(None)].max(axis=0).mean() for uses in weights.T != 0
    ]
    return float(np.dot(shares, lengths))


def _warnings(compared: float) -> list[str]:
    if compared >= LEAST_UNITS:
        return []
    return [
        f"The formulas understate the size of so small a trial. With looks by information, gbar "
        f"analyses at least {LEAST_UNITS} patients in a comparison, unless planned_size is less."
    ]
