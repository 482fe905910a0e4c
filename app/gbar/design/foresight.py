"""The first stage's g for a trial run in memory, whose patients are known before they come.

A live enrolment walks through every version so far. Here one walk serves the next few hundred
units, and takes one more step as each version is issued.
"""

import numpy as np

from gbar.arrays import NO_ARMS, Floats, Ints
from gbar.design.ledger import Ledger
from gbar.design.period import Period
from gbar.design.recursion import by_arm

UNITS_AHEAD = 512


class Foresight:
    def __init__(self, covariates: Floats) -> None:
        self._covariates = covariates
        self._period: Period | None = None
        self._first = self._end = self._steps = 0

    def designs(self, ledger: Ledger, rows: Ints) -> Floats:
        """The latest version's g at the latest units."""
        period = ledger.periods[-1]
        if period is not self._period or rows[-1] >= self._end:
            self._period, self._steps = period, 0
            self._first, self._end = int(rows[0]), int(rows[-1]) + UNITS_AHEAD
            self._walk = period.walk(0, self._covariates[self._first : self._end], NO_ARMS)
        while self._steps < len(period.versions):
            _, _, _, self._issued, *_ = next(self._walk)
            self._steps += 1
        # A constant version has one value for every unit.
        issued = np.atleast_2d(self._issued).take(rows - self._first, axis=1, mode="clip")
        return by_arm(
            issued.item() if issued.size == 1 else issued, period.open_arms, ledger.arm_count
        )
