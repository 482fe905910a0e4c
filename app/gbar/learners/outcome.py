"""Cross-fitted models of the outcome's mean under each arm (Q̄), and of who is followed up."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from gbar.arrays import NO_ARMS, Flags, Floats, Ints
from gbar.learners.additive import ArmModel, Caution, Part, Regression, split_by_arm
from gbar.learners.basis import DEFAULT_KNOTS, Basis, Layout
from gbar.learners.ridge import Link

FOLDS = 5
_LARGEST_CACHED = 10_000


@dataclass(frozen=True)
class Predictors:
    """What is known of each unit before it gets an arm."""

    covariates: Floats
    levels: tuple[int, ...]
    earlier_arms: Ints = field(default_factory=lambda: NO_ARMS)
    order: Floats | None = None  # enrolment order, for a time term that all arms share
    arm_count: int = 2

    def expand(self, smooth: bool) -> tuple[Floats, list[Any]]:
        """The covariates' features, and their blocks."""
        optional = np.isnan(np.einsum("ij->j", self.covariates)).tolist()
        stages = self.earlier_arms.shape[1]
        knots = DEFAULT_KNOTS if smooth else 0
        basis = Basis.fit(self.covariates, self.levels, optional, stages, knots)
        return basis.expand(self.covariates, self.earlier_arms), basis.blocks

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
        time, time_blocks = predictors.time
        self.features = np.hstack([features, time]) if time.size else features
        self._layout, self._arm_count = Layout.of(blocks + time_blocks), predictors.arm_count
        shared = 1 + np.log(len(blocks)) / 2
        self._caution = Caution.uniform(
            self._layout, 0, shared if smooth else 0, shared + 1 if smooth else np.inf
        )
        self._caution.shared[features.shape[1] :] = 1
        self._caution.difference[features.shape[1] :] = np.inf

    def fit(self, arm: Ints, y: Floats, link: Link, train: Flags) -> ArmModel:
        return self._fit(split_by_arm(self.features, arm, train.nonzero()[0]), y, link)

    def fit_predict(self, arm: Ints, y: Floats, link: Link, train: Flags, test: Flags) -> Floats:
        return self.fit(arm, y, link, train).predict(self.features.compress(test, axis=0))

    def fit_folds(self, arm: Ints, y: Floats, link: Link, folds: Ints) -> Floats:
        """What `fit_predict` gives fold by fold, from one pass over the features."""
        known = ~np.isnan(y)
        rows = [(known & (folds == fold)).nonzero()[0] for fold in range(FOLDS)]
        parts = [split_by_arm(self.features, arm, own) for own in rows]
        predicted, unknown = np.empty((len(y), self._arm_count)), (~known).nonzero()[0]
        for fold in range(FOLDS):
            others = [part for other in range(FOLDS) if other != fold for part in parts[other]]
            model, rest = self._fit(others, y, link), unknown[folds[unknown] == fold]
            for part in parts[fold]:
                predicted[part.rows] = model.predict(part.features)
            predicted[rest] = model.predict(self.features[rest])
        return predicted

    def _fit(self, parts: list[Part], y: Floats, link: Link) -> ArmModel:
        return Regression(parts, self._layout, self._arm_count).fit(y, link, self._caution)
