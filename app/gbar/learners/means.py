"""The outcome's mean under each arm (Q̄), by whichever model was chosen."""

from typing import Any

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.learners.adjustment import Smoother
from gbar.learners.outcome import AdditiveLearner, Predictors
from gbar.learners.ridge import Link

FOLDS = 5

OutcomeModel = Any
"""One of "spline", "glm" and "super_learner", or a scikit-learn estimator."""


def fit_means(
    predictors: Predictors, arm: Ints, y: Floats, link: Link, model: OutcomeModel
) -> tuple[Floats, Smoother | None]:
    """Each unit's predicted mean under each arm. Unknown `y` is NaN.

    A model whose leverages are unknown is cross-fitted, and has no smoother.
    """
    known = ~np.isnan(y)
    known_before = (predictors.covariates, predictors.earlier_arms, predictors.site_indicators)
    is_bare = predictors.order is None and not any(values.size for values in known_before)
    if is_bare or known.sum() < FOLDS:
        # The estimate is then exactly the difference of the arms' means, with Welch's error.
        bare = Predictors(predictors.covariates[:, :0], (), arm_count=predictors.arm_count)
        return AdditiveLearner(bare, smooth=False).adjust(arm, y, "identity")
    if isinstance(model, str) and model != "super_learner":
        return AdditiveLearner(predictors, model == "spline").adjust(arm, y, link)

    from gbar.learners import ensemble  # scikit-learn takes seconds to import

    learner, folds = ensemble.learner(predictors, model), assign_folds(arm, known)
    predicted = np.empty((len(y), predictors.arm_count))
    for fold in range(FOLDS):
        test = folds == fold
        predicted[test] = learner.fit_predict(arm, y, link, known & ~test, test)
    return predicted, None


def assign_folds(arm: Ints, known: Flags) -> Ints:
    """Deal each arm's units into the folds in turn, so that the folds depend on the data alone."""
    folds = np.empty(len(arm), dtype=int)
    folds[np.argsort(((arm.max() + 1) * ~known + arm).astype(np.int8), kind="stable")] = (
        np.arange(len(arm)) % FOLDS
    )
    return folds
