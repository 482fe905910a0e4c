"""A trial as its history leaves it. History rows are the only way in."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field
from sqlalchemy import Table

from gbar.arrays import Flags, Floats, Growing, Ints
from gbar.design.engine import Engine
from gbar.errors import Conflict, NotFound, shown
from gbar.protocol import Protocol, Value
from gbar.protocol.kinds import Result
from gbar.protocol.values import listed
from gbar.storage import tables
from gbar.storage.chain import Head, Row
from gbar.storage.times import DAY, seconds
from gbar.trials.access.roles import ACCOUNT_PREFIX, Caller
from gbar.trials.allocations import drawn, is_envelope, issue_of, positions_of
from gbar.trials.ids import UnitIds, canonical
from gbar.trials.ids.spelling import cause
from gbar.trials.kits.stock import Stock

Status = Literal["open", "paused", "closed", "locked"]
Flag = Literal["withdrawn", "randomized_in_error"]
OutcomeStatus = Literal["pending", "overdue", "observed", "missing"]

_ALREADY, _NEVER = "0", "9"  # sort before and after every stored time


class PlanAmendment(Value):
    """A change to the analysis plan after the first enrolment."""

    entry: int = Field(description="In the audit trail, which has the reason and the old values")
    at: str
    fields: list[str]
    after_unblinding: bool = Field(description="Whether anyone had seen unblinded results by then")


class ScreenFailure(NamedTuple):
    site: str | None
    unmet: list[str]


def plan_changes(old: Protocol, new: Protocol) -> list[str]:
    before, after = (
        dict(
            p.analysis,
            planned_size=p.planned_size,
            secondary_outcomes=[
                o.model_dump(exclude={"label", "unit"}) for o in p.secondary_outcomes
            ],
            reporting_lag_days=p.outcome.reporting_lag_days,
        )
        for p in (old, new)
    )
    return [name for name in after if before[name] != after[name]]


class TrialState:
    def __init__(self) -> None:
        self.head = Head()
        self.revision = 0
        """The last entry that changed the trial's data. Reads and keys do not move it."""
        self.method_on_record = False  # whether the trail is known to name this release's method
        self.status: Status = "open"
        self.engine: Engine
        self.plan_amendments: list[PlanAmendment] = []
        self.unit_ids: list[str] = []  # these two are as corrected
        self.sites: list[str | None] = []
        self.sites_as_randomized: list[str | None] = []
        self.rows = UnitIds()
        self._earlier_ids: dict[int, list[str]] = {}
        self.first_outcome_entry = 0
        self.enrolled_at = Growing()
        self._reported: dict[str | None, Growing] = {}
        self.flags: dict[str, set[int]] = {"withdrawn": set(), "randomized_in_error": set()}
        self.outside: dict[int, str] = {}  # by row: how a unit was assigned outside the record
        self.screen_failures: dict[str, ScreenFailure] = {}  # by canonical id
        self.stock = Stock()
        self.staffed: set[str] = set()  # the roles that some person has held
        self._key_ends: dict[str, str] = {}  # by id: the time from which it is refused
        self._excludes = False  # units randomized in error
        self._exclusion_rules: deque[tuple[int, bool]] = deque()  # by entry: not yet followed

    def __len__(self) -> int:
        return len(self.unit_ids)

    @property
    def protocol(self) -> Protocol:
        return self.engine.protocol

    @property
    def may_enroll_again(self) -> bool:
        return self.status in ("open", "paused")

    def warm_up(self) -> None:
        """Do now what would otherwise slow the next enrolment."""
        if self.status == "open":
            self.engine.warm_up()
            self.engine.prepare()
            self.rows.twins("0")

    def ids_of(self, row: int) -> list[str]:
        """Every id that a unit has had, from the one it was randomized with to its own."""
        return [*self._earlier_ids.get(row, ()), self.unit_ids[row]]

    def is_named(self, row: int, unit_id: str) -> bool:
        """Whether this is the unit's id now, in any spelling."""
        return canonical(unit_id) == canonical(self.unit_ids[row])

    def holder(self, unit_id: str) -> int | None:
        """The row that has this id, or had it before a correction."""
        rows = {self.rows[spelling] for spelling in self.rows.spellings(unit_id)}
        if len(rows) > 1:
            raise Conflict(
                f"unit_id: several units have ids that differ from {unit_id!a} only in width or "
                "invisible characters. Send the id exactly as it was enrolled."
            )
        return rows.pop() if rows else None

    def find(self, caller: Caller, unit_id: str) -> int:
        """A unit's row. To a site's key, other sites' units do not exist.

        The refusal of an unknown id names the unit that it probably is, and the cause. An id that
        was corrected is refused too, since it may be another patient's real one.
        """
        row = self.holder(unit_id)
        refusal = f"unit_id: no unit {shown(unit_id)} is enrolled"
        if row is None or not caller.covers(self.sites[row]):
            raise NotFound(refusal + self._guess(caller, unit_id))
        if not self.is_named(row, unit_id):
            raise NotFound(f"{refusal}. That id was corrected to {shown(self.unit_ids[row])}.")
        return row

    def _guess(self, caller: Caller, unit_id: str) -> str:
        origins = {self.rows[origin]: origin for origin in self.rows.origins(unit_id)}
        rows = [row for row in origins if caller.covers(self.sites[row])]
        if not rows:
            return ""
        names = listed(self.unit_ids[row] for row in rows[:3]) + ", …" * (len(rows) > 3)
        which = names if len(rows) == 1 else f"one of {names}"
        return f". It is probably {which}: {cause(unit_id, origins[rows[0]])}."

    def accepts_key(self, key_id: str, at: str) -> bool:
        return at < self._key_ends.get(key_id, _ALREADY)

    def flagged(self, flag: Flag) -> Flags:
        marked = np.zeros(len(self), dtype=bool)
        marked[list(self.flags[flag])] = True
        return marked

    # Below, `outcome` is a secondary outcome's name, or None for the primary one.

    def reported(self, outcome: str | None = None) -> Flags:
        """Units that have a result, or a report that it is missing."""
        if (column := self._reported.get(outcome)) is None:
            column = self._reported[outcome] = Growing(fill=False, dtype=bool)
        column.add(len(self) - len(column.rows))
        return column.rows

    def result(self, row: int, outcome: str | None = None) -> Result | None:
        value, extent = (float(column[row]) for column in self.engine.cohort.results(outcome))
        return None if np.isnan(value) else Result(value, None if np.isnan(extent) else extent)

    def settled(self, outcome: str | None = None) -> Flags:
        return self.reported(outcome) | self.flagged("withdrawn") | (self.status == "locked")

    def _elapsed(self, at: str) -> Floats:
        return (seconds(at) - self.enrolled_at.rows) / DAY

    def analysis_set(
        self, at: str, outcome: str | None = None, pretended: bool = False
    ) -> tuple[Ints, Floats | None]:
        """The rows that are analysed at that time, and every unit's `Kind.reach`."""
        cohort, final = self.engine.cohort, self.status == "locked" and not pretended
        ready, reach = self.protocol.outcomes[outcome].analysed(
            self._elapsed(at), cohort.results(outcome)[1], self.settled(outcome), final
        )
        return np.flatnonzero(ready & cohort.included), reach

    def matured(self, at: str) -> int:
        """The analysed units that count toward a look."""
        rows, reach = self.analysis_set(at)
        return (
            len(rows)
            if reach is None
            else int(self.protocol.outcome.kind.matured(reach[rows]).sum())
        )

    def outcome_statuses(self, at: str, outcome: str | None = None) -> np.ndarray:
        """Each unit's `OutcomeStatus`. Until it is due, none tells an event from follow-up."""
        declared, (values, extents) = (
            self.protocol.outcomes[outcome],
            self.engine.cohort.results(outcome),
        )
        is_due = self._elapsed(at) >= (np.inf if declared.due_days is None else declared.due_days)
        has_ended = self.flagged("withdrawn") | (self.status == "locked")
        is_short = is_due & ~has_ended & declared.kind.is_unfinished(values, extents)
        conditions = [is_short, ~np.isnan(values), self.settled(outcome), is_due]
        return np.select(conditions, ["overdue", "observed", "missing", "overdue"], "pending")

    def load(self, read: Callable[[Table], Iterable[list[Row]]]) -> "TrialState":
        """Take in new history. `read` gives a table's rows in order, in pages."""
        for table, apply in _APPLY.items():
            for page in read(table):
                apply(self, page)
                if table in DATA_TABLES:
                    self.revision = max(self.revision, page[-1]["entry"])
        self._follow_exclusion_rules(self.revision)
        return self

    def _keys(self, rows: list[Row]) -> None:
        self._key_ends |= {row["id"]: row["expires_at"] or _NEVER for row in rows}
        self.staffed |= {row["role"] for row in rows if row["hash"].startswith(ACCOUNT_PREFIX)}

    def _key_endings(self, rows: list[Row]) -> None:
        for row in rows:  # each brings the end forward. A revocation holds whatever the clock says
            self._key_ends[row["key_id"]] = _ALREADY if row["revoked"] else row["ends_at"]

    def _protocols(self, rows: list[Row]) -> None:
        for row in rows:
            protocol = Protocol.model_validate(row["document"])
            if row["after_unblinding"] is not None:
                amendment = PlanAmendment(
                    entry=row["entry"],
                    at=row["plan_amended_at"],
                    fields=plan_changes(self.protocol, protocol),
                    after_unblinding=row["after_unblinding"],
                )
                self.plan_amendments.append(amendment)
            excludes = protocol.analysis.exclude_randomized_in_error
            self._exclusion_rules.append((row["entry"], excludes))
            if self.unit_ids:
                self.engine.amend(protocol)
            else:
                self.engine = Engine(protocol)

    def _follow_exclusion_rules(self, entry: int) -> None:
        """In step with the flags, so that the cohort counts the same changes in any load."""
        while self._exclusion_rules and self._exclusion_rules[0][0] <= entry:
            excludes = self._exclusion_rules.popleft()[1]
            if excludes != self._excludes:
                self._excludes = excludes
                for position in self.flags["randomized_in_error"]:
                    self.engine.cohort.include(position, not excludes)

    def _statuses(self, rows: list[Row]) -> None:
        self.status = rows[-1]["status"]

    def _versions(self, rows: list[Row]) -> None:
        for row in rows:
            self.engine.ledger.adopt(issue_of(row))

    def _assignments(self, rows: list[Row]) -> None:
        cohort = self.engine.cohort
        new = [row for row in rows if row["stage"] == 1]
        for row in new:
            self.rows.add(row["unit_id"], len(self.unit_ids))
            self.unit_ids.append(row["unit_id"])
            self.sites.append(row["site"])
            self.sites_as_randomized.append(row["site"])
        self.outside |= {row["sequence"] - 1: row["outside"] for row in rows if row["outside"]}
        cohort.envelopes |= {
            (row["sequence"] - 1, row["stage"] - 1) for row in rows if is_envelope(row)
        }
        added = cohort.enroll(len(new))
        cohort.sites[added] = [cohort.site_code(row["site"]) for row in new]
        self.enrolled_at.add(len(new))[:] = [seconds(row["at"]) for row in new]
        for index, stage in enumerate(self.protocol.stages):
            if group := [row for row in rows if row["stage"] == index + 1]:
                positions = positions_of(group)
                encoded = [stage.encode(row["covariates"]) for row in group]
                cohort.observe(positions, index, np.array(encoded, dtype=float))
                cohort.assign(positions, index, *drawn(group, len(self.protocol.arms)))

    def _outcomes(self, rows: list[Row]) -> None:
        self.first_outcome_entry = self.first_outcome_entry or rows[0]["entry"]
        # A unit's second row in a page is a change of its own, and must be counted as one.
        is_plain = len({row["sequence"] for row in rows if not row["outcome"]}) == len(rows)
        for group in [rows] if is_plain else [[row] for row in rows]:
            positions, name = positions_of(group), group[0]["outcome"]
            values, extents = np.array([(r["value"], r["extent"]) for r in group], dtype=float).T
            self.engine.cohort.record(positions, values, extents, name)
            self.reported(name)[positions] = True

    def _corrections(self, rows: list[Row]) -> None:
        for row in rows:
            encoded = self.protocol.stages[row["stage"] - 1].encode(row["covariates"])
            self.engine.cohort.correct(row["sequence"] - 1, row["stage"] - 1, encoded)

    def _identities(self, rows: list[Row]) -> None:
        for row in rows:
            position = row["sequence"] - 1
            if row["unit_id"] != self.unit_ids[position]:
                self._earlier_ids[position] = self.ids_of(position)
                self.rows.add(row["unit_id"], position)
            self.unit_ids[position], self.sites[position] = row["unit_id"], row["site"]

    def _flags(self, rows: list[Row]) -> None:
        for row in rows:
            self._follow_exclusion_rules(row["entry"])
            position, marked = row["sequence"] - 1, self.flags[row["flag"]]
            (marked.add if row["value"] else marked.discard)(position)
            if self._excludes and row["flag"] == "randomized_in_error":
                self.engine.cohort.include(position, not row["value"])

    def _screen_failures(self, rows: list[Row]) -> None:
        for row in rows:
            self.screen_failures[canonical(row["unit_id"])] = ScreenFailure(
                row["site"], row["unmet"]
            )

    def _kit_lists(self, rows: list[Row]) -> None:
        for row in rows:
            self.stock.take_list(row)

    def _kit_issues(self, rows: list[Row]) -> None:
        for row in rows:
            self.stock.take_issue(row)


_APPLY: dict[Table, Callable[[TrialState, list[Row]], None]] = {
    tables.protocols: TrialState._protocols,
    tables.statuses: TrialState._statuses,
    tables.design_versions: TrialState._versions,
    tables.assignments: TrialState._assignments,
    tables.outcomes: TrialState._outcomes,
    tables.corrections: TrialState._corrections,
    tables.identities: TrialState._identities,
    tables.flags: TrialState._flags,
    tables.screen_failures: TrialState._screen_failures,
    tables.kit_lists: TrialState._kit_lists,
    tables.kit_issues: TrialState._kit_issues,
    tables.keys: TrialState._keys,
    tables.key_endings: TrialState._key_endings,
}
DATA_TABLES = tuple(table for table in _APPLY if table not in (tables.keys, tables.key_endings))
"""Where one entry wrote to two of them, this is the order in which they count."""
