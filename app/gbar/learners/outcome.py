"""Additive models of the outcome's mean under each arm (Q̄), and of who is followed up."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from gbar.arrays import NO_ARMS, Flags, Floats, Ints
from gbar.learners.additive import ArmModel, Caution, Regression, split_by_arm
from gbar.learners.adjustment import ALONE, LINES, Adjustment, Smoother
from gbar.learners.basis import DEFAULT_KNOTS, Basis, Layout
from gbar.learners.ridge import Link

_LARGEST_CACHED = 10_000
_SITE_CELLS = 10**7  # units × sites
_OUTCOMES_A_SLOPE = 10  # with fewer, even the GLM shrinks its slopes


@dataclass(frozen=True)
class Predictors:
    """What is known of each unit before it gets an arm."""

    covariates: Floats
    levels: tuple[int, ...]
    earlier_arms: Ints = field(default_factory=lambda: NO_ARMS)
    order: Floats | None = None  # enrolment order, for a time term that all arms share
    arm_count: int = 2
    sites: Ints | None = None  # all arms share their effects too

    def expand(self, smooth: bool) -> tuple[Floats, list[Any]]:
        """The covariates' features, and their blocks."""
        optional = np.isnan(np.einsum("ij->j", self.covariates)).tolist()
        stages = self.earlier_arms.shape[1]
        knots = DEFAULT_KNOTS if smooth else 0
        basis = Basis.fit(self.covariates, self.levels, optional, stages, knots)
        return basis.expand(self.covariates, self.earlier_arms), basis.blocks

    @property
    def site_indicators(self) -> Floats:
        """For the largest 500 sites, or 100 in a very large trial. The others count as one."""
        if self.sites is None or np.ptp(self.sites) == 0:
            return np.empty((len(self.covariates), 0))
        counts, most = np.bincount(self.sites), np.clip(_SITE_CELLS // len(self.sites), 100, 500)
        least = np.sort(counts)[-most - 1] if len(counts) > most else 0
        return (self.sites[:, None] == np.flatnonzero(counts > least)) * 1.0

    @property
    def time(self) -> tuple[Floats, list[Any]]:
        """The time term's features, and their blocks."""
        if self.order is None:
            return np.empty((len(self.covariates), 0)), []
        # A simulation meets the same few enrolment orders again and again.
        expand = _time_term if len(self.order) <= _LARGEST_CACHED else _time_term.__wrapped__
        return expand(self.order.astype(float).tobytes())


@lru_cache(maxsize=32)
def _time_term(packed_order: bytes) -> tuple[Floats, list[Any]]:
    order = np.frombuffer(packed_order)[:, None]
    basis = Basis.fit(order, [0], [False], knots=min(12, 3 + len(order) // 100))
    return basis.expand(order)[:, 1:], basis.blocks[1:]


class AdditiveLearner:
    """The penalised spline (`smooth`), or a GLM with the arm and each covariate as main effects."""

    def __init__(self, predictors: Predictors, smooth: bool) -> None:
        features, blocks = predictors.expand(smooth)
        sites, (time, time_blocks) = predictors.site_indicators, predictors.time
        site_blocks = [[1.0] * sites.shape[1]] if sites.size else []
        self.features = np.hstack([features, sites, time]) if sites.size + time.size else features
        self._layout = layout = Layout.of(blocks + site_blocks + time_blocks)
        self._arm_count, self._smooth = predictors.arm_count, smooth
        shared = 1 + np.log(len(blocks)) / 2
        self._caution = Caution.uniform(layout, 0, shared, shared + 1 if smooth else np.inf)
        self._caution.shared[features.shape[1] :] = 1
        self._caution.difference[features.shape[1] :] = np.inf

        # Curves, the time term, and whatever is crossed with an earlier arm have to earn a place.
        column, block = np.arange(len(layout.priors)), layout.block_of
        is_main = (column > 0) & (
            column < features.shape[1] // 2 ** predictors.earlier_arms.shape[1]
        )
        is_site = (block == len(blocks)) & bool(site_blocks)
        is_plain = np.minimum.reduceat(layout.priors, layout.starts)[block] == 1
        pools = np.where(layout.sizes[block] == 1, LINES, block)
        self._pools = np.where(is_main & is_plain | is_site, pools, ALONE)
        self._slopes = (column > 0) & (column < features.shape[1])

    def fit(self, arm: Ints, y: Floats, link: Link, train: Flags) -> ArmModel:
        """A fit for prediction, which drops what does not help."""
        parts = split_by_arm(self.features, arm, train.nonzero()[0])
        caution = self._plan(y[train], link)[0]
        return Regression(parts, self._layout, self._arm_count).fit(y, link, caution)

    def fit_predict(self, arm: Ints, y: Floats, link: Link, train: Flags, test: Flags) -> Floats:
        return self.fit(arm, y, link, train).predict(self.features.compress(test, axis=0))

    def adjust(self, arm: Ints, y: Floats, link: Link) -> tuple[Floats, Smoother]:
        """Each unit's mean under each arm, from one fit to all whose `y` is not NaN."""
        known = np.flatnonzero(~np.isnan(y))
        parts = split_by_arm(self.features, arm, known)
        model, smoother = Adjustment(parts, self._layout, self._arm_count).adjust(
            self.features, y, link, *self._plan(y[known], link)
        )
        return model.predict(self.features), smoother

    def _plan(self, y: Floats, link: Link) -> tuple[Caution, Ints]:
        outcomes = min(y.sum(), len(y) - y.sum()) if link == "logit" else len(y)
        if self._smooth or outcomes < _OUTCOMES_A_SLOPE * self._slopes.sum():
            return self._caution, self._pools
        caution = Caution(np.where(self._slopes, 0, self._caution.shared), self._caution.difference)
        return caution, np.where(self._slopes, ALONE, self._pools)
