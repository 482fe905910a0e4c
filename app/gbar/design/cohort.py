"""The enrolled units as arrays, in order of enrolment. A unit's row is its sequence less one."""

import numpy as np

from gbar.arrays import NOT_REACHED, Flags, Floats, Growing, Ints
from gbar.protocol import Protocol


class Cohort:
    def __init__(self, protocol: Protocol) -> None:
        self._widths = (0, *protocol.widths)
        stages = len(protocol.stages)
        self._as_randomized = Growing(self._widths[-1])
        self._covariates = Growing(self._widths[-1])
        self._arms = Growing(stages, fill=NOT_REACHED, dtype=np.int8)
        self._probabilities = Growing(stages)
        self._outcomes = Growing()
        self._included = Growing(fill=True, dtype=bool)
        self.changes = 0
        """Counts the changes to what a fit would see, so that an unchanged fit can be reused."""
        self.corrected: list[int] = []
        """The row of each correction of covariates, in order."""

    def __len__(self) -> int:
        return len(self._outcomes.rows)

    @property
    def as_randomized(self) -> Floats:
        """The covariates that the probabilities were computed from. ḡ is evaluated at these."""
        return self._as_randomized.rows

    @property
    def covariates(self) -> Floats:
        """The covariates after corrections. Models are fitted on these."""
        return self._covariates.rows

    @property
    def arms(self) -> Ints:
        return self._arms.rows

    @property
    def probabilities(self) -> Floats:
        return self._probabilities.rows

    @property
    def outcomes(self) -> Floats:
        """NaN while an outcome is pending or missing."""
        return self._outcomes.rows

    @property
    def included(self) -> Flags:
        return self._included.rows

    def enroll(self, count: int) -> Ints:
        """Add rows, for `assign` to fill."""
        for column in (self._as_randomized, self._covariates, self._arms, self._probabilities):
            column.add(count)
        self._outcomes.add(count)
        self._included.add(count)
        return np.arange(len(self) - count, len(self))

    def columns(self, stage: int) -> slice:
        """Where the covariates that become known at `stage` are kept."""
        return slice(self._widths[stage], self._widths[stage + 1])

    def assign(
        self, rows: Ints, stage: int, covariates: Floats, arms: Ints, probabilities: Floats
    ) -> None:
        self.as_randomized[rows, self.columns(stage)] = covariates
        self.covariates[rows, self.columns(stage)] = covariates
        self.arms[rows, stage] = arms
        self.probabilities[rows, stage] = probabilities

    def record(self, rows: Ints | int, outcomes: Floats | float) -> None:
        before = self.outcomes[rows]
        same = (before == outcomes) | (np.isnan(before) & np.isnan(outcomes))
        self.changes += int(np.count_nonzero(~same))
        self.outcomes[rows] = outcomes

    def correct(self, row: int, stage: int, covariates: list[float]) -> None:
        self.covariates[row, self.columns(stage)] = covariates
        self.changes += 1
        self.corrected.append(row)

    def include(self, row: int, included: bool) -> None:
        self.included[row] = included
        self.changes += 1
