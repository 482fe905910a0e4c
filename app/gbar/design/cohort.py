"""The enrolled units as arrays, in order of enrolment. A unit's row is its sequence less one."""

from copy import copy
from typing import Any, Self

import numpy as np

from gbar.arrays import NO_SITE, NOT_REACHED, Flags, Floats, Growing, Ints
from gbar.protocol import Protocol
from gbar.spelling import folded


class Cohort:
    def __init__(self, protocol: Protocol) -> None:
        self._widths = (0, *protocol.widths)
        stages, arms = len(protocol.stages), len(protocol.arms)
        self._columns = {
            "as_randomized": Growing(self._widths[-1]),
            "covariates": Growing(self._widths[-1]),
            "sites": Growing(fill=NO_SITE, dtype=np.int32),
            "arms": Growing(stages, fill=NOT_REACHED, dtype=np.int8),
            "designs": Growing(stages, arms),
            "probabilities": Growing(stages, arms),
            "draws": Growing(stages),
            "outcomes": Growing(),
            "extents": Growing(),
            "included": Growing(fill=True, dtype=bool),
        }
        self._site_codes: dict[str, int] = {}  # by folded name
        self._spellings: dict[str, int] = {}
        self.changes = 0
        """Counts the changes to what a fit would see, so that an unchanged fit can be reused."""
        self.corrected: list[int] = []
        """The row of each correction of covariates, in order."""
        self.envelopes: set[tuple[int, int]] = set()
        """The row and stage of each assignment whose g is the same at all covariates, whatever
        its version: that of an emergency envelope."""

    def __len__(self) -> int:
        return len(self._columns["outcomes"].rows)

    @property
    def as_randomized(self) -> Floats:
        """The covariates that the probabilities were computed from. ḡ is evaluated at these."""
        return self._columns["as_randomized"].rows

    @property
    def covariates(self) -> Floats:
        """The covariates after corrections. Models are fitted on these."""
        return self._columns["covariates"].rows

    @property
    def sites(self) -> Ints:
        """Each unit's `site_code`, as randomized."""
        return self._columns["sites"].rows

    @property
    def arms(self) -> Ints:
        return self._columns["arms"].rows

    @property
    def designs(self) -> Floats:
        """Units × stages × arms: the share that the design wanted (g). NaN if not randomized."""
        return self._columns["designs"].rows

    @property
    def probabilities(self) -> Floats:
        """The chances that each unit really had, which a draw rule may have moved from g."""
        return self._columns["probabilities"].rows

    @property
    def draws(self) -> Floats:
        return self._columns["draws"].rows

    @property
    def outcomes(self) -> Floats:
        """NaN while an outcome is pending or missing."""
        return self._columns["outcomes"].rows

    def results(self, outcome: str | None = None) -> tuple[Floats, Floats]:
        """The values and extents of the primary outcome, or of the secondary one of this name."""
        if outcome is None:
            return self.outcomes, self._columns["extents"].rows
        if (key := f"secondary {outcome}") not in self._columns:
            self._columns[key] = Growing.of(np.full((len(self), 2), np.nan))
        return self._columns[key].rows[:, 0], self._columns[key].rows[:, 1]

    @property
    def included(self) -> Flags:
        return self._columns["included"].rows

    def copy(self) -> Self:
        other = copy(self)
        other.envelopes = set(self.envelopes)
        other._site_codes, other._spellings = dict(self._site_codes), dict(self._spellings)
        other._columns = {name: Growing.of(column.rows) for name, column in self._columns.items()}
        return other

    def widen(self, arm_count: int) -> None:
        """Make room for new arms, of which the units so far had no chance."""
        if added := arm_count - self.designs.shape[2]:
            for name in ("designs", "probabilities"):
                wider = np.pad(self._columns[name].rows, [(0, 0), (0, 0), (0, added)])
                self._columns[name] = Growing.of(wider)

    def site_code(self, site: str | None) -> int:
        if site is None:
            return NO_SITE
        if site not in self._spellings:
            codes = self._site_codes
            self._spellings[site] = codes.setdefault(folded(site), len(codes))
        return self._spellings[site]

    @property
    def site_names(self) -> dict[int, str]:
        """By `site_code`, each in one of its spellings."""
        return {code: name for name, code in self._spellings.items()}

    def share_data(self, other: Self) -> None:
        """Take all but the assignments from a cohort of the same units. Both must then stay."""
        for name in ("covariates", "outcomes", "extents", "included"):
            self._columns[name] = other._columns[name]

    def enroll(self, count: int) -> Ints:
        """Add rows, for `observe` and `assign` to fill."""
        start = len(self)
        for column in self._columns.values():
            column.add(count)
        return np.arange(start, start + count)

    def columns(self, stage: int) -> slice:
        """Where the covariates that become known at `stage` are kept."""
        return slice(self._widths[stage], self._widths[stage + 1])

    def observe(self, rows: Ints | slice, stage: int, covariates: Floats) -> None:
        place = rows, self.columns(stage)
        self.as_randomized[place] = self.covariates[place] = covariates

    def assign(
        self,
        rows: Ints,
        stage: int,
        designs: Floats,
        probabilities: Floats,
        draws: Floats,
        arms: Ints,
    ) -> None:
        self.designs[rows, stage], self.probabilities[rows, stage] = designs, probabilities
        self.draws[rows, stage], self.arms[rows, stage] = draws, arms

    def record(
        self,
        rows: Ints | int,
        values: Floats | float,
        extents: Floats | float = np.nan,
        outcome: str | None = None,
    ) -> None:
        """Only the primary outcome steers the design, so no other counts as a change."""
        changed: Any = False
        for column, new in zip(self.results(outcome), (values, extents), strict=True):
            old = column[rows]
            changed |= (old != new) & ~np.isnan(np.fmax(old, new))  # unless both are NaN
            column[rows] = new
        if outcome is None:
            self.changes += int(np.count_nonzero(changed))

    def correct(self, row: int, stage: int, covariates: list[float]) -> None:
        self.covariates[row, self.columns(stage)] = covariates
        self.changes += 1
        self.corrected.append(row)

    def include(self, row: int, included: bool) -> None:
        self.included[row] = included
        self.changes += 1
