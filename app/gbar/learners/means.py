"""The outcome's mean under each arm (Q̄), by whichever model was chosen."""

from typing import Any

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.learners.outcome import FOLDS, AdditiveLearner, Predictors
from gbar.learners.ridge import Link

OutcomeModel = Any
"""One of "spline", "glm" and "super_learner", or a scikit-learn estimator."""


def assign_folds(arm: Ints, known: Flags) -> Ints:
    """Deal each arm's units into the folds in turn, so that the folds depend on the data alone."""
    folds = np.empty(len(arm), dtype=int)
    folds[np.argsort(((arm.max() + 1) * ~known + arm).astype(np.int8), kind="stable")] = (
        np.arange(len(arm)) % FOLDS
    )
    return folds


def cross_fit(
    predictors: Predictors, arm: Ints, y: Floats, link: Link, model: OutcomeModel
) -> Floats:
    """Each unit's predicted mean under each arm, from the other folds. Unknown `y` is NaN."""
    known = ~np.isnan(y)
    nothing_to_adjust = not (predictors.covariates.size or predictors.earlier_arms.size)
    if known.sum() < FOLDS or (nothing_to_adjust and predictors.order is None):
        # The arms' means cannot overfit, and the estimate is then exactly their difference.
        groups = [known & (arm == level) for level in range(predictors.arm_count)]
        return np.tile([y[group if group.any() else known].mean() for group in groups], (len(y), 1))

    folds = assign_folds(arm, known)
    if isinstance(model, str) and model != "super_learner":
        return AdditiveLearner(predictors, model == "spline").fit_folds(arm, y, link, folds)

    from gbar.learners import ensemble  # scikit-learn takes seconds to import

    learner = ensemble.learner(predictors, model)
    predicted = np.empty((len(y), predictors.arm_count))
    for fold in range(FOLDS):
        test = folds == fold
        predicted[test] = learner.fit_predict(arm, y, link, known & ~test, test)
    return predicted
