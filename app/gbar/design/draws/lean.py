"""The lean: a draw that balances covariates and sites around any design.

The features x are 1, the standardised numbers, and an indicator for every level and site. Over the
earlier units, each arm has a gap = Σ (A − g)·x for each feature. For unit i,

    weight = i / Σ x²        score = Σ weight·gap·x / √(Σ weight·x²)        p = g − room·step

where room is the least g − floor over the open arms, and the steps are strength·score, scaled down
together if one passes ±1. The lean is thus symmetric around g. One on the odds scale would move a
unit's overall chance of an arm whenever the shares are unequal.
"""

from collections.abc import Sequence

import numpy as np

from gbar.arrays import NO_SITE, Floats, Growing, Ints
from gbar.design.draws.rule import DrawRule, Units
from gbar.protocol.balance import Balancing
from gbar.protocol.variables import MAX_LEVELS

_CELLS_A_COVARIATE = MAX_LEVELS + 1  # an amendment may add levels. The last is for an absent value
_UNITS_AT_ONCE = 512

Unit = tuple[Ints, Floats, Floats]
"""For each factor: the unit's cell, its 1, x and x² there, and 1 if x is a number to centre."""


class Lean(DrawRule):
    """Keeps raw sums, so that a number is always standardised by all the units so far."""

    def __init__(self, balancing: Balancing, floor: float) -> None:
        self._strength, self._floor = balancing.settings.strength, floor
        self._open, arm_count = np.flatnonzero(balancing.shares), len(balancing.shares)
        self._counted = np.hstack([np.ones((arm_count, 1)), np.eye(arm_count)])  # 1 and A, by arm
        self._columns, self._by_site = np.array([*balancing.columns], int), balancing.by_site
        self._is_number = np.array([not c.levels for c in balancing.columns.values()], dtype=bool)
        self._first_cells = 1 + _CELLS_A_COVARIATE * np.arange(len(self._columns))
        self._origins = np.zeros(len(self._columns))
        # For each cell, the sums of 1, x and x², and of each of those times each arm's A − g.
        self._sums = Growing(3, 1 + arm_count, fill=0)
        self._first_site = len(self._sums.add(2 + len(self._columns) * _CELLS_A_COVARIATE))

    def encode(self, units: Units) -> Sequence[Unit]:
        return list(zip(*self._features(units), strict=True))

    def _features(self, units: Units) -> tuple[Ints, Floats, Floats]:
        """The factors are the intercept, the covariates and the site. Each has one cell a unit."""
        values = units.covariates.take(self._columns, axis=1)
        absent = np.isnan(values)
        is_number = self._is_number > absent
        # A number is measured from its first value, or rounding would swallow a date's variance.
        unseen = self._is_number > self._sums.rows[self._first_cells, 0, 0]
        if unseen.any():
            self._origins[unseen] = values[is_number.argmax(axis=0)[unseen], unseen]
        shape = (len(values), 1 + len(self._columns) + self._by_site)
        cells, powers, centred = np.zeros(shape, dtype=int), np.ones((*shape, 3)), np.zeros(shape)
        own, x = slice(1, 1 + len(self._columns)), powers[..., 1]
        centred[:, own] = is_number
        np.subtract(values, self._origins, out=x[:, own], where=is_number)
        values[is_number], values[absent] = 0, MAX_LEVELS
        cells[:, own] = self._first_cells + values
        if self._by_site:
            cells[:, -1], x[:, -1] = self._first_site + units.sites, units.sites != NO_SITE
            if (lacking := cells.max() + 1 - len(self._sums.rows)) > 0:
                self._sums.add(lacking)
        np.square(x, out=powers[..., 2])
        return cells, powers, centred

    def chances(self, unit: Unit, design: Floats) -> Sequence[float]:
        cells, powers, centred = unit
        sums = self._sums.rows[cells]
        count, total, square = (sums[:, :, 0] + powers).T
        mean = centred * total / count
        spread = square - mean * total  # count × the variance
        deviation = powers[:, 1] - mean
        # A number that has not varied yet says nothing.
        weight = deviation * count[0] / np.where(spread > 1e-12 * square, spread, np.inf)
        gaps = weight @ (sums[:, 1, 1:] - mean[:, None] * sums[:, 0, 1:])
        steps = gaps * (self._strength / np.sqrt(weight @ deviation))
        room = max(min(design[self._open].tolist()) - self._floor, 0.0)
        scale = room / max(1, *map(abs, steps.tolist()))
        return np.maximum(design - scale * steps, 0).tolist()

    def add(self, unit: Unit, design: Floats, draw: float, arm: int) -> None:
        cells, powers, _ = unit
        gaps = self._counted[arm].copy()
        gaps[1:] -= design
        self._sums.rows[cells] += powers[:, :, None] * gaps

    def take_in(self, units: Units, arms: Ints) -> None:
        """`add` for many at once. It sums in the same order, and so to the same bits."""
        for start in range(0, len(arms), _UNITS_AT_ONCE):
            rows = slice(start, start + _UNITS_AT_ONCE)
            own = Units._make(column[rows] for column in units)
            cells, powers, _ = self._features(own)
            gaps = self._counted[arms[rows]]
            gaps[:, 1:] -= own.designs
            size = self._sums.rows[0].size
            places = cells[..., None] * size + np.arange(size)
            terms = powers[..., None] * gaps[:, None, None]
            np.add.at(self._sums.rows.reshape(-1), places.ravel(), terms.ravel())
