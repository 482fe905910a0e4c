"""What a page draws of each arm: a survival curve, the shares of the levels, or a rate."""

from contextlib import suppress

import numpy as np

from gbar.errors import NotEstimable
from gbar.inference.estimands import Estimand, Question
from gbar.inference.kinds import METHODS
from gbar.inference.kinds.method import Point, Start
from gbar.inference.report import Analysis
from gbar.inference.sample import LEAST_OUTCOMES
from gbar.protocol import Value


class Profile(Value):
    arm: str
    points: list[Point]  # each interval holds for its own point, and not for all at once


def profiles(
    analysis: Analysis, question: Question, estimand: Estimand, alpha: float
) -> list[Profile]:
    """Of the estimand's units, for each arm that was open to them all and has a few outcomes.

    There are none for an outcome that is analysed by its mean, or while the data are too few.
    """
    part, own, _ = analysis.concurrent(estimand)
    sample, design, start = part.sample, part.design(question), None
    with suppress(NotEstimable):
        start = None if sample.kind.by_mean else part.initial
    if not isinstance(start, Start):
        return []
    start = start.under(sample, design)
    if (keep := own.members) is not None:
        sample, design, start = sample.subset(keep), design[keep], start.subset(keep)
    counts = np.bincount(sample.arms[sample.observed, 0], minlength=len(sample.arm_names))
    drawn = counts >= LEAST_OUTCOMES
    if sample.offered is not None:
        drawn &= sample.offered.all(axis=0)
    method = METHODS[sample.kind.name]
    return [
        Profile(
            arm=name, points=method.profile(sample, design, start, arm, question.targeted, alpha)
        )
        for arm, name in enumerate(sample.arm_names)
        if drawn[arm]
    ]
