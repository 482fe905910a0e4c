"""What a design learns from the outcomes in hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints, given
from gbar.learners.additive import ArmModel, Caution, Regression
from gbar.learners.basis import Basis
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


class Lesson(NamedTuple):
    """What one fit learns from: the units in `rows`, which have an outcome."""

    bases: Sequence[Basis]  # by stage
    features: Sequence[Floats]  # by stage, of every unit
    rows: Ints
    arms: Ints  # rows × stages
    y: Floats
    designs: Floats  # every unit's g at the first stage

    @property
    def shape(self) -> tuple[object, ...]:
        """Lessons of one shape can be fitted together. It starts with their size."""
        shape: list[object] = [len(self.rows), self.bases[0].shape]
        for stage, basis in enumerate(self.bases[1:], start=1):
            arm = self.arms[:, stage]
            shape += [basis.shape, np.sum(arm >= 0), np.sum(arm == NOT_RANDOMIZED)]
        return tuple(shape)


def fit_variances(lessons: Sequence[Lesson], link: Link, arm_count: int) -> list[list[ArmModel]]:
    """For each lesson and stage, a model of the quantity whose root each arm's share should follow.

    At the last stage that is the outcome's variance. At an earlier one it is what the arm adds to
    the summed variance of the embedded regimes' means, if later stages are allocated at their best:

        E[(σ(0,H) + σ(1,H))² | arm, history] + Σ_regimes Var[Q̄(regime, H) | arm, history]
    """
    bases, features, *by_unit, _ = zip(*lessons, strict=True)
    rows, arms, y = map(np.array, by_unit)
    trials, span = len(lessons), np.ones((len(lessons), 1))
    if link != "logit":
        y -= y.min(axis=1, keepdims=True)
        span = y.max(axis=1, keepdims=True)
        span[span == 0] = 1.0
    means = (y / span)[None]  # the regimes of the stages still to come × trials × units
    cost: Floats | None = None
    models: list[list[ArmModel]] = [[] for _ in lessons]
    for stage in reversed(range(arms.shape[2])):
        x, arm = [own[stage] for own in features], arms[:, :, stage].astype(np.intp)
        groups = {True: arm >= 0}
        if stage:
            groups[False] = arm == NOT_RANDOMIZED
            # A unit whose outcome came before this stage keeps its mean, and costs nothing more.
            earlier_means, earlier_cost = np.tile(means, (arm_count, 1, 1)), np.zeros(y.shape)
        for randomized, members in groups.items():
            if not (places := members.ravel().nonzero()[0].reshape(trials, -1)).size:
                continue
            units, own = rows.take(places), arm.take(places) * randomized
            screening = Screening(x, units, own, bases[0][stage].layout, arm_count)
            targets = means.reshape(len(means), -1).take(places, axis=1)
            if cost is None and link == "logit":
                spread = screen_risk(screening, targets[0])
                fits = [spread]
            else:
                costs = None if cost is None else cost.take(places)
                fits, spread = screen_spread(screening, targets, costs)
            if randomized:
                fitted = screening.models(spread, offsets=2 * np.log(span))
                models = [[model, *later] for model, later in zip(fitted, models, strict=True)]
            if stage:
                found = zip(*map(screening.models, (spread, *fits)), strict=True)
                for trial, (of_spread, *of_means) in enumerate(found):
                    at, mine = x[trial][units[trial]], members[trial]
                    predicted = np.stack([model.predict(at).T for model in of_means], axis=1)
                    earlier_means[:, trial, mine] = predicted.reshape(-1, len(at))
                    # A unit that is not randomized again informs both regimes at no extra cost.
                    deviations = np.sqrt(variances(of_spread, at)).sum(axis=1)
                    earlier_cost[trial, mine] = deviations**2 / (1 if randomized else arm_count)
        if stage:
            means, cost = earlier_means, earlier_cost
    return models


def fit_benefit(lesson: Lesson, scale: float) -> ArmModel:
    """The conditional average treatment effect times `scale`, on doubly robust pseudo-outcomes."""
    features, layout = lesson.features[0][lesson.rows], lesson.bases[0].layout
    arm, benefit = lesson.arms[:, 0], lesson.y * scale
    span = np.ptp(benefit) or 1.0
    y = (benefit - benefit.min()) / span
    caution = Caution.uniform(layout, arm=0, shared=1, interaction=1)
    means = Regression.of(features, arm, layout).fit(y, "identity", caution).predict(features)
    chance = np.maximum(given(lesson.designs[lesson.rows], arm), _LEAST_WEIGHTED_PROBABILITY)
    residual = y - given(means, arm)
    pseudo = means[:, 1] - means[:, 0] + (2 * arm - 1) * residual / chance
    effect = Regression.of(features, np.zeros_like(arm), layout).fit(pseudo, "identity", caution)
    return ArmModel(effect.coefficients * span * [[0.0], [1.0]], "identity")
