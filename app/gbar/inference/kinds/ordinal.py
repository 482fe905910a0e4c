"""Levels in order. An arm's numbers are its chances of each level or a worse one, but the best.

The working model has proportional odds, so that every unit's distribution is monotone before and
after targeting. The estimands do not need the model to hold.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from gbar.arrays import Floats
from gbar.errors import NotEstimable
from gbar.inference.initial import Modelling
from gbar.inference.kinds.method import Method, Point, Start, Summary, chances, tilt
from gbar.inference.regression import EVENTS_A_COLUMN, NEGLIGIBLE_PENALTY, Fit, Model
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted

_ROUNDS = 6
_LARGEST_SHIFT = 8.0  # in log odds
_ROUNDING = 1e-9


def _log_win_odds(first: Any, second: Any) -> Any:
    middles = (np.append(0, second) + np.append(second, 1)) / 2
    wins = np.diff(first, prepend=0, append=1) @ middles
    if not _ROUNDING < wins.real < 1 - _ROUNDING:
        raise NotEstimable(
            "Every outcome in one arm is better than every one in the other, so no interval can "
            "be given yet."
        )
    return np.log(wins / (1 - wins))


def _mean_log_odds_ratio(first: Any, second: Any) -> Any:
    if np.abs(np.append(first, second).real - 0.5).max() > 0.5 - _ROUNDING:
        raise NotEstimable(
            "The mean cumulative odds ratio needs both arms to have outcomes at the worst level "
            "and at the best. `win_odds` does not."
        )
    return np.mean(np.log((1 - first) / first * second / (1 - second)))


def _at_most(sample: Sample) -> Floats:
    """Cuts × units. A missing outcome is below none."""
    return (sample.outcomes <= np.arange(len(sample.kind.answers) - 1)[:, None]) * 1.0


class Distributions(Method):
    of_two_arms = {
        "win_probability": _log_win_odds,
        "win_odds": _log_win_odds,
        "odds_ratio": _mean_log_odds_ratio,
    }

    def fit(self, sample: Sample, modelling: Modelling) -> Start:
        """The outcome model predicts the share of rivals beaten, and that sets each unit's odds."""
        arms, at_most = sample.arms[:, 0], _at_most(sample)
        scores = sample.kind.scores(sample.outcomes, sample.outcomes, arms)
        if np.isnan(scores[sample.observed]).any():  # the control has no outcome yet
            scores = sample.outcomes
        start = Start.of(sample, scores, modelling)
        shifts = np.zeros(start.outcome.shape)
        for arm in np.unique(arms[sample.observed]):
            own = sample.observed & (arms == arm)
            by_level = np.zeros(len(at_most) + 1)
            by_level[sample.outcomes[own].astype(int)] = scores[own]
            if np.ptp(scores[own]):
                cuts = at_most[:, own].mean(axis=1)
                shifts[:, arm] = _shifts(start.outcome[:, arm], own * 1.0, cuts, by_level)
        return replace(start, terms={**start.terms, "odds": np.exp(-shifts)})

    def conventional(self, sample: Sample) -> Model:
        return Model(
            "Ordinal logistic regression (a conditional odds ratio)",
            _proportional_odds,
            lambda y: (len(y) - np.bincount(y.astype(int)).max()) / EVENTS_A_COLUMN,
            is_ratio=True,
            unreachable=(0, len(sample.kind.answers) - 1),
            robust="sandwich",
            estimand="odds_ratio",
        )

    def summary(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, estimand: str
    ) -> Summary:
        at_most, weights = _at_most(sample), start.weights(sample, design, arm)
        odds, fitting = start.terms["odds"][:, arm], weights if targeted else np.sign(weights)
        fitted = chances(tilt(odds, fitting, at_most @ fitting / fitting.sum())[:, None] * odds)
        return Summary.of(fitted, weights * (at_most - fitted), start)

    def profile(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, alpha: float
    ) -> list[Point]:
        # A one-step estimate need not be monotone, and bars cannot be stacked unless it is.
        values, influence, _ = self.summary(sample, design, start, arm, True, "")
        shares = np.diff(values, prepend=0, append=1)
        curves = np.diff(influence, axis=0, prepend=0, append=0)
        own = sample.outcomes[sample.arms[:, 0] == arm]
        return [
            Point.of(level, Fitted(shares[i], curves[i]), int(np.sum(own == i)), alpha, (0, 1))
            for i, level in enumerate(sample.kind.answers)
        ]


def _proportional_odds(x: Floats, units: Sample, weights: Floats) -> Fit:
    """By Newton's steps, since statsmodels' takes no weights. The tests compare the two."""
    level, weights = np.unique(units.outcomes, return_inverse=True)[1], weights[:, 0]
    shares, x = np.bincount(level, weights) / weights.sum(), x - x.mean(axis=0)
    coefficients = np.append(np.zeros(x.shape[1]), logit(shares.cumsum()[:-1]))
    cuts = np.eye(len(shares) + 1)[:, 1:-1]
    above, below = np.hstack([-x, cuts[level + 1]]), np.hstack([-x, cuts[level]])
    for _ in range(40):
        upper = np.where(level == len(shares) - 1, 1, expit(above @ coefficients))
        lower = np.where(level == 0, 0, expit(below @ coefficients))
        up, down = (edge * (1 - edge) / (upper - lower) for edge in (upper, lower))
        scores = above * up[:, None] - below * down[:, None]
        information = (scores.T * weights) @ scores + NEGLIGIBLE_PENALTY * np.eye(len(coefficients))
        information -= (above.T * (weights * up * (1 - 2 * upper))) @ above
        information += (below.T * (weights * down * (1 - 2 * lower))) @ below
        bread, gradient = np.linalg.inv(information), weights @ scores
        step = bread @ gradient
        if gradient @ step < 1e-10:
            return Fit(coefficients, bread, scores * weights[:, None])
        coefficients += step / max(1, np.abs(step).max())
    raise ArithmeticError("the likelihood has no maximum")


def _shifts(predicted: Floats, own: Floats, cuts: Floats, by_level: Floats) -> Floats:
    """Each unit's log odds of doing better, such that its expected score nears the predicted one.

    Fitting a slope instead would undo the outcome model's shrinkage.
    """
    rises = np.diff(by_level)
    slope, shifts = rises @ (cuts * (1 - cuts)), np.zeros(len(predicted))
    for _ in range(_ROUNDS):
        odds = np.exp(-shifts)
        expected = by_level[-1] - rises @ chances(tilt(odds, own, cuts)[:, None] * odds)
        shifts = np.clip(shifts + (predicted - expected) / slope, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    return shifts
