"""What a design learns from the outcomes in hand."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints, given
from gbar.learners.additive import ArmModel, Caution, Regression, split_by_arm
from gbar.learners.basis import Basis, Layout
from gbar.learners.ridge import Link
from gbar.learners.terms import NumberTerm
from gbar.learners.variance import (
    distances,
    fit_mean,
    fit_risk,
    fit_spread,
    squared_residuals,
    variances,
)

_LEAST_WEIGHTED_PROBABILITY = 0.05  # one unlikely assignment must not decide who benefits


def design_basis(
    values: Floats, levels: Sequence[int], optional: Sequence[bool], stage: int
) -> Basis:
    """The features that a stage's fits are made on. `levels` is 0 for a number.

    The splines' sharper curves get more of the prior than in an outcome model, to follow a jump.
    """
    terms = [
        replace(term, priors=np.sqrt(term.priors).tolist())
        if isinstance(term, NumberTerm)
        else term
        for term in Basis.fit(values, levels, optional).terms
    ]
    return Basis(terms, stage)


def fit_variances(
    features: Sequence[Floats],
    layouts: Sequence[Layout],
    arms: Ints,
    y: Floats,
    link: Link,
    arm_count: int,
) -> list[ArmModel]:
    """For each stage, a model of the quantity whose square root each arm's share should follow.

    At the last stage that is the outcome's variance. At an earlier one it is what the arm adds to
    the summed variance of the embedded regimes' means, if later stages are allocated at their best:

        E[(σ(0,H) + σ(1,H))² | arm, history] + Σ_regimes Var[Q̄(regime, H) | arm, history]

    Units whose `y` is NaN are left out.
    """
    known = ~np.isnan(y)
    low, high = (0.0, 1.0) if link == "logit" else (float(y[known].min()), float(y[known].max()))
    span = high - low or 1.0
    means = ((y - low) / span)[:, None]  # units × the regimes of the stages still to come
    cost = np.zeros(len(y))
    models: list[ArmModel] = []
    for stage in reversed(range(len(features))):
        x, layout, is_last = features[stage], layouts[stage], not models
        arm = np.maximum(arms[:, stage], 0)
        # A unit whose outcome came before this stage keeps its mean, and costs nothing more.
        earlier_means, earlier_cost = np.tile(means, arm_count), np.zeros(len(y))
        for randomized in (True, False):
            members = arms[:, stage] >= 0 if randomized else arms[:, stage] == NOT_RANDOMIZED
            members &= known
            if not members.any():
                continue
            regression = Regression(split_by_arm(x, arm, members.nonzero()[0]), layout, arm_count)
            if link == "logit" and is_last:
                spread = fit_risk(regression, means[:, 0], layout)
                fits = [spread]
            else:
                fits = [fit_mean(regression, target, layout) for target in means.T]
                pairs = zip(fits, means.T, strict=True)
                squares = cost + sum(squared_residuals(regression, fit, arm, t) for fit, t in pairs)
                sizes = distances(regression, fits[0], arm, means[:, 0]) if is_last else None
                spread = fit_spread(regression, squares, layout, sizes)
            if randomized:
                models.append(_on_outcome_scale(spread, span))
            if stage:
                own = x[members]
                predicted = np.stack([fit.predict(own) for fit in fits], axis=2)
                earlier_means[members] = predicted.reshape(len(own), -1)
                # A unit that is not randomized again informs both regimes at no extra cost.
                deviations = np.sqrt(variances(spread, own)).sum(axis=1)
                earlier_cost[members] = deviations**2 / (1 if randomized else arm_count)
        means, cost = earlier_means, earlier_cost
    return models[::-1]


def _on_outcome_scale(model: ArmModel, span: float) -> ArmModel:
    coefficients = model.coefficients.copy()
    coefficients[:, 0] += 2 * np.log(span)
    return ArmModel(coefficients, model.link)


def fit_benefit(
    features: Floats, layout: Layout, arm: Ints, probability: Floats, benefit: Floats
) -> ArmModel:
    """The conditional average treatment effect, fitted on doubly robust pseudo-outcomes."""
    span = np.ptp(benefit) or 1.0
    y = (benefit - benefit.min()) / span
    caution = Caution.uniform(layout, arm=0, shared=1, interaction=1)
    means = Regression.of(features, arm, layout).fit(y, "identity", caution).predict(features)
    chance = np.maximum(np.where(arm, probability, 1 - probability), _LEAST_WEIGHTED_PROBABILITY)
    residual = y - given(means, arm)
    pseudo = means[:, 1] - means[:, 0] + (2 * arm - 1) * residual / chance
    effect = Regression.of(features, np.zeros_like(arm), layout).fit(pseudo, "identity", caution)
    return ArmModel(effect.coefficients * span * [[0.0], [1.0]], "identity")
