"""Covariates expanded into splines and indicators.

A basis is plain data and evaluates with NumPy alone. Each row's features depend on that row only,
to the last bit, so a restart cannot change a fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, Self

import numpy as np

from gbar.arrays import NO_ARMS, Floats, Ints
from gbar.learners.terms import CategoryTerm, NumberTerm, spline_powers

DEFAULT_KNOTS = 6
_ABSENT = np.inf  # as an indicator's code; no covariate can have this value
_CELLS_AT_ONCE = 2**15  # units × covariates, to stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns' grouping. A block of adjacent columns is kept, shrunk or dropped as a whole."""

    sizes: Ints
    priors: Floats  # each column's prior variance, relative to the others in its block
    groups: Sequence[int] = ()  # how many blocks in a row belong to each covariate; else one each

    @classmethod
    def of(cls, blocks: Sequence[Sequence[float]], groups: Sequence[int] = ()) -> Self:
        sizes = np.array([len(block) for block in blocks])
        return cls(sizes, np.array([prior for block in blocks for prior in block]), groups)

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def block_of(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def same_covariate(self) -> Floats:
        """Columns × columns: 1 where both belong to one covariate."""
        groups = self.groups or [1] * len(self.sizes)
        owners = np.repeat(np.arange(len(groups)), groups)[self.block_of]
        return 1.0 * (owners[:, None] == owners)

    @cached_property
    def pooling(self) -> Floats:
        """Turns the columns' z² − 1 into a moment estimate of their block's prior variance."""
        weights = (self.block_of[:, None] == self.block_of) * np.sqrt(self.priors)[:, None]
        return weights / (self.priors @ weights)

    @cached_property
    def repeated(self) -> Callable[[int], "Layout"]:
        """This layout so many times over."""
        return cache(lambda times: Layout(np.tile(self.sizes, times), np.tile(self.priors, times)))


class _Stacked:
    """A basis's terms as arrays, so that they all expand in one pass."""

    def __init__(self, terms: Sequence[NumberTerm | CategoryTerm]) -> None:
        numbers = {i: term for i, term in enumerate(terms) if isinstance(term, NumberTerm)}
        self.numbers = np.array(list(numbers), dtype=int)
        settings = [(term.center, term.scale, *term.limits) for term in numbers.values()]
        self.center, self.scale, *limits = np.reshape(settings, (-1, 4)).T[:, :, None]
        self.low, self.high = (self.center + limit * self.scale for limit in limits)
        most = max((len(term.knots) for term in numbers.values()), default=0)
        self.knots = np.zeros((most, len(numbers), 1))
        self.curves = np.zeros((most + 2, max(most - 2, 0), len(numbers), 1))
        for place, term in enumerate(numbers.values()):
            if term.priors:
                self.knots[: len(term.knots), place, 0] = term.knots
                self.curves[: len(term.curves), : len(term.priors), place, 0] = term.curves

        # `expand` stacks the intercept, every line and curve, and the indicators. `order` then
        # picks them out term by term.
        order = [0]
        indicators: list[tuple[int, float, float]] = []
        first_indicator = 1 + len(numbers) * (1 + self.curves.shape[1])
        for column, any_term in enumerate(terms):
            if isinstance(any_term, NumberTerm):
                place = list(numbers).index(column)
                order += range(1 + place, first_indicator, len(numbers))[: 1 + len(any_term.priors)]
                new = [(column, _ABSENT, 0.0)] * any_term.optional
            else:
                codes = [_ABSENT if code == any_term.levels else code for code in any_term.codes]
                new = [(column, code, 1 / any_term.codes.stop) for code in codes]
            order += [first_indicator + len(indicators) + i for i in range(len(new))]
            indicators += new
        columns, self.codes, self.shares = np.reshape(indicators, (-1, 3)).T[:, :, None]
        self.indicated, self.order = columns[:, 0].astype(int), np.array(order)

    def expand(self, values: Floats) -> Floats:
        """Features × units, from covariates × units."""
        x = values[self.numbers]
        np.minimum(np.maximum(x, self.low, out=x), self.high, out=x)
        x -= self.center
        x /= self.scale
        x[np.isnan(x)] = 0.0
        # Not a matrix product, whose rounding depends on how many units there are.
        curves = np.zeros((self.curves.shape[1], *x.shape))
        if curves.size:
            for weights, power in zip(self.curves, spline_powers(x, self.knots), strict=True):
                curves += weights * power
        codes = values[self.indicated]
        codes[np.isnan(codes)] = _ABSENT
        indicators = (codes == self.codes) - self.shares
        intercept = np.ones((1, values.shape[1]))
        return np.concatenate([intercept, x, *curves, indicators]).take(self.order, axis=0)


@dataclass(frozen=True)
class Basis:
    """An intercept and a term for each covariate, crossed with the arm of each earlier stage."""

    terms: Sequence[NumberTerm | CategoryTerm]
    earlier_stages: int = 0

    @classmethod
    def fit(
        cls,
        covariates: Floats,
        levels: Sequence[int],
        optional: Sequence[bool],
        earlier_stages: int = 0,
        knots: int = DEFAULT_KNOTS,
    ) -> Self:
        """`levels` holds each column's number of levels, or 0 for a number."""
        terms = [
            CategoryTerm(count, absent) if count else NumberTerm.fit(values, absent, knots)
            for values, count, absent in zip(covariates.T, levels, optional, strict=True)
        ]
        return cls(terms, earlier_stages)

    @cached_property
    def blocks(self) -> list[Sequence[float]]:
        blocks = [[1.0], *(block for term in self.terms for block in term.blocks)]
        return blocks * 2**self.earlier_stages

    @cached_property
    def layout(self) -> Layout:
        groups = [1, *(len(term.blocks) for term in self.terms)]
        return Layout.of(self.blocks, groups * 2**self.earlier_stages)

    @cached_property
    def shape(self) -> tuple[tuple[int, ...], ...]:
        """The sizes of each term's blocks."""
        return tuple(tuple(map(len, term.blocks)) for term in self.terms)

    @cached_property
    def _stacked(self) -> _Stacked:
        return _Stacked(self.terms)

    def expand(self, covariates: Floats, arms: Ints = NO_ARMS) -> Floats:
        """Units × features, to read only. Columns that belong to later stages are ignored."""
        if len(covariates) == 1 and not self.earlier_stages:
            return self._expand_one(covariates.astype(float).tobytes())
        return self._expand(covariates, arms)

    @cached_property
    def _expand_one(self) -> Callable[[bytes], Floats]:
        """A unit is expanded to be randomized, and again for the refit that follows."""
        return lru_cache(1)(lambda packed: self._expand(np.frombuffer(packed)[None], NO_ARMS))

    def _expand(self, covariates: Floats, arms: Ints) -> Floats:
        features = np.empty((len(covariates), len(self.layout.priors)))
        width, step = len(self._stacked.order), _CELLS_AT_ONCE // max(len(self.terms), 8)
        for start in range(0, len(covariates), step):
            chunk = slice(start, start + step)
            features[chunk, :width] = self._stacked.expand(covariates[chunk].T.copy()).T
        for stage in range(self.earlier_stages):
            contrast = (arms[:, stage, None] == 1) - 0.5
            features[:, width : 2 * width] = features[:, :width] * contrast
            width *= 2
        return features

    def document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        terms = [
            CategoryTerm(**term) if "levels" in term else NumberTerm(**term)
            for term in document["terms"]
        ]
        return cls(terms, document["earlier_stages"])
