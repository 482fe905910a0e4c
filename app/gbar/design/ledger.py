"""Every function a trial has issued, evaluable at any covariates."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Self

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.design.period import Period
from gbar.design.recursion import Step
from gbar.design.versions import Fit, Issue, Version
from gbar.learners.basis import Basis


class Ledger:
    def __init__(self, arm_count: int) -> None:
        self.arm_count = arm_count
        self.versions: list[Version] = []
        self.fits: list[Fit] = []
        self.bases: Sequence[Basis] = ()  # the latest fit's
        self.periods: list[Period] = []

    def adopt(self, issue: Issue) -> None:
        version, self.bases = issue.version, issue.bases or self.bases
        if not self.periods or self.periods[-1].open_arms != version.open_arms:
            self.periods.append(Period(version))
        self.periods[-1].adopt(issue, self.bases)
        self.versions.append(version)
        if issue.fit:
            self.fits.append(issue.fit)

    def copy(self) -> Self:
        """A ledger to read from, which later versions will not change."""
        other = copy(self)
        other.versions, other.fits = list(self.versions), list(self.fits)
        other.periods = [*self.periods[:-1], *(period.copy() for period in self.periods[-1:])]
        return other

    def with_issue(self, issue: Issue) -> Self:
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

    def period_of(self, row: int) -> Period:
        return self.periods[bisect_right(self.periods, row, key=lambda p: p.first_row) - 1]

    def counts(self, rows: Ints) -> Ints:
        """How many of these units each version holds."""
        starts = [version.first_sequence - 1 for version in self.versions]
        positions = np.searchsorted(starts, rows, side="right") - 1
        return np.bincount(positions, minlength=len(self.versions))

    def offered(self, rows: Ints) -> Flags | None:
        """Units × arms: whether the arm was open when the unit was enrolled. None if always."""
        if all(len(period.open_arms) == self.arm_count for period in self.periods):
            return None
        by_period = np.zeros((len(self.periods), self.arm_count), dtype=bool)
        for flags, period in zip(by_period, self.periods, strict=True):
            flags[period.open_arms] = True
        return by_period[self._period_indices(rows)]

    def steps(
        self, stage: int, covariates: Floats, arms: Ints, last: int | None = None
    ) -> Iterator[Step]:
        """Versions 1 to `last`, at units with these covariates and earlier arms."""
        for period in self.periods:
            if (count := (last or len(self.versions)) - _versions_before(period)) > 0:
                walk = period.walk(stage, covariates, arms, count)
                yield from (Step._make((*fields, self.arm_count)) for fields in walk)

    def step(self, stage: int, covariates: Floats, arms: Ints, number: int) -> Step:
        period = self.period_of(self.versions[number - 1].first_sequence - 1)
        fields = period.last(stage, covariates, arms, number - _versions_before(period))
        return Step._make((*fields, self.arm_count))

    def average(
        self, counts: Ints, covariates: Floats, arms: Ints, rows: Ints | None = None
    ) -> Floats:
        """ḡ over the units in `counts`, as units × stages × arms.

        Entry [j, t, a] is the average *product*: the chance of unit j's arms before stage t, and
        then of arm a. A unit that stage t did not randomize is sure of arm 0 there.

        Give `rows`, in order, if the covariates are those units' own. Each then gets the average
        over its own period, since pooling the periods would bring back the bias of a drift.
        """
        result = np.zeros((*arms.shape, self.arm_count))
        indices = None if rows is None else self._period_indices(rows)
        for index, period in enumerate(self.periods):
            own = counts[_versions_before(period) :][: len(period.versions)]
            if not own.any():
                continue
            if rows is None or indices is None:
                average = period.average(own, covariates, arms, None, self.arm_count)
                result += own.sum() / counts.sum() * average
            else:
                units = slice(*np.searchsorted(indices, [index, index + 1]))
                members = covariates[units], arms[units], rows[units]
                result[units] = period.average(own, *members, self.arm_count)
        return result

    def _period_indices(self, rows: Ints) -> Ints:
        return np.searchsorted([period.first_row for period in self.periods], rows, "right") - 1


def _versions_before(period: Period) -> int:
    return period.versions[0].number - 1
