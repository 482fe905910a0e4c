"""Keeps the first stage's features in step with the cohort."""

from gbar.arrays import Floats, Growing
from gbar.design.cohort import Cohort
from gbar.design.foresight import UNITS_AHEAD
from gbar.learners.basis import Basis


class Features:
    """A cache. While the basis stays, only the features of new and corrected units are made."""

    def __init__(self, foreseen: Floats | None = None) -> None:
        self._foreseen = foreseen
        self._rows, self._corrections = Growing(), 0
        self._basis: Basis | None = None

    def of(self, cohort: Cohort, basis: Basis) -> Floats:
        """A row for every unit, and perhaps for some that are still to come."""
        if self._basis is not basis:
            self._rows, self._basis = Growing(len(basis.layout.priors)), basis
            self._corrections = 0
        if (done := len(self._rows.rows)) < len(cohort):
            new = cohort.covariates[done:]
            if self._foreseen is not None:
                new = self._foreseen[done : len(cohort) + UNITS_AHEAD]
            self._rows.add(len(new))[:] = basis.expand(new)
        if rows := cohort.corrected[self._corrections :]:
            self._rows.rows[rows] = basis.expand(cohort.covariates[rows])
            self._corrections += len(rows)
        return self._rows.rows
