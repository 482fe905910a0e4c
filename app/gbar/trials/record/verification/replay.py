"""Running a trial's history again, in order. A forger who recomputes the hashes is caught here."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import repeat

import numpy as np
from sqlalchemy import Table

from gbar.design.versions import Version
from gbar.errors import Conflict, InvalidInput
from gbar.protocol import Protocol, parse
from gbar.protocol.platform import ArmChange
from gbar.protocol.rules import meets
from gbar.storage import tables
from gbar.storage.chain import Action, Row
from gbar.trials.allocations import version_of
from gbar.trials.conduct.amendments import SIGHTINGS, judge
from gbar.trials.ids import UnitIds
from gbar.trials.record.verification.chance import check_assignments
from gbar.trials.record.verification.records import Mismatch, Records, mismatch
from gbar.trials.record.verification.sites import SiteRules
from gbar.trials.state import DATA_TABLES, TrialState, plan_changes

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
        self._ids, self._is_corrected = UnitIds(), False
        self._version: Version | None = None
        self._fits = 0
        self._sites = SiteRules(self.records.secret)

    def until(self, entry: int) -> TrialState:
        """The trial as that entry left it. The next call changes the same object."""
        if entry < self._entry:
            self._start()
        while self._next and self._next[1]["entry"] <= entry:
            table, row = self._next
            try:
                fault = self._fault(table, row) or self._sites.fault(self.state, table, row)
            except _MALFORMED:
                fault = "it is malformed"
            if fault:
                self._check()  # an earlier record may be wrong too
                raise mismatch(table, row, fault)
            self._take(table, row)
            self._next = next(self._history, None)
        self._check()
        self._sites.require_settled()
        return self.state

    def _take(self, table: Table, row: Row) -> None:
        # These change how the rows around them are judged, so they are loaded on their own.
        alone = table in (tables.protocols, tables.statuses, tables.corrections)
        if table is tables.protocols:
            self._check()
        elif alone:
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
        if table is tables.protocols:
            return self._protocol_fault(row)
        if table is tables.design_versions:
            return self._version_fault(row)
        if table is tables.assignments:
            if row["outside"] and self._trail[row["entry"]]["detail"]["source"] != row["outside"]:
                return "the trail does not show it as made outside the record"
            return self._enrolment_fault(row) if row["stage"] == 1 else self._advance_fault(row)
        if "sequence" in row and not 1 <= row["sequence"] <= len(self._units):
            return "it is about a unit that was not enrolled"
        return self._identity_fault(row) if table is tables.identities else None

    @cached_property
    def _trail(self) -> dict[int, Row]:
        """The audit entries by which amendments and outside assignments are judged."""
        actions: tuple[Action, ...] = (*SIGHTINGS, Action.PROTOCOL_AMENDED, Action.ARMS_CHANGED)
        actions += (Action.OUTSIDE_ASSIGNMENT,)
        return {e["entry"]: e for e in self.records.rows(tables.audit) if e["action"] in actions}

    def _protocol_fault(self, row: Row) -> str | None:
        stated = row["plan_amended_at"], row["after_unblinding"]
        if not self._entry:
            return None if stated == (None, None) else "it amends no protocol"
        self._load()
        if row["entry"] not in self._trail:
            return "the trail does not show it as an amendment"
        old, new = self.state.protocol, Protocol.model_validate(row["document"])
        if (entry := self._trail[row["entry"]])["action"] == Action.ARMS_CHANGED:
            is_sound = stated == (None, None) and self._changes_arms(entry["detail"], new)
            return None if is_sound else "it is not the change of arms that the trail shows"
        earlier = (entry for number, entry in self._trail.items() if number < row["entry"])
        try:
            late = judge(self.state, new, [e for e in earlier if e["action"] in SIGHTINGS])
        except Conflict:
            return "gbar would have refused this amendment"
        # Schema 0003 kept no such mark, and allowed this one change of plan.
        may_be_unmarked = plan_changes(old, new) == ["planned_size"] and not old.analysis.looks
        allowed = [(None, None)] * (late is None or may_be_unmarked)
        if stated not in allowed and (
            late is None or stated != (self._trail[row["entry"]]["at"], late)
        ):
            return "it misstates when the plan was amended, or whether results had been seen"
        return None

    def _changes_arms(self, detail: Row, new: Protocol) -> bool:
        try:
            changed = parse(ArmChange, detail).applied_to(self.state.protocol)
        except InvalidInput:
            return False
        return self.state.may_enroll_again and changed.model_dump() == new.model_dump()

    def _identity_fault(self, row: Row) -> str | None:
        position, sites = row["sequence"] - 1, self.state.protocol.known_sites
        if any(self._ids[known] != position for known in self._ids.spellings(row["unit_id"])):
            return "it gives a unit another's id"
        self._ids.add(row["unit_id"], position)
        self._is_corrected = True
        return "its site is not in the protocol" if sites and row["site"] not in sites else None

    def _version_fault(self, row: Row) -> str | None:
        last, version, protocol = self._version, version_of(row), self.state.protocol
        self._version, number = version, last.number + 1 if last else 1
        if version.number != number:
            return f"version {number} should come here"
        if version.first_sequence != len(self._units) + 1 or (last and self._serves(last)):
            return "it does not start where the version before it ends"
        self._fits += row["models"] is not None
        continues = last and last.fit and last.open_arms == version.open_arms
        if version.fit != (self._fits if continues or row["models"] is not None else None):
            return "it does not use the latest fit"
        design = protocol.design
        if version.rule == "constant":
            planned = version.fit is None and version.shares == protocol.shares
        else:
            planned = version.rule == design.kind and version.floor >= design.min_probability
        if row["models"] is not None:
            planned &= tuple(row["models"][0].get("weights", ())) == protocol.arm_weights
        return None if planned and self._serves(version) else "it is not the protocol's design"

    def _serves(self, version: Version) -> bool:
        return version.serves(self.state.protocol, len(self._units) + 1)

    def _enrolment_fault(self, row: Row) -> str | None:
        version = self._version
        if row["sequence"] != len(self._units) + 1:
            return f"sequence {len(self._units) + 1} should come here"
        if self.state.status != "open" and not row["outside"]:
            return f"it was enrolled while the trial was {self.state.status}"
        if not (version and row["design_version"] == version.number and self._serves(version)):
            return "it was not enrolled under the current design version"
        # Under schema 0003, which had no corrected ids, two spellings of an id were two units.
        taken = self._ids.spellings(row["unit_id"])
        if row["unit_id"] in taken or (taken and self._is_corrected):
            return "its id was taken"
        self._ids.add(row["unit_id"], len(self._units))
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
