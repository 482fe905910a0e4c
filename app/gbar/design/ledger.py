"""Every function a trial has issued, evaluable at any covariates."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import chain, repeat
from typing import Any

import numpy as np

from gbar.arrays import NO_ARMS, NOT_RANDOMIZED, Floats, Growing, Ints
from gbar.design.recursion import Step, Sums, fitted_values, recursion, steered_sums
from gbar.design.versions import Fit, Issue, Version
from gbar.learners.basis import Basis

_FITS_AT_ONCE = 2**17  # fits × units held at a time
_UNITS_AT_ONCE = 8192  # small enough for the recursion's vectors to stay in the processor's cache
_WORTH_KEEPING = 100  # versions, before their sums are kept from one analysis to the next


class Ledger:
    def __init__(self) -> None:
        self.versions: list[Version] = []
        self.fits: list[Fit] = []
        self.bases: Sequence[Basis] = ()
        self._coefficients: list[Growing] = []
        self._steered = Growing(2, fill=0, dtype=int)  # each ḡ-driven version's size and fit
        # By number of versions: the counts they were summed with, and `_carry` at each unit.
        self._early_sums: dict[int, tuple[Ints, Floats]] = {}

    def adopt(self, issue: Issue) -> None:
        self.bases = issue.bases or self.bases
        if fit := issue.fit:
            if not self.fits:
                self._coefficients = [Growing(*model.coefficients.shape) for model in fit.models]
            for stack, model in zip(self._coefficients, fit.models, strict=True):
                stack.add(1)[0] = model.coefficients
            self.fits.append(fit)
        self.versions.append(version := issue.version)
        if version.rule == "gbar_neyman":
            self._steered.add(1)[0] = version.size, version.fit

    def copy(self) -> "Ledger":
        """A ledger to read from, which later versions will not change."""
        other = Ledger()
        other.versions, other.fits, other.bases = list(self.versions), list(self.fits), self.bases
        other._coefficients = [copy(stack) for stack in self._coefficients]  # rows never change
        other._steered, other._early_sums = copy(self._steered), self._early_sums
        return other

    def with_issue(self, issue: Issue) -> "Ledger":
        """This ledger as it would be after `issue`. Use it before this one adopts another."""
        other = self.copy()
        other.adopt(issue)
        return other

    @property
    def failed_fits(self) -> int:
        return sum(version.fit_failure is not None for version in self.versions)

    def version_of(self, sequence: int) -> Version:
        index = bisect_right(self.versions, sequence, key=lambda version: version.first_sequence)
        return self.versions[index - 1]

    def counts(self, rows: Ints) -> Ints:
        """How many of these units each version holds."""
        starts = [version.first_sequence - 1 for version in self.versions]
        positions = np.searchsorted(starts, rows, side="right") - 1
        return np.bincount(positions, minlength=len(self.versions))

    def steps(
        self, stage: int, covariates: Floats, arms: Ints, last: int | None = None
    ) -> Iterator[Step]:
        """Versions 1 to `last`, at units with these covariates and earlier arms."""
        return map(Step._make, self._walk(self.versions[:last], stage, covariates, arms, Sums()))

    def step(self, stage: int, covariates: Floats, arms: Ints, number: int) -> Step:
        unsteered = len(self.versions) - len(self._steered.rows)
        if len(covariates) == 1 and not stage and number > unsteered + 1:
            return self._steered_step(covariates, unsteered, number)
        walk = self._walk(self.versions[:number], stage, covariates, arms, Sums())
        return Step._make(deque(walk, maxlen=1)[0])

    def _steered_step(self, covariates: Floats, burn_in: int, number: int) -> Step:
        """The same, by a shortcut for a live enrolment. `burn_in` counts versions."""
        version, (sizes, fits) = self.versions[number - 1], self._steered.rows[: number - burn_in].T
        features, link = self.bases[0].expand(covariates).T, self.fits[0].models[0].link
        fitted = fitted_values(self._coefficients[0].rows[: fits[-1]], link, features)[fits - 1, 0]
        early = self.versions[:burn_in]
        start = Sums(
            sum(v.size * (v.probability or 0.0) for v in early), float(sum(v.size for v in early))
        )
        sums = steered_sums(start, sizes[:-1] * 1.0, fitted[:-1], version.floor)
        return Step._make(next(recursion([version], iter([fitted[-1].item()]), [1.0], sums)))

    def average(
        self, counts: Ints, covariates: Floats, arms: Ints, rows: Ints | None = None
    ) -> Floats:
        """ḡ over the units in `counts`, as units × stages × arms.

        Entry [j, t, a] is the average *product*: the chance of unit j's arms before stage t, and
        then of arm a. A unit that stage t did not randomize is sure of arm 0 there.

        Give `rows` if the covariates are those units' own, so that work can be kept.
        """
        counts = counts[: np.flatnonzero(counts)[-1] + 1]
        done, sums = self._early(counts, covariates, rows)
        treated = self._carry(counts, covariates, done, sums)[2] / counts.sum()
        result = np.empty((*arms.shape, 2))
        result[:, 0, 0], result[:, 0, 1] = 1 - treated, treated

        shares = (counts / counts.sum()).tolist()
        for stage in range(1, arms.shape[1]):
            for chunk in _chunks(len(arms)):
                reached = second = 0.0
                steps = self.steps(stage, covariates[chunk], arms[chunk], len(counts))
                for share, step in zip(shares, steps, strict=True):
                    weight = share * step.reach
                    reached += weight
                    second += weight * step.probability
                second *= arms[chunk, stage] != NOT_RANDOMIZED
                result[chunk, stage, 0], result[chunk, stage, 1] = reached - second, second
        return result

    def _carry(self, counts: Ints, covariates: Floats, done: int, sums: Floats) -> Floats:
        """Take the first stage's S, C and Σ count·g (3 × units) on from `done` versions."""
        before, versions = self.versions[:done], self.versions[done : len(counts)]
        enrolled = sum(version.size for version in before)
        adaptive = sum(version.size for version in before if version.fit)
        result = np.empty_like(sums)
        for chunk in _chunks(len(covariates)):
            treated, fitted, counted = sums[:, chunk].copy()
            start = Sums(treated, float(enrolled), fitted, adaptive)
            walk = map(Step._make, self._walk(versions, 0, covariates[chunk], NO_ARMS, start))
            for count, step in zip(counts[done:].tolist(), walk, strict=True):
                counted += count * step.probability
            treated = step.treated_before + step.version.size * step.probability
            result[:, chunk] = treated, step.fitted_sum, counted
        return result

    def _early(self, counts: Ints, covariates: Floats, rows: Ints | None) -> tuple[int, Floats]:
        """A number of early versions, and `_carry` through them.

        The first quarter or more of a large trial holds nine tenths of its versions, and its
        analysed units seldom change. So the sums through it are kept until they do.
        """
        if rows is None or len(counts) < _WORTH_KEEPING:
            return 0, np.zeros((3, len(covariates)))
        enrolled = int(rows.max()) + 1
        done = min(self.version_of(2 ** (enrolled.bit_length() - 2)).number, len(counts) - 1)
        table = np.full((3, enrolled), np.nan)
        kept_counts, kept = self._early_sums.get(done, (None, table))
        if kept_counts is not None and np.array_equal(kept_counts, counts[:done]):
            table[:, : kept.shape[1]] = kept[:, :enrolled]
        new = np.isnan(table[0, rows])
        if new.any():
            zeros = np.zeros((3, new.sum()))
            table[:, rows[new]] = self._carry(counts[:done], covariates[new], 0, zeros)
            self._early_sums[done] = counts[:done], table
        return done, table[:, rows]

    def _walk(
        self, versions: Sequence[Version], stage: int, covariates: Floats, arms: Ints, start: Sums
    ) -> Iterator[tuple[Any, ...]]:
        # One unit goes through in Python floats: NumPy's overhead would be most of an enrolment.
        single = len(covariates) == 1
        reaches: Iterable[Any] = repeat(1.0)
        if stage:
            arm = arms[:, stage - 1]
            offset, sign = (arm != 1) * 1.0, (arm == 1) * 1.0 - (arm == 0)
            if single:
                offset, sign = offset.item(), sign.item()
            earlier = self.steps(stage - 1, covariates, arms, len(versions))
            reaches = (step.reach * (offset + sign * step.probability) for step in earlier)
        blocks = self._fitted(stage, covariates, arms, versions[0].fit or 1, versions[-1].fit or 0)
        fitted = chain.from_iterable(block[:, 0].tolist() if single else block for block in blocks)
        return recursion(versions, fitted, reaches, start)

    def _fitted(
        self, stage: int, covariates: Floats, arms: Ints, first: int, last: int
    ) -> Iterator[Floats]:
        """What fits `first` to `last` ask for at these units, a few fits at a time."""
        features = np.ascontiguousarray(self.bases[stage].expand(covariates, arms).T)
        link, stack = self.fits[0].models[stage].link, self._coefficients[stage].rows[:last]
        size = max(1, _FITS_AT_ONCE // len(covariates))
        for start in range(first - 1, last, size):
            yield fitted_values(stack[start : start + size], link, features)


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _UNITS_AT_ONCE) for start in range(0, count, _UNITS_AT_ONCE))
