"""One step of a connection's work: start a reconciliation, or handle a batch of due records.

No transaction is open during a call to REDCap. Every step can be cut short and done again.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, Update, case, delete, exists, func, select, update

from gbar.background import back_off
from gbar.edc.redcap.api import RedcapApi, RedcapError, Row
from gbar.edc.redcap.compare import Comparison
from gbar.edc.redcap.fitting import Fitting
from gbar.edc.redcap.hosts import Lease, LostLease, open_api
from gbar.edc.redcap.layout import Layout, fingerprint
from gbar.edc.redcap.mapping import FieldMapping
from gbar.edc.redcap.problems import LOST, RecordProblem
from gbar.edc.redcap.project import describe_project
from gbar.edc.redcap.reading import is_units_own
from gbar.edc.redcap.record import BATCH_SIZE, Record, list_records, read_records
from gbar.storage.redcap import connections, has_mark, records
from gbar.storage.times import stamp
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.notifying.messages import tell_of_failing_edc
from gbar.trials.service import Change

LONGEST_READ_RETRY_SECONDS = 60
LONGEST_WRITE_RETRY_SECONDS = 900
RESUME_CHECK_SECONDS = 60
FAILURES_BEFORE_TELLING = 8  # about five minutes of them
RECORDS_PER_TRANSACTION = 10  # others wait for the trial's lock meanwhile
MAX_ID_LENGTH = 500  # an index entry must fit in a page


def has_work(now: str) -> ColumnElement[bool]:
    """Of a row of `connections`."""
    is_due = exists().where(records.c.trial_id == connections.c.trial_id, records.c.due_at <= now)
    reconciles = (connections.c.reconcile_at <= now) | connections.c.reconciling_since.is_not(None)
    return (connections.c.retry_at <= now) & (reconciles | is_due)


class Step:
    def __init__(self, lease: Lease, stored: Any) -> None:
        self._lease, self._service, self._stored = lease, lease.service, stored
        self._caller = Caller(f"entry {stored.entry}", "REDCap", "enroller", stored.trial_id)
        self._ours = records.c.trial_id == stored.trial_id

    def run(self) -> None:
        stored, now = self._stored, self._service.now()
        with self._service.read(self._caller, Permission.ENROLL) as state:
            is_amended = stored.layout.get("protocol") != fingerprint(state.protocol)
        is_due = stored.reconciling_since is None and (stored.reconcile_at or "never") <= now
        token = self._service.database.vault.open_text(stored.token)
        try:
            with open_api(self._service, stored.url, token) as api:
                if is_due or is_amended:
                    self._start_reconciliation(api, now)
                else:
                    self._handle_due_records(api, now)
        except RedcapError as error:
            self.fail(str(error), design_changed=error.status == 400)

    def fail(self, reason: str, design_changed: bool = False) -> None:
        failures = self._stored.failures
        values = {
            "error": reason,
            "failures": failures + 1,
            "retry_at": self._after_back_off(failures, LONGEST_READ_RETRY_SECONDS),
        }
        if design_changed:  # a reconciliation starts by reading the design again
            values |= {"reconciling_since": None, "reconcile_at": self._service.now()}
        with self._writing() as connection:
            self._note(connection, **values)
        if failures >= FAILURES_BEFORE_TELLING:
            with self._service.write(self._caller) as change:
                tell_of_failing_edc(change, self._stored.last_contact_at)

    def _start_reconciliation(self, api: RedcapApi, now: str) -> None:
        """Marks every record as due, so that a restart takes up where this left off."""
        stored = self._stored
        with self._service.read(self._caller, Permission.ENROLL) as state:
            protocol, enrolled = state.protocol, list(state.unit_ids)
            is_locked = state.status == "locked"
        project = describe_project(api)
        if project.id != stored.layout["project_id"]:
            raise RedcapError("The token now belongs to another project")
        fitting = Fitting(FieldMapping.model_validate(stored.mapping), protocol, project)
        if fitting.layout is None:
            raise RedcapError(f"The mapping no longer fits. {'. '.join(fitting.failures)}")
        names = {name[:MAX_ID_LENGTH] for name in (*enrolled, *list_records(api, fitting.layout))}
        with self._writing() as connection:
            known = connection.scalars(select(records.c.record).where(self._ours))
            new = [{"trial_id": stored.trial_id, "record": name} for name in names - set(known)]
            if new:
                insert = self._service.database.insert(records)
                connection.execute(insert.on_conflict_do_nothing(), new)
            not_due = records.c.due_at.is_(None) | (records.c.due_at > now)
            connection.execute(update(records).where(self._ours, not_due).values(due_at=now))
            self._note(
                connection,
                layout=fitting.layout.model_dump(mode="json"),
                reconciling_since=now,
                reconcile_at=None if is_locked else self._after(60 * stored.reconcile_minutes),
                last_contact_at=now,
            )

    def _handle_due_records(self, api: RedcapApi, now: str) -> None:
        # Someone may be waiting for a saved record's arm, so those go ahead of a sweep.
        is_urgent = (records.c.notices > 0) | records.c.unwritten
        order = (~is_urgent, records.c.due_at, func.length(records.c.record), records.c.record)
        since = self._stored.reconciling_since or ""  # by another replica's clock, perhaps
        is_due = records.c.due_at <= max(now, since)
        query = select(records).where(self._ours, is_due).order_by(*order)
        with self._service.database.reading() as connection:
            due = connection.execute(query.limit(BATCH_SIZE)).all()
        layout = Layout.model_validate(self._stored.layout)
        pairs = list(zip(due, read_records(api, layout, [row.record for row in due]), strict=True))
        # An import creates any record that it names, so only those just seen are written.
        owed, lost = {}, self._lost_records(api, layout, pairs)
        for start in range(0, len(pairs), RECORDS_PER_TRANSACTION):
            with self._service.write(self._caller) as change:
                self._require_current(change.connection)
                for row, record in pairs[start : start + RECORDS_PER_TRANSACTION]:
                    if rows := self._apply(change, row, record, lost):
                        owed[record.name] = rows
        if owed:
            self._write_back(api, owed)
        with self._writing() as connection:
            contact = {"last_contact_at": now} if due else {}
            self._note(connection, error=None, failures=0, **contact)
            left = exists().where(self._ours, records.c.due_at <= since)
            if since and not connection.scalar(select(left)):
                self._note(connection, reconciling_since=None, last_reconciled_at=now)

    def _lost_records(
        self, api: RedcapApi, layout: Layout, pairs: Sequence[tuple[Any, Record]]
    ) -> list[str]:
        """Those gone before their arm was written. Renamed, one would pass for a new patient."""
        if not any(record.is_ready and not row.agreed for row, record in pairs):
            return []
        query = select(records.c.record, records.c.agreed, records.c.unwritten).where(
            self._ours, records.c.unwritten | has_mark(LOST)
        )
        with self._service.database.reading() as connection:
            rows = connection.execute(query).all()
        owed = [row.record for row in rows if row.unwritten and "written" not in (row.agreed or {})]
        lost = [row.record for row in rows if LOST in (row.agreed or {})]
        for start in range(0, len(owed), BATCH_SIZE):
            found = read_records(api, layout, owed[start : start + BATCH_SIZE])
            lost += [record.name for record in found if not record.exists]
        return lost

    def _apply(self, change: Change, row: Any, record: Record, lost: Collection[str]) -> list[Row]:
        """A write-back is stored in the transaction of its enrolment, with its first retry."""
        if not record.is_exported and not is_units_own(change.state, record.name):
            unchanged = (records.c.record == record.name) & (records.c.notices == row.notices)
            change.connection.execute(delete(records).where(self._ours, unchanged))
        found = Comparison(change, record, row.agreed, lost).run()
        problems = [problem.model_dump() for problem in found.problems]
        is_owed = bool(found.owed)
        again = self._after(RESUME_CHECK_SECONDS) if found.awaits_resume else None
        if is_owed:
            again = self._after_back_off(row.attempts, LONGEST_WRITE_RETRY_SECONDS)
            problems += [old for old in row.problems or () if old["kind"] == "write_back"]
        change.connection.execute(
            self._update(record.name).values(
                # A trigger that came since the read keeps the record due.
                notices=records.c.notices - row.notices,
                due_at=case((records.c.notices > row.notices, change.at), else_=again),
                unwritten=is_owed,
                attempts=row.attempts + 1 if is_owed else 0,
                site=found.site,
                agreed=found.agreed or None,
                problems=problems or None,
            )
        )
        return record.rows_with(found.owed)

    def _write_back(self, api: RedcapApi, owed: dict[str, list[Row]]) -> None:
        with self._service.database.reading() as connection:
            self._require_current(connection)
        names, problem = list(owed), None
        try:
            api.write([row for rows in owed.values() for row in rows], len(owed))
        except RedcapError as error:
            if error.status == 400 and len(names) > 1:  # one locked record must not block the rest
                for half in (names[: len(names) // 2], names[len(names) // 2 :]):
                    self._write_back(api, {name: owed[name] for name in half})
                return
            problem = _write_problem(error, is_alone=len(names) == 1)
        with self._writing() as connection:
            query = select(records).where(self._ours, records.c.record.in_(names))
            for row in connection.execute(query).all():
                others = [old for old in row.problems or () if old["kind"] != "write_back"]
                values: dict[str, Any] = {"problems": others or None}
                if problem:
                    values["problems"] = [*others, problem.model_dump()]
                else:
                    values |= {"unwritten": False, "attempts": 0}
                    values["agreed"] = row.agreed | {"written": True}
                    values["due_at"] = case((records.c.notices > 0, records.c.due_at))
                connection.execute(self._update(row.record).values(values))

    @contextmanager
    def _writing(self) -> Iterator[Connection]:
        with self._service.database.writing() as connection:
            self._require_current(connection)
            yield connection

    def _require_current(self, connection: Connection) -> None:
        self._lease.require(connection)
        # The lock orders this before or after a trigger or a new set-up, never among their rows.
        entry = select(connections.c.entry).filter_by(trial_id=self._stored.trial_id)
        if connection.scalar(entry.with_for_update()) != self._stored.entry:
            raise LostLease

    def _note(self, connection: Connection, **values: object) -> None:
        this = connections.c.trial_id == self._stored.trial_id
        connection.execute(update(connections).where(this).values(values))

    def _update(self, name: str) -> Update:
        return update(records).where(self._ours, records.c.record == name)

    def _after(self, seconds: float) -> str:
        return stamp(self._service.clock() + timedelta(seconds=seconds))

    def _after_back_off(self, failures: int, longest: int) -> str:
        return stamp(self._service.clock() + back_off(failures, longest))


def _write_problem(error: RedcapError, is_alone: bool) -> RecordProblem:
    """REDCap's message can quote the arms sent, so it is a detail, and only of its own record."""
    hints = {
        400: " Is the record or its form locked?",
        403: " Has the token's user the API Import right?",
    }
    return RecordProblem(
        kind="write_back",
        reason=f"The write-back failed, and will be tried again. {error.summary.rstrip('.?')}."
        + hints.get(error.status or 0, ""),
        detail=error.said or None if is_alone else None,
    )
