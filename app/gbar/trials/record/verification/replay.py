"""Running a trial's history again, in order. A forger who recomputes the hashes is caught here."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat

import numpy as np
from sqlalchemy import Table

from gbar.protocol.rules import meets
from gbar.storage import tables
from gbar.storage.chain import Row
from gbar.trials.record.verification.chance import check_assignments
from gbar.trials.record.verification.records import Mismatch, Records, mismatch
from gbar.trials.state import DATA_TABLES, TrialState

_ROWS_AT_ONCE = 8192
_CARRIED = ("unit_id", "site", "design_version", "stage")
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


@contextmanager
def replaying(what: str) -> Iterator[None]:
    """A forged record can hold anything, and the error that it causes might quote it."""
    try:
        yield
    except _MALFORMED as error:
        raise Mismatch(f"{what}: cannot be replayed ({type(error).__name__})") from error


class Replay:
    """Checks history as it moves through it. The chain must have been checked first."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self._start()

    def _start(self) -> None:
        self.state, self.assignments = TrialState(), 0
        self._history = heapq.merge(
            *(zip(repeat(table), self.records.rows(table)) for table in DATA_TABLES),
            key=lambda item: item[1]["entry"],
        )
        self._next = next(self._history, None)
        self._entry = 0
        self._unloaded: dict[Table, list[Row]] = defaultdict(list)
        self._unchecked: list[Row] = []
        self._units: list[Row] = []  # each unit's id, site, version and stage so far
        self._version: Row = {"number": 0}
        self._fits = 0

    def until(self, entry: int) -> TrialState:
        """The trial as that entry left it. The next call changes the same object."""
        if entry < self._entry:
            self._start()
        while self._next and self._next[1]["entry"] <= entry:
            table, row = self._next
            try:
                fault = self._fault(table, row)
            except _MALFORMED:
                fault = "it is malformed"
            if fault:
                self._check()  # an earlier record may be wrong too
                raise mismatch(table, row, fault)
            self._take(table, row)
            self._next = next(self._history, None)
        self._check()
        return self.state

    def _take(self, table: Table, row: Row) -> None:
        # These change how the rows around them are judged, so they are loaded on their own.
        alone = table in (tables.protocols, tables.statuses, tables.corrections)
        if alone:
            self._load()
        self._entry = row["entry"]
        self._unloaded[table].append(row)
        if table is tables.assignments:
            self._unchecked.append(row)
        if alone:
            self._load()
        if len(self._unchecked) >= _ROWS_AT_ONCE:
            self._check()

    def _load(self) -> None:
        rows, self._unloaded = self._unloaded, defaultdict(list)
        with replaying(f"history (entries {self.state.revision + 1} to {self._entry})"):
            self.state.load(lambda table: [rows[table]] if table in rows else [])
            for row in rows[tables.assignments]:
                if row["stage"] > 1 and self._is_eligible(row) == (row["arm"] is None):
                    raise mismatch(tables.assignments, row, "it goes against randomize_if")

    def _is_eligible(self, row: Row) -> bool:
        protocol, corrected = self.state.protocol, self.state.engine.cohort.covariates
        conditions = protocol.stages[row["stage"] - 1].randomize_if
        return bool(meets(protocol, conditions, corrected[np.newaxis, row["sequence"] - 1])[0])

    def _check(self) -> None:
        self._load()
        if rows := self._unchecked:
            with replaying(f"assignments (entries {rows[0]['entry']} to {rows[-1]['entry']})"):
                check_assignments(self.state.engine, self.records.secret, rows)
            self.assignments += len(rows)
            self._unchecked = []

    def _fault(self, table: Table, row: Row) -> str | None:
        """Why gbar could not have written this row at this point."""
        if self.state.status == "locked":
            return "it was written after the trial was locked"
        if table is tables.design_versions:
            return self._version_fault(row)
        if table is tables.assignments:
            return self._enrolment_fault(row) if row["stage"] == 1 else self._advance_fault(row)
        if "sequence" in row and not 1 <= row["sequence"] <= len(self._units):
            return "it is about a unit that was not enrolled"
        return None

    def _version_fault(self, row: Row) -> str | None:
        last, self._version, design = self._version, row, self.state.protocol.design
        if row["number"] != last["number"] + 1:
            return f"version {last['number'] + 1} should come here"
        has_room = last["number"] and len(self._units) + 1 < last["first_sequence"] + last["size"]
        cut_short = has_room and last["site_probabilities"] == row["site_probabilities"]
        if row["first_sequence"] != len(self._units) + 1 or cut_short:
            return "it does not start where the version before it ends"
        self._fits += row["models"] is not None
        if (row["fit"] or 0) != self._fits:
            return "it does not use the latest fit"
        if row["rule"] == "constant":
            planned = row["probability"] == design.initial_probability
        else:
            planned = row["rule"] == design.kind and row["floor"] >= design.min_probability
        if not planned or row["site_probabilities"] != design.site_probabilities:
            return "it is not the protocol's design"
        return None

    def _enrolment_fault(self, row: Row) -> str | None:
        version = self._version
        if row["sequence"] != len(self._units) + 1:
            return f"sequence {len(self._units) + 1} should come here"
        if self.state.status != "open":
            return f"it was enrolled while the trial was {self.state.status}"
        if row["design_version"] != version["number"] or row["sequence"] >= (
            version["first_sequence"] + version["size"]
        ):
            return "it was not enrolled under the current design version"
        self._units.append({name: row[name] for name in _CARRIED})
        return "it has no arm" if row["arm"] is None else None

    def _advance_fault(self, row: Row) -> str | None:
        if 1 <= row["sequence"] <= len(self._units):
            unit = self._units[row["sequence"] - 1]
            unit["stage"] += 1
            in_plan = unit["stage"] <= len(self.state.protocol.stages)
            if in_plan and all(row[name] == unit[name] for name in _CARRIED):
                return None
        return "it does not follow the unit's stage before it"
