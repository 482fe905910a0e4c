"""What a design learns from the outcomes in hand."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints, given
from gbar.learners.additive import ArmModel, Caution, Regression
from gbar.learners.basis import Basis, Layout
from gbar.learners.ridge import Link
from gbar.learners.screening import Screening
from gbar.learners.terms import NumberTerm
from gbar.learners.variance import screen_risk, screen_spread, variances

_LEAST_WEIGHTED_PROBABILITY = 0.05  # one unlikely assignment must not decide who benefits


def design_basis(
    values: Floats, levels: Sequence[int], optional: Sequence[bool], stage: int
) -> Basis:
    """The features that a stage's fits are made on. `levels` is 0 for a number.

    A spline's sharp curves get as much of the prior as its gentle ones, to follow a jump.
    """
    terms = [
        replace(term, priors=[1.0] * len(term.priors)) if isinstance(term, NumberTerm) else term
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
    seen = y[known]
    low, high = (0.0, 1.0) if link == "logit" else (float(seen.min()), float(seen.max()))
    span = high - low or 1.0
    means = ((y - low) / span)[None]  # the regimes of the stages still to come × units
    cost: Floats | None = None
    models: list[ArmModel] = []
    for stage in reversed(range(len(features))):
        x, arm = features[stage], arms[:, stage]
        groups = {True: arm >= 0}
        if stage:
            groups[False] = arm == NOT_RANDOMIZED
            # A unit whose outcome came before this stage keeps its mean, and costs nothing more.
            earlier_means, earlier_cost = np.tile(means, (arm_count, 1)), np.zeros(len(y))
        for randomized, members in groups.items():
            if not len(rows := (members & known).nonzero()[0]):
                continue
            own = arm.take(rows).astype(np.intp) if randomized else np.zeros_like(rows)
            screening = Screening(x, rows, own, layouts[stage], arm_count)
            targets = means.take(rows, axis=1)
            if cost is None and link == "logit":
                spread = screen_risk(screening, targets[0])
                fits = [spread]
            else:
                fits, spread = screen_spread(
                    screening, targets, None if cost is None else cost[rows]
                )
            if randomized:
                models.append(screening.model(spread, offset=2 * math.log(span)))
            if stage:
                predicted = [screening.model(fit).predict(x[rows]).T for fit in fits]
                earlier_means[:, rows] = np.stack(predicted, axis=1).reshape(-1, len(rows))
                # A unit that is not randomized again informs both regimes at no extra cost.
                deviations = np.sqrt(variances(screening.model(spread), x[rows])).sum(axis=1)
                earlier_cost[rows] = deviations**2 / (1 if randomized else arm_count)
        if stage:
            means, cost = earlier_means, earlier_cost
    return models[::-1]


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
