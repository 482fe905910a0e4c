"""The targeting step, and the two estimators built on it.

Each takes one `design` array (units × stages × arms). Given the average design ḡ it is ADL-TMLE,
and no individual probability can reach it. Given each unit's own g_i it is AD-TMLE. With `targeted`
off it is the one-step (AIPW) form of either.
"""

from dataclasses import dataclass

import numpy as np

from gbar.arrays import NOT_REACHED, Floats, Ints, given
from gbar.errors import NotEstimable
from gbar.inference.initial import CLIP, InitialFit
from gbar.inference.sample import Sample

_SCORE_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Fitted:
    """An estimate and its influence curve D, on the outcome's scale."""

    value: float
    influence: Floats
    score: float = 0.0  # what is left of the mean of H·(Y − Q̄*), which targeting takes to 0
    epsilon: float = 0.0

    @property
    def std_error(self) -> float:
        size = np.abs(self.influence).max() or 1.0  # so that tiny outcomes do not square to 0
        return float(size * np.linalg.norm(self.influence / size) / len(self.influence))


def _divide(weight: Floats | float, chance: Floats) -> Floats:
    """An arm that had no chance gets no weight."""
    return np.divide(weight, chance, out=np.zeros_like(chance), where=chance > 1e-12)


def _moved(odds_against: Floats, epsilon: float, clever: Floats) -> Floats:
    """expit(logit Q̄ + ε·H), in place and with no logarithm: this is most of a targeting step."""
    values = clever * -epsilon
    with np.errstate(over="ignore"):
        np.exp(values, out=values)
        values *= odds_against
    values += 1
    return np.reciprocal(values, out=values)


def fluctuate(initial: Floats, clever: Floats, arm: Ints, y: Floats) -> tuple[Floats, float]:
    """Solve Σ H·(Y − expit(logit Q̄ + ε·H)) = 0 for ε. Returns Q̄* under each arm, and ε."""
    odds_against, weight = (1 - initial) / initial, given(clever, arm)
    used = ~np.isnan(y) & (weight != 0)
    odds, h, y = given(odds_against, arm)[used], weight[used], y[used]
    if not used.any():
        raise NotEstimable("No unit with an outcome has followed this regime yet.")
    size = np.abs(h).sum()
    # The score falls as ε rises, so Newton's steps can be kept inside a shrinking bracket.
    low, high, epsilon, stride = -np.inf, np.inf, 0.0, 2 * len(h) / size
    for _ in range(200):
        mean = _moved(odds, epsilon, h)
        score = h @ (y - mean)
        if abs(score) <= _SCORE_TOLERANCE * size:
            return _moved(odds_against, epsilon, clever), float(epsilon)
        low, high = (epsilon, high) if score > 0 else (low, epsilon)
        step = score / ((h * h) @ (mean * (1 - mean)) + 1e-100)
        epsilon += min(max(step, -stride), stride)
        stride *= 1.5
        if not low < epsilon < high:
            epsilon = (low + high) / 2
    raise NotEstimable("The targeting step could not solve its score equation on these data.")


def _step(
    initial: Floats, clever: Floats, arm: Ints, y: Floats, targeted: bool
) -> tuple[Floats, Floats, float]:
    """Q̄* under each arm, each unit's weighted residual, and ε."""
    means, epsilon = np.clip(initial, CLIP, 1 - CLIP), 0.0
    if targeted:
        means, epsilon = fluctuate(means, clever, arm, y)
    residual = np.where(np.isnan(y), 0.0, given(clever, arm) * (y - given(means, arm)))
    return means, residual, epsilon


def _finish(
    plug_in: Floats,
    residual: Floats,
    scaled_residual: Floats,
    targeted: bool,
    epsilon: float,
    scale: tuple[float, float],
) -> Fitted:
    low, span = scale
    score = float(residual.mean())
    value = float(plug_in.mean()) + (0.0 if targeted else score)
    influence = span * (scaled_residual + plug_in - value)
    return Fitted(low + span * value, influence, span * score, epsilon)


def contrast(
    sample: Sample, design: Floats, initial: InitialFit, targeted: bool, weights: Floats
) -> Fitted:
    """Σ weight·mean over a one-stage trial's arms, with one ε on H = weight(A)/g(A|W)."""
    clever = _divide(weights, design[:, 0] * initial.response[:, 0])
    y = sample.scaled(sample.outcomes)
    means, residual, epsilon = _step(
        sample.scaled(initial.outcome), clever, sample.arms[:, 0], y, targeted
    )
    scaled = residual if initial.residual_scale is None else residual * initial.residual_scale
    return _finish(means @ weights, residual, scaled, targeted, epsilon, (0.0, sample.scale[1]))


def regime_mean(
    sample: Sample, design: Floats, initial: InitialFit, targeted: bool, policy: Floats
) -> Fitted:
    """The mean outcome if arms were given with the chances in `policy` (g*).

    Sequential regression, from the last stage back, targeting each stage with H = Π g* / design.
    A unit that was not randomized at a stage follows every regime there.
    """
    arms = np.maximum(sample.arms, 0)
    chances = np.where(sample.arms[:, :, None] >= 0, policy, np.eye(design.shape[2])[0])
    weights = chances / initial.response
    for stage in range(1, arms.shape[1]):
        weights[:, stage] *= given(weights[:, stage - 1], arms[:, stage - 1])[:, None]

    value, (residuals, scaled) = sample.scaled(sample.outcomes), np.zeros((2, len(sample)))
    for stage in reversed(range(arms.shape[1])):
        reached = sample.arms[:, stage] != NOT_REACHED
        target = np.where(reached, value, np.nan)
        if stage == arms.shape[1] - 1:
            start, scale = sample.scaled(initial.outcome), initial.residual_scale
        else:
            start, scale, _ = initial.modelling.regress(sample, stage, target, "identity")
        clever = _divide(weights[:, stage], design[:, stage])
        means, residual, epsilon = _step(start, clever, arms[:, stage], target, targeted)
        residuals += residual
        scaled += residual if scale is None else residual * scale
        value = np.where(reached, (chances[:, stage] * means).sum(axis=1), value)
    return _finish(value, residuals, scaled, targeted, epsilon, sample.scale)
