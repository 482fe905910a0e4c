"""Keeps a trial's draw rule in step with its cohort."""

from collections.abc import Sequence

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.design.cohort import Cohort
from gbar.design.draws import Coin, DrawRule, Units, rule_for, toss
from gbar.design.period import Period
from gbar.protocol import Protocol


class Drawing:
    """A cache: any rule can be made again from the cohort. Later stages are drawn by a coin."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        self._rule: DrawRule = Coin()
        self._made_for: object = None
        self._next_row = 0

    def chances(
        self,
        protocol: Protocol,
        period: Period,
        covariates: Floats,
        site: str | None,
        design: Floats,
    ) -> Sequence[float]:
        """Those of the next unit to be enrolled. Nothing changes until it is in the cohort."""
        if protocol.balancing is None:
            return design.tolist()
        rule = self.rule_at(protocol, period, len(self._cohort))
        sites = np.array([self._cohort.site_code(site)])
        unit = Units(covariates[None], sites, design[None], np.zeros(1))
        return rule.chances(rule.encode(unit)[0], design)

    def draw(
        self,
        protocol: Protocol,
        period: Period,
        rows: Ints,
        stage: int,
        designs: Floats,
        draws: Floats,
    ) -> tuple[Floats, Ints]:
        """The chances and arms of units whose covariates and sites are in the cohort.

        At the first stage they must be consecutive, and of this one period.
        """
        if stage or protocol.balancing is None:
            return designs, toss(designs, draws)
        units = Units(self._cohort.as_randomized[rows], self._cohort.sites[rows], designs, draws)
        rule = self.rule_at(protocol, period, int(rows[0]))
        self._next_row += len(rows)
        return rule.draw(units)

    def rule_at(self, protocol: Protocol, period: Period, row: int) -> DrawRule:
        cohort, made_for = self._cohort, (period.first_row, protocol.shares)
        if made_for != self._made_for or row < self._next_row:
            self._rule, self._made_for = rule_for(protocol), made_for
            self._next_row = period.first_row
        rows, self._next_row = slice(self._next_row, row), row
        if rows.start < row:
            known = cohort.as_randomized[rows], cohort.sites[rows], cohort.designs[rows, 0]
            self._rule.take_in(Units(*known, cohort.draws[rows, 0]), cohort.arms[rows, 0])
        return self._rule
