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

OutcomeModel = Any
"""One of "spline", "glm" and "super_learner", or a scikit-learn estimator."""


@dataclass(frozen=True)
class Predictors:
    """What is known of each unit before it gets an arm."""

    covariates: Floats
    levels: tuple[int, ...]
    earlier_arms: Ints = field(default_factory=lambda: NO_ARMS)
    order: Floats | None = None  # enrolment order, for a time term that both arms share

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
        self._layout = Layout.of(blocks + time_blocks)
        shared = 1 + np.log(len(blocks)) / 2
        self._caution = Caution.uniform(
            self._layout, 0, shared if smooth else 0, shared + 1 if smooth else np.inf
        )
        self._caution.shared[features.shape[1] :] = 1
        self._caution.difference[features.shape[1] :] = np.inf

    def fit(self, arm: Ints, y: Floats, binary: bool, train: Flags) -> ArmModel:
        return self._fit(split_by_arm(self.features, arm, train.nonzero()[0]), y, binary)

    def fit_predict(self, arm: Ints, y: Floats, binary: bool, train: Flags, test: Flags) -> Floats:
        return self.fit(arm, y, binary, train).predict(self.features.compress(test, axis=0))

    def fit_folds(self, arm: Ints, y: Floats, binary: bool, folds: Ints) -> Floats:
        """What `fit_predict` gives fold by fold, from one pass over the features."""
        known = ~np.isnan(y)
        rows = [(known & (folds == fold)).nonzero()[0] for fold in range(FOLDS)]
        parts = [split_by_arm(self.features, arm, own) for own in rows]
        predicted, unknown = np.empty((len(y), 2)), (~known).nonzero()[0]
        for fold in range(FOLDS):
            others = [part for other in range(FOLDS) if other != fold for part in parts[other]]
            model, rest = self._fit(others, y, binary), unknown[folds[unknown] == fold]
            for part in parts[fold]:
                predicted[part.rows] = model.predict(part.features)
            predicted[rest] = model.predict(self.features[rest])
        return predicted

    def _fit(self, parts: list[Part], y: Floats, binary: bool) -> ArmModel:
        link: Link = "logit" if binary else "identity"
        return Regression(parts, self._layout).fit(y, link, self._caution)


def assign_folds(arm: Ints, known: Flags) -> Ints:
    """Deal each arm's units into the folds in turn, so that the folds depend on the data alone."""
    folds = np.empty(len(arm), dtype=int)
    folds[np.argsort((2 * ~known + arm).astype(np.int8), kind="stable")] = (
        np.arange(len(arm)) % FOLDS
    )
    return folds


def cross_fit(
    predictors: Predictors, arm: Ints, y: Floats, binary: bool, model: OutcomeModel
) -> Floats:
    """Each unit's predicted mean under either arm, from the other folds. Unknown `y` is NaN."""
    known = ~np.isnan(y)
    nothing_to_adjust = not (predictors.covariates.size or predictors.earlier_arms.size)
    if known.sum() < FOLDS or (nothing_to_adjust and predictors.order is None):
        # Two means cannot overfit, and the estimate is then exactly their difference.
        groups = [known & (arm == level) for level in (0, 1)]
        return np.tile([y[group if group.any() else known].mean() for group in groups], (len(y), 1))

    folds = assign_folds(arm, known)
    if isinstance(model, str) and model != "super_learner":
        return AdditiveLearner(predictors, model == "spline").fit_folds(arm, y, binary, folds)

    from gbar.learners import ensemble  # scikit-learn takes seconds to import

    learner = ensemble.learner(predictors, model)
    predicted = np.empty((len(y), 2))
    for fold in range(FOLDS):
        test = folds == fold
        predicted[test] = learner.fit_predict(arm, y, binary, known & ~test, test)
    return predicted
