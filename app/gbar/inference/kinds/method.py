"""What the estimators of all these kinds share.

Each estimates a few numbers for every arm, with their influence curves. An estimand is a formula in
those numbers, and the delta method gives its own curve.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from gbar.arrays import Flags, Floats
from gbar.inference.initial import InitialFit, Modelling, fit_initial
from gbar.inference.intervals import UNBOUNDED, Inference, critical_z
from gbar.inference.regression import Model
from gbar.inference.sample import Sample
from gbar.inference.targeting import Fitted
from gbar.protocol import Value
from gbar.protocol.kinds import KINDS

_STEP = 1e-40


@dataclass(frozen=True)
class Start(InitialFit):
    """Its `outcome` predicts `terms["working"]`, a number that stands in for each unit's result."""

    terms: Mapping[str, Floats] = field(default_factory=dict)  # each has a row for each unit

    @classmethod
    def of(cls, sample: Sample, working: Floats, modelling: Modelling) -> Self:
        fitted = fit_initial(_standing_in(sample, working), modelling)
        return cls(**vars(fitted), terms={"working": working})

    def subset(self, members: Flags) -> Self:
        terms = {name: values[members] for name, values in self.terms.items()}
        return replace(super().subset(members), terms=terms)

    def modelled(self, sample: Sample) -> Sample:
        return _standing_in(sample, self.terms["working"])

    def weights(self, sample: Sample, design: Floats, arm: int) -> Floats:
        """One over the chance of this arm and of an outcome, or 0 for a unit without both."""
        chance = design[:, 0, arm] * self.response[:, 0, arm]
        counted = sample.observed & (sample.arms[:, 0] == arm) & (chance > 1e-12)
        return np.divide(1, chance, out=np.zeros(len(chance)), where=counted)


def _standing_in(sample: Sample, working: Floats) -> Sample:
    plain: dict[str, Any] = {"extents": None, "bounds": (None, None), "fixed_scale": None}
    return replace(sample, outcomes=working, kind=KINDS["continuous"], **plain)


class Summary(NamedTuple):
    """The numbers of one arm."""

    values: Floats
    influence: Floats  # numbers × units
    scores: Floats

    @classmethod
    def of(cls, plug_in: Floats, residuals: Floats, start: Start) -> Self:
        """From numbers × units. Where targeting has left some of the residuals, a step takes it."""
        scores = residuals.mean(axis=1)
        values = plug_in.mean(axis=1) + scores
        scale = 1 if start.residual_scale is None else start.residual_scale
        return cls(values, scale * residuals + plug_in - values[:, None], scores)


class Point(Value):
    at: float | str = Field(description="A day, a level, or the name of the measure")
    estimate: float
    low: float
    high: float
    units: int = Field(description="Those at risk on the day, at the level, or with an outcome")

    @classmethod
    def of(
        cls,
        at: float | str,
        fitted: Fitted,
        units: int,
        alpha: float,
        limits: tuple[float, float] = UNBOUNDED,
    ) -> Self:
        value = low = high = float(np.clip(fitted.value, *limits))
        if fitted.std_error > 1e-12 * abs(value):
            # Not Student's: a band would balloon wherever a single event carries the variance.
            found = Inference(fitted.value, fitted.std_error, limits=limits)
            low, high = found.interval(critical_z(alpha))
        return cls(at=at, estimate=value, low=low, high=high, units=units)


class Method(ABC):
    """Formulas are differentiated by a complex step, so they compare only real parts."""

    of_one_arm: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}
    """By estimand, from an arm's numbers. A difference weights these as it weights the arms."""
    of_two_arms: ClassVar[Mapping[str, Callable[[Any, Any], Any]]] = {}
    """By estimand, on its scale. Each side of a contrast is a mix of its arms."""

    @abstractmethod
    def fit(self, sample: Sample, modelling: Modelling) -> Start: ...

    @abstractmethod
    def summary(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, estimand: str
    ) -> Summary: ...

    @abstractmethod
    def profile(
        self, sample: Sample, design: Floats, start: Start, arm: int, targeted: bool, alpha: float
    ) -> list[Point]:
        """What a page draws of one arm."""

    @abstractmethod
    def conventional(self, sample: Sample) -> Model:
        """The regression that a reviewer expects beside any comparison."""

    def require(self, sample: Sample, arms: Sequence[int]) -> None:  # noqa: B027
        """Raises `NotEstimable` if the kind needs more of these arms than a few outcomes."""

    def warnings(self, sample: Sample, arms: Sequence[int]) -> list[str]:
        return []

    def formula(self, estimand: str, weights: Floats, numbers: Any) -> Any:
        """`numbers` has a row for each of the `weights`."""
        if of_one := self.of_one_arm.get(estimand):
            return sum(w * of_one(own) for w, own in zip(weights, numbers, strict=True))
        sides = (np.maximum(sign * weights, 0) for sign in (1, -1))
        return self.of_two_arms[estimand](*(side @ numbers / side.sum() for side in sides))

    def estimate(
        self,
        sample: Sample,
        design: Floats,
        start: InitialFit,
        targeted: bool,
        estimand: str,
        weights: Floats,
    ) -> Fitted:
        """`weights` are by arm."""
        if not isinstance(start, Start):
            raise TypeError("this kind of outcome starts from `fit_start`")
        arms = np.flatnonzero(weights).tolist()
        found = [self.summary(sample, design, start, arm, targeted, estimand) for arm in arms]
        values, weights = np.array([summary.values for summary in found]), weights[arms]
        formula = partial(self.formula, estimand, weights)
        value, influence, score = float(formula(values)), np.zeros(len(sample)), 0.0
        steps = np.eye(values.size).reshape(*values.shape, *values.shape) * (1j * _STEP)
        for summary, own in zip(found, steps, strict=True):
            slopes = np.array([formula(values + step).imag for step in own]) / _STEP
            influence += slopes @ summary.influence
            score += slopes @ summary.scores
        return Fitted(value, influence, score)


def tilt(odds: Floats, weights: Floats, means: Floats) -> Floats:
    """The factors on `odds` that bring the chances' weighted mean to each of `means`.

    This is the targeting step: a logistic regression on an offset, with the clever covariate as its
    weight. The mean is concave in the factor, so Newton's steps rise to it from below.
    """
    weights, inside = weights / weights.sum(), (means > 0) & (means < 1 - 1e-12)
    wanted = means[inside]
    factors = wanted / (1 - wanted) / (weights @ odds)
    for _ in range(100):
        rest = 1 / (1 + factors[:, None] * odds)
        short = wanted - factors * ((odds * rest) @ weights)
        if (np.abs(short) < 1e-12).all():
            break
        factors += short / ((odds * rest * rest) @ weights)
    result = np.where(means > 0, 1e200, 0.0)
    result[inside] = factors
    return result


def chances(odds: Floats) -> Floats:
    return odds / (1 + odds)
