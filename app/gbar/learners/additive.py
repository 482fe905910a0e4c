"""Additive models of all arms at once: a part they share, and each arm's difference from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from gbar.arrays import Floats, Ints
from gbar.learners.basis import Layout
from gbar.learners.ridge import (
    FIRMNESS,
    JITTER,
    ROWS_AT_ONCE,
    Link,
    Ridge,
    Selection,
    penalised_glm,
)

WEAK_PENALTY = 0.01  # keeps a logistic fit finite when an arm has no events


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
    difference: Floats  # for all differences, or a row for each; first comes the overall one

    @classmethod
    def uniform(cls, layout: Layout, arm: float, shared: float, interaction: float) -> "Caution":
        values = np.empty((2, len(layout.priors)))
        values[0], values[1], values[:, 0] = shared, interaction, (0, arm)
        return cls(*values)


class Part(NamedTuple):
    """Some units of one arm."""

    arm: int
    rows: Ints
    features: Floats
    gram: Floats


def split_by_arm(features: Floats, arm: Ints, rows: Ints) -> list[Part]:
    parts, arms = [], arm[rows]
    for level in range(int(arms.max(initial=0)) + 1):
        own = rows.compress(arms == level)
        for start in range(0, len(own), ROWS_AT_ONCE):
            chunk = own[start : start + ROWS_AT_ONCE]
            values = features.take(chunk, axis=0)
            parts.append(Part(level, chunk, values, values.T @ values))
    return parts


class Regression:
    """Features and arms, prepared once for any number of responses.

    Its columns are the features, and then the features again for each difference. With two arms
    there is one difference. With more, each arm has its own, from the mean of all.
    """

    @classmethod
    def of(cls, features: Floats, arm: Ints, layout: Layout, arms: int = 2) -> Self:
        return cls(split_by_arm(features, arm, np.arange(len(arm))), layout, arms)

    def __init__(self, parts: Sequence[Part], layout: Layout, arms: int = 2) -> None:
        self._parts = parts
        self.rows = np.concatenate([part.rows for part in parts])
        self._count = len(self.rows)
        ends = accumulate((len(part.rows) for part in parts), initial=0)
        self._slices = [slice(*pair) for pair in pairwise(ends)]  # each part's place in `rows`
        self._grams = grams = np.zeros((arms, *parts[0].gram.shape))
        for part in parts:
            grams[part.arm] += part.gram
        self.counts = grams[:, 0, 0].copy()  # of each arm
        differences = (np.eye(arms) - self.counts / self._count)[:, arms == 2 :]
        self._coding = np.hstack([np.ones((arms, 1)), differences])  # arms × sets of columns
        self._center = grams[:, 0].sum(axis=0) / self._count
        self._center[0] = 0.0
        # Centring the Gram matrices saves a pass over the features.
        grams -= grams[:, :, :1] * self._center
        grams -= grams[:, :1, :] * self._center[:, None]
        self._diagonal = (self._coding.T**2 @ grams.diagonal(axis1=1, axis2=2)).ravel()
        self._sets = layout.repeated(self._coding.shape[1])
        self._ridge = Ridge(self._diagonal, self._gram_rows, self._count, self._sets)

    def _gram_rows(self, columns: Ints) -> Floats:
        """Rows of Z'Z. With many arms, the whole of it would be large and nearly all unused."""
        sets, features = np.divmod(columns, len(self._center))
        weights = self._coding.T[sets, None, :] * self._coding.T
        rows = weights @ self._grams[:, features].transpose(1, 0, 2)
        return rows.reshape(len(columns), len(self._diagonal))

    def fit(self, y: Floats, link: Link, caution: Caution, robust: bool = False) -> ArmModel:
        """Choose the penalties by least squares, and then fit on the link's scale.

        With `robust`, a few extreme responses cannot make a term look important. That sets a high
        bar, so in a GLM a term that clears it sheds its penalty sooner.
        """
        y = y.take(self.rows)
        mean = y.sum() / self._count
        chosen = self._select(y - mean, caution, robust)
        joint = np.zeros(len(self._diagonal))
        if link == "identity":
            joint[chosen.columns] = chosen.coefficients
            joint[0] += mean
        else:
            penalties = chosen.penalties
            if robust:
                information = self._diagonal[chosen.columns]
                penalties = (
                    penalties**2 / (penalties + FIRMNESS * information) + JITTER * information
                )
            if link == "logit":
                penalties = penalties * mean * (1 - mean) + WEAK_PENALTY * (chosen.columns > 0)
            joint[chosen.columns] = penalised_glm(self._design(chosen.columns), y, penalties, link)
        return self._model(joint, link)

    def _model(self, joint: Floats, link: Link) -> ArmModel:
        coefficients = self._coding @ joint.reshape(-1, len(self._center))
        coefficients[:, 0] -= coefficients @ self._center
        return ArmModel(coefficients, link)

    def _select(self, deviations: Floats, caution: Caution, robust: bool) -> Selection:
        squares = deviations * deviations
        total = float(squares.sum())
        by_set = np.empty((self._coding.shape[1], len(self._center)))
        by_set[0], by_set[1:] = caution.shared, caution.difference
        if len(by_set) > 2:  # unpenalised, one difference would be the sum of the others
            by_set[1, by_set[1] == 0] = np.inf
        cautions = by_set.ravel()
        # For each arm and feature x: Σ deviation·x, Σ square·x and Σ square·x².
        sums, square_sums, raw = np.zeros((3, len(self.counts), len(self._center)))
        for part, own in zip(self._parts, self._slices, strict=True):
            sums[part.arm] += deviations[own] @ part.features
            if robust:
                square_sums[part.arm] += squares[own] @ part.features
                raw[part.arm] += squares[own] @ (part.features * part.features)
        if robust and total > 0:
            centred = raw - self._center * (2 * square_sums - square_sums[:, :1] * self._center)
            modelled = np.maximum(self._diagonal * (total / self._count), 1e-9 * total)
            cautions *= np.maximum(1, (self._coding.T**2 @ centred).ravel() / modelled)
        moment = (self._coding.T @ (sums - sums[:, :1] * self._center)).ravel()
        return self._ridge.select(moment, total, cautions)

    def _design(self, columns: Ints) -> Floats:
        sets, feature = np.divmod(columns, len(self._center))
        design, center = np.empty((self._count, len(columns))), self._center[feature]
        scales = self._coding[:, sets]
        for part, own in zip(self._parts, self._slices, strict=True):
            block = part.features.take(feature, axis=1, out=design[own], mode="clip")
            block -= center
            block *= scales[part.arm]
        return design
