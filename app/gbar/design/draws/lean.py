"""The lean: a draw that balances covariates and sites around any design.

The features x are 1, the standardised numbers, and an indicator for every level and site. Over the
earlier units, each arm has a gap = Σ (A − g)·x for each feature. For unit i,

    weight = i / Σ x²        score = Σ weight·gap·x / √(Σ weight·x²)        p = g − room·step

where room is the least g − floor over the open arms, and the steps are strength·score, scaled down
together if one passes ±1. The lean is thus symmetric around g. One on the odds scale would move a
unit's overall chance of an arm whenever the shares are unequal.

The sums are Python's own floats: a unit touches a few dozen, and NumPy's overhead would be most of
the cost. The control's gap is minus the sum of the others', so it is not kept.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from gbar.arrays import NO_SITE, Floats
from gbar.design.draws.rule import DrawRule, Units
from gbar.protocol.balance import Balancing

Level = tuple[int, float | None]
"""A covariate's column and its value, which is None if absent."""
Unit = tuple[list[Level], list[tuple[int, float]]]
"""The levels that a unit has, and each of its numbers with its column."""

_EVERYONE: Level = (-1, None)
_SITE = -2


class _Number:
    """Welford's sums, so that a number is always standardised by all the units so far."""

    __slots__ = ("centred_gaps", "count", "gaps", "mean", "spread")

    def __init__(self, arm_count: int) -> None:
        self.count, self.mean, self.spread = 0, 0.0, 0.0  # the spread is count × the variance
        self.gaps, self.centred_gaps = [0.0] * arm_count, [0.0] * arm_count  # of 1, and of x − mean


class Lean(DrawRule):
    def __init__(self, balancing: Balancing, floor: float) -> None:
        self._strength, self._floor = balancing.settings.strength, floor
        self._open = [arm for arm, share in enumerate(balancing.shares) if share]
        self._others, arm_count = self._open[1:], len(balancing.shares)
        self._columns, self._by_site = list(balancing.columns), balancing.by_site
        self._numbers = {
            column: _Number(arm_count)
            for column, covariate in balancing.columns.items()
            if not covariate.levels
        }
        # For each level, its count in the control's place, and then each other arm's gap.
        self._levels: dict[Level, list[float]] = defaultdict(partial(list, [0.0] * arm_count))

    def encode(self, units: Units) -> Sequence[Unit]:
        encoded = []
        for row, site in zip(units.covariates.tolist(), units.sites.tolist(), strict=True):
            levels, numbers = [_EVERYONE], []
            for column in self._columns:
                if math.isnan(value := row[column]):
                    levels.append((column, None))
                elif column in self._numbers:
                    numbers.append((column, value))
                else:
                    levels.append((column, value))
            if self._by_site and site != NO_SITE:
                levels.append((_SITE, site))
            encoded.append((levels, numbers))
        return encoded

    def chances(self, unit: Unit, design: Floats) -> Sequence[float]:
        shares, others = design.tolist(), self._others
        scores, norm, units = [0.0] * len(shares), 0.0, self._levels[_EVERYONE][0] + 1
        for level in unit[0]:
            sums = self._levels[level]
            weight = units / (sums[0] + 1)
            norm += weight
            for arm in others:
                scores[arm] += weight * sums[arm]
        for column, value in unit[1]:
            number = self._numbers[column]
            shift = (value - number.mean) / (number.count + 1)
            deviation = shift * number.count
            spread = number.spread + deviation * (deviation + shift)
            if 0 < spread < math.inf:  # a number that has not varied yet says nothing
                weight = units * deviation / spread
                norm += weight * deviation
                for arm in others:
                    scores[arm] += weight * (number.centred_gaps[arm] - shift * number.gaps[arm])
        scores[0] = -sum(scores)
        room = max(min([shares[arm] for arm in self._open]) - self._floor, 0.0)
        step = self._strength / math.sqrt(norm)
        step *= room / max(1, step * max(scores), -step * min(scores))
        for arm in self._open:
            shares[arm] = max(shares[arm] - step * scores[arm], 0.0)
        return shares

    def add(self, unit: Unit, design: Floats, draw: float, arm: int) -> None:
        shares = design.tolist()
        gaps = [(other, (other == arm) - shares[other]) for other in self._others]
        for level in unit[0]:
            sums = self._levels[level]
            sums[0] += 1
            for other, gap in gaps:
                sums[other] += gap
        for column, value in unit[1]:
            number = self._numbers[column]
            shift = (value - number.mean) / (number.count + 1)
            deviation = shift * number.count
            number.count += 1
            number.mean += shift
            number.spread += deviation * (deviation + shift)
            for other, gap in gaps:
                number.centred_gaps[other] += deviation * gap - shift * number.gaps[other]
                number.gaps[other] += gap
