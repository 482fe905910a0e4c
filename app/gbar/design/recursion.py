"""The rule that turns each version's fit into its randomization function.

With i units enrolled, n₀ of them in burn-in, S = Σ g_j and C = Σ π̂_j, the ḡ-driven version for the
next m units is

    target = (C + m·π̂) / (i − n₀ + m)        g = clip(((i + m)·target − S) / m)

Because of the clip, evaluating any version means running this recursion from the first one.

A later stage runs the same recursion with each unit counted by its `reach`: the chance, under its
version, of the arms already given. S is then the running sum of the *products* of probabilities.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from gbar.arrays import Floats
from gbar.design.versions import Version
from gbar.learners.ridge import Link


class Step(NamedTuple):
    """One version at given covariates: floats for one unit, arrays for several."""

    version: Version
    fitted: Any  # π̂, or the benefit design's lean; None for a constant version
    target: Any
    probability: Any
    reach: Any
    treated_before: Any  # S
    reached_before: Any  # i
    fitted_sum: Any  # C, this version included

    @property
    def average_before(self) -> Any:
        """The ḡ that this version was calibrated against."""
        return self.treated_before / self.reached_before if self.reached_before else None


class Sums(NamedTuple):
    """Where the recursion starts."""

    treated: Any = 0.0
    reached: Any = 0.0
    fitted: Any = 0.0
    adaptive_units: int = 0


def fitted_values(coefficients: Floats, link: Link, features: Floats) -> Floats:
    """What each fit asks for, as fits × units, from fits × arms × features and features × units."""
    if link == "logit":
        # The log of the ratio of p(1 − p), written so that it stays finite.
        control, treated = (np.abs(coefficients[:, arm] @ features) for arm in (0, 1))
        return _neyman(control - treated + 2 * np.log(expit(treated) / expit(control)))
    contrasts = coefficients[:, 1] - coefficients[:, 0]
    if features.shape[1] > features.shape[0]:
        used = contrasts.any(axis=0)  # most features never enter a difference between the arms
        contrasts, features = contrasts[:, used], features[used]
    return (_lean if link == "identity" else _neyman)(contrasts @ features)


def _neyman(log_variance_ratio: Floats) -> Floats:
    """σ₁/(σ₁ + σ₀), overwriting its argument."""
    values = log_variance_ratio
    values *= -0.5
    with np.errstate(over="ignore"):
        np.exp(values, out=values)
    values += 1
    return np.reciprocal(values, out=values)


def _lean(effect: Floats) -> Floats:
    """Γ with ν = 0 and b = 1: a cubic from 0 at an effect of −1 to 1 at an effect of 1."""
    x = np.clip(effect, -1, 1)
    return 0.5 + x * (0.75 - 0.25 * x * x)


def steered_sums(start: Sums, sizes: Floats, fitted: Floats, low: float) -> Sums:
    """Where `recursion` stands after ḡ-driven versions, for one unit at the first stage.

    A live enrolment passes through every version so far, and only the clip needs a loop for that.
    """
    fitted_sums, units = start.fitted + (sizes * fitted).cumsum(), sizes.cumsum()
    goals = (start.reached + units) * fitted_sums / (start.adaptive_units + units)
    treated, steps = start.treated, np.array([goals, sizes * low, sizes * (1 - low)])
    for goal, least, most in zip(*steps.tolist(), strict=True):
        gap = goal - treated
        treated += least if gap < least else most if gap > most else gap
    added = int(units[-1])
    return Sums(
        treated, start.reached + added, float(fitted_sums[-1]), start.adaptive_units + added
    )


def recursion(
    versions: Sequence[Version], fitted_by_fit: Iterator[Any], reaches: Iterable[Any], start: Sums
) -> Iterator[tuple[Any, ...]]:
    """Yields the fields of a `Step` for each version. Floats and arrays go through alike."""
    treated, reached, fitted_sum, adaptive_units = start
    fit = fitted = target = None
    probability: Any
    for version, reach in zip(versions, reaches, strict=False):
        if version.fit != fit:
            fit, fitted = version.fit, next(fitted_by_fit)
        size, low = version.size, version.floor
        weight = size * reach
        if fitted is None:
            probability = version.probability
        elif version.rule == "benefit":
            target = probability = low + (1 - 2 * low) * fitted
        else:
            target = probability = fitted
            if version.rule == "gbar_neyman":
                fitted_sum = fitted_sum + size * fitted
                adaptive_units += size
                target = fitted_sum / adaptive_units
                # The tiny term covers a path that this version gives no chance.
                probability = ((reached + weight) * target - treated) / (weight + 1e-200)
            if type(probability) is not float:
                probability = np.minimum(np.maximum(probability, low), 1 - low)
            elif not low <= probability <= 1 - low:
                probability = low if probability < low else 1 - low
        yield version, fitted, target, probability, reach, treated, reached, fitted_sum
        treated = treated + weight * probability
        reached = reached + weight
