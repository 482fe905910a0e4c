"""Additive models of both arms at once: a part they share, and a difference between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from gbar.arrays import Floats, Ints
from gbar.learners.basis import Layout
from gbar.learners.ridge import JITTER, ROWS_AT_ONCE, Link, Ridge, Selection, penalised_glm

_FIRMNESS = 2.0
_WEAK_PENALTY = 0.01  # keeps a logistic fit finite when an arm has no events


@dataclass(frozen=True)
class ArmModel:
    coefficients: Floats  # arms × features
    link: Link

    def predict(self, features: Floats) -> Floats:
        """Units × arms."""
        eta = features @ self.coefficients.T
        if self.link == "identity":
            return eta
        return np.exp(np.minimum(eta, 700)) if self.link == "log" else expit(eta)


@dataclass(frozen=True)
class Caution:
    """The z² that a term must pass to enter, for each feature. See `Ridge.select`."""

    shared: Floats
    difference: Floats  # its first entry is the arms' overall difference

    @classmethod
    def uniform(cls, layout: Layout, arm: float, shared: float, interaction: float) -> "Caution":
        values = np.empty((2, len(layout.priors)))
        values[0], values[1], values[:, 0] = shared, interaction, (0, arm)
        return cls(*values)


class Part(NamedTuple):
    """Some units of one arm. Folds that share a part share the work on it."""

    arm: int
    rows: Ints
    features: Floats
    gram: Floats


def split_by_arm(features: Floats, arm: Ints, rows: Ints) -> list[Part]:
    parts, arms = [], arm[rows]
    for level in (0, 1):
        own = rows.compress(arms == level)
        for start in range(0, len(own), ROWS_AT_ONCE):
            chunk = own[start : start + ROWS_AT_ONCE]
            values = features.take(chunk, axis=0)
            parts.append(Part(level, chunk, values, values.T @ values))
    return parts


class Regression:
    """Features and arms, prepared once for any number of responses."""

    @classmethod
    def of(cls, features: Floats, arm: Ints, layout: Layout) -> Self:
        return cls(split_by_arm(features, arm, np.arange(len(arm))), layout)

    def __init__(self, parts: Sequence[Part], layout: Layout) -> None:
        self._parts = parts
        self.rows = np.concatenate([part.rows for part in parts])
        self._count = len(self.rows)
        ends = accumulate((len(part.rows) for part in parts), initial=0)
        self._slices = [slice(*pair) for pair in pairwise(ends)]  # each part's place in `rows`
        grams = np.zeros((2, *parts[0].gram.shape))
        for part in parts:
            grams[part.arm] += part.gram
        self._contrasts = np.array([0.0, 1.0]) - grams[1, 0, 0] / self._count
        self._center = (grams[0, 0] + grams[1, 0]) / self._count
        self._center[0] = 0.0
        # Centring the Gram matrices saves a pass over the features.
        grams -= grams[:, :, :1] * self._center
        grams -= grams[:, :1, :] * self._center[:, None]
        width, (control, treated) = len(self._center), self._contrasts
        self._gram = np.empty((2 * width, 2 * width))
        self._gram[:width, :width] = grams[0] + grams[1]
        self._gram[:width, width:] = self._gram[width:, :width] = (
            control * grams[0] + treated * grams[1]
        )
        self._gram[width:, width:] = control**2 * grams[0] + treated**2 * grams[1]
        self._ridge = Ridge(self._gram, self._count, layout.doubled)

    def fit(
        self,
        y: Floats,
        link: Link,
        caution: Caution,
        robust: bool = False,
        working: Floats | None = None,
    ) -> ArmModel:
        """Choose the penalties by least squares, and then fit on the link's scale.

        A GLM's penalties are chosen on the `working` response, if there is one. With `robust`, a
        few extreme responses cannot make a term look important. That sets a high bar, so in a GLM
        a term that clears it sheds its penalty sooner.
        """
        judged = (y if working is None else working).take(self.rows)
        mean = judged.sum() / self._count
        chosen = self._select(judged - mean, caution, robust)
        joint = np.zeros(len(self._gram))
        if link == "identity":
            joint[chosen.columns] = chosen.coefficients
            joint[0] += mean
        else:
            penalties = chosen.penalties
            if robust:
                information = self._gram.diagonal()[chosen.columns]
                penalties = (
                    penalties**2 / (penalties + _FIRMNESS * information) + JITTER * information
                )
            if link == "logit":
                penalties = penalties * mean * (1 - mean) + _WEAK_PENALTY * (chosen.columns > 0)
            start = None if working is None else chosen.coefficients[1:]
            joint[chosen.columns] = penalised_glm(
                self._design(chosen.columns), y.take(self.rows), penalties, link, start
            )
        shared, difference = joint.reshape(2, -1)
        coefficients = shared + self._contrasts[:, None] * difference
        coefficients[:, 0] -= coefficients @ self._center
        return ArmModel(coefficients, link)

    def residuals(self, model: ArmModel, y: Floats) -> Floats:
        """Of a linear model, each under its unit's own arm. NaN outside this regression's rows."""
        residuals = np.full(len(y), np.nan)
        for part in self._parts:
            residuals[part.rows] = y[part.rows] - part.features @ model.coefficients[part.arm]
        return residuals

    def _select(self, deviations: Floats, caution: Caution, robust: bool) -> Selection:
        squares = deviations * deviations
        total = float(squares.sum())
        cautions = np.concatenate([caution.shared, caution.difference])
        # For each arm and feature x: Σ deviation·x, Σ square·x and Σ square·x².
        sums, square_sums, raw = np.zeros((3, 2, len(self._center)))
        for part, own in zip(self._parts, self._slices, strict=True):
            sums[part.arm] += deviations[own] @ part.features
            if robust:
                square_sums[part.arm] += squares[own] @ part.features
                raw[part.arm] += squares[own] @ (part.features * part.features)
        if robust and total > 0:
            centred = raw - self._center * (2 * square_sums - square_sums[:, :1] * self._center)
            modelled = np.maximum(self._gram.diagonal() * (total / self._count), 1e-9 * total)
            cautions *= np.maximum(1, _joined(centred, self._contrasts**2) / modelled)
        moment = _joined(sums - sums[:, :1] * self._center, self._contrasts)
        return self._ridge.select(moment, total, cautions)

    def _design(self, columns: Ints) -> Floats:
        is_difference, feature = np.divmod(columns, len(self._center))
        design, center = np.empty((self._count, len(columns))), self._center[feature]
        scales = np.where(is_difference, self._contrasts[:, None], 1.0)
        for part, own in zip(self._parts, self._slices, strict=True):
            block = part.features.take(feature, axis=1, out=design[own], mode="clip")
            block -= center
            block *= scales[part.arm]
        return design


def _joined(by_arm: Floats, contrasts: Floats) -> Floats:
    """From sums within each arm, those for the shared columns and then for the differences."""
    return np.concatenate([by_arm[0] + by_arm[1], contrasts @ by_arm])
