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
_UNITS_AT_ONCE = 4096

Unit = tuple[Ints, Floats, Floats]
"""For each factor: the unit's cell, its 1, x and x² there, and 1 if x is a number to centre."""


class Lean(DrawRule):
    """Keeps raw sums, so that a number is always standardised by all the units so far."""

    def __init__(self, balancing: Balancing, floor: float) -> None:
        self._strength, self._floor = balancing.settings.strength, floor
        self._open, self._arms = np.flatnonzero(balancing.shares), np.eye(len(balancing.shares))
        self._columns, self._by_site = list(balancing.columns), balancing.by_site
        self._is_number = np.array([not c.levels for c in balancing.columns.values()], dtype=bool)
        # For each cell, the sums of 1, x and x², and of each of those times each arm's A − g.
        self._sums = Growing(3, 1 + len(self._arms), fill=0)
        self._sums.add(2 + len(self._columns) * _CELLS_A_COVARIATE)

    def encode(self, units: Units) -> Sequence[Unit]:
        return list(zip(*self._features(units), strict=True))

    def _features(self, units: Units) -> tuple[Ints, Floats, Floats]:
        """The factors are the intercept, the covariates and the site. Each has one cell a unit."""
        values = units.covariates[:, self._columns]
        absent = np.isnan(values)
        shape = (len(values), 1 + len(self._columns) + self._by_site)
        cells, x, centred = np.zeros(shape, dtype=int), np.ones(shape), np.zeros(shape)
        own = slice(1, 1 + len(self._columns))
        centred[:, own] = self._is_number & ~absent
        x[:, own] = np.where(centred[:, own], values, 1)
        codes = np.where(absent, MAX_LEVELS, np.where(self._is_number, 0, values))
        cells[:, own] = 1 + _CELLS_A_COVARIATE * np.arange(len(self._columns)) + codes
        if self._by_site:
            cells[:, -1] = 2 + _CELLS_A_COVARIATE * len(self._columns) + units.sites
            x[:, -1] = units.sites != NO_SITE
            self._sums.add(max(0, cells.max() + 1 - len(self._sums.rows)))
        return cells, x[..., None] ** np.arange(3), centred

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
        self._sums.rows[cells] += powers[:, :, None] * np.append(1, self._arms[arm] - design)

    def take_in(self, units: Units, arms: Ints) -> None:
        """`add` for many at once. It sums in the same order, and so to the same bits."""
        gaps = np.hstack([np.ones((len(arms), 1)), self._arms[arms] - units.designs])
        cells, powers, _ = self._features(units)
        for start in range(0, len(arms), _UNITS_AT_ONCE):
            own = slice(start, start + _UNITS_AT_ONCE)
            terms = powers[own, :, :, None] * gaps[own, None, None, :]
            size = terms[0, 0].size
            places = cells[own, :, None] * size + np.arange(size)
            np.add.at(self._sums.rows.reshape(-1), places.ravel(), terms.ravel())
