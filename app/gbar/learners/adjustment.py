"""The outcome model's one fit to all units, and what that fit does to an estimate's variance.

With no folds, no data are wasted, and in a simple trial the estimate is ANCOVA's with shrunken
slopes. The price is that the residuals are too small, by an amount that the leverages give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.learners.additive import WEAK_PENALTY, ArmModel, Caution, Regression
from gbar.learners.ridge import JITTER, Link, penalised_glm

ALONE = -1  # the pool of a column that enters on its own evidence
LINES = 0  # the pool of the slopes; each category's levels have a pool of their own

_STRONG = 10.0  # a slope's signal-to-noise ratio, beyond which it would only swamp its pool
_ROUNDS = 8
_PUSH = 1.0  # keeps a pool's variance off 0, where the interval would be too narrow
_SEARCH = 3.0  # the degrees of freedom spent on finding a term that only just clears its bar
_MOST_SPENT = 2 / 3  # of the degrees of freedom


@dataclass(frozen=True)
class Smoother:
    """A ridge fit as a linear map of the outcomes, with Z its design and P its penalties."""

    rows: Ints  # the units that have an outcome
    design: Floats  # Z, in the order of `rows`
    penalties: Floats
    inverse: Floats  # of Z'Z + P
    totals: Floats  # arms × columns: the sum of Z over all units, had they all got that arm
    searched: float  # degrees of freedom that went on choosing P, and that no leverage shows

    @cached_property
    def _left(self) -> Floats:
        """One less each leverage."""
        return np.maximum(1 - np.einsum("ij,ij->i", self.design @ self.inverse, self.design), 0.05)

    def residual_scale(self, arm: Ints, chance: Floats | None = None) -> Floats:
        """What each unit's residual must be multiplied by, for mean(D²)/n to be the variance.

        `chance` is that of each unit's own arm and of its outcome being seen. An arm's difference
        from the control is a weighted sum of the outcomes, whose weights grow with the imbalance
        that the model has to repair. So a balanced trial gets the narrower interval that it has
        earned. Without `chance`, this gives the leave-one-out residuals.
        """
        scale, left = np.ones(len(arm)), self._left
        spare = left.sum() / (left.sum() + self.searched)
        if chance is None:
            scale[self.rows] = 1 / (left * np.sqrt(spare))
            return scale
        arm = arm[self.rows]
        first, *others = np.unique(arm).tolist()
        weight = 1 / np.maximum(chance[self.rows], 1e-12)
        needed, found = np.zeros((2, len(self.totals)))
        for other in others:
            clever = weight * ((arm == other) * 1.0 - (arm == first))
            repair = self.inverse @ (self.totals[other] - self.totals[first] - clever @ self.design)
            squares = np.bincount(arm, (clever + self.design @ repair) ** 2)
            pair = [first, other]
            total = squares.sum() + self.penalties @ repair**2  # shrinking leaves some unrepaired
            needed[pair] += squares[pair] * total / squares[pair].sum()
            found[pair] += np.bincount(arm, clever**2 * left)[pair] * spare
        scale[self.rows] = np.sqrt(needed[arm] / found[arm]) if others else 1.0
        return scale


class Adjustment(Regression):
    def adjust(
        self, features: Floats, y: Floats, link: Link, caution: Caution, pools: Ints
    ) -> tuple[ArmModel, Smoother]:
        """Fit with every pooled column in, and the others as far as the evidence keeps them.

        Dropping a weak covariate would cost more than it saves, and a balanced one has to be in
        the model. So the columns of a pool are shrunk together, by as much as suits them.
        """
        y = y.take(self.rows)
        mean = y.mean()
        chosen = self._select(y - mean, caution, robust=False)
        information = self._diagonal
        penalties = np.full(len(information), np.inf)
        penalties[chosen.columns] = chosen.penalties
        pools = np.pad(pools, (0, len(information) - len(pools)), constant_values=ALONE)
        is_strong = (pools == LINES) & (penalties * _STRONG < information)
        pools[is_strong | (information <= 1e-9 * len(y))] = ALONE

        columns = np.flatnonzero((penalties < np.inf) | (pools != ALONE))
        design = self._design(columns)
        penalties, inverse = _pooled(design, y - mean, penalties[columns], pools[columns])
        joint = np.zeros(len(information))
        if link == "identity":
            joint[columns] = inverse @ ((y - mean) @ design)
            joint[0] += mean
        else:
            on_link = penalties * mean * (1 - mean) + WEAK_PENALTY * (columns > 0)
            joint[columns] = penalised_glm(design, y, on_link, link)

        sets, feature = np.divmod(columns, len(self._center))
        sums = features.sum(axis=0) - len(features) * self._center
        totals = self._coding[:, sets] * sums[feature]
        kept = np.zeros(len(information))
        kept[columns] = 1 - penalties * inverse.diagonal()
        found = np.maximum.reduceat(kept * (pools == ALONE), self._sets.starts)
        searched = _SEARCH * np.sum(1 - found[found > 0]) + len(np.unique(pools)) - 1
        smoother = Smoother(self.rows, design, penalties, inverse, totals, float(searched))
        return self._model(joint, link), smoother


def _pooled(design: Floats, y: Floats, penalties: Floats, pools: Ints) -> tuple[Floats, Floats]:
    """The penalties with those of the pools filled in by REML, and the inverse of Z'Z + P."""
    gram, moment, total = design.T @ design, y @ design, y @ y
    information, pooled = gram.diagonal(), pools != ALONE
    pool = np.unique(pools[pooled], return_inverse=True)[1]
    # Slopes are alike in standard deviations, and a category's levels are alike as they stand.
    typical = np.bincount(pool, information[pooled]) / np.bincount(pool)
    unit = np.where(pools[pooled] == LINES, information[pooled], typical[pool])
    ratios, penalties = np.full(len(typical), 2.0), penalties.copy()
    for step in range(5 * _ROUNDS):
        penalties[pooled] = unit * (1 / ratios[pool] + JITTER)
        inverse = np.linalg.inv(gram + np.diag(penalties))
        spent = 1 - penalties * inverse.diagonal()
        if spent.sum() > _MOST_SPENT * len(y) and step < 5 * _ROUNDS - 1:
            ratios /= 2
            penalties = np.where(penalties > 1e-8 * information, 2 * penalties, penalties)
            continue
        if step >= _ROUNDS or not pooled.any():
            break
        slopes = inverse @ moment
        squares = total - slopes @ (moment + penalties * slopes)
        noise = max(squares, 1e-12 * total, 1e-200) / (len(y) - spent.sum())
        signal = np.bincount(pool, unit * slopes[pooled] ** 2) / noise
        ratios = (signal + _PUSH * ratios) / np.maximum(np.bincount(pool, spent[pooled]), 1e-9)
        ratios = np.minimum(ratios, 1e8)
    return penalties, inverse
