"""How a connection is doing, and which records need attention."""

from typing import Any, Literal

from pydantic import Field
from sqlalchemy import Connection, func, or_, select, update

from gbar.edc.redcap.problems import SIMILAR, RecordProblem
from gbar.edc.redcap.wakeup import wakeup
from gbar.errors import Forbidden, NotFound, shown
from gbar.protocol import Value
from gbar.protocol.values import listed
from gbar.storage.chain import read_head
from gbar.storage.redcap import connections, has_mark, records
from gbar.trials.access.roles import Caller
from gbar.trials.service import Service

HEALTH_ROLES = ("admin", "monitor", "enroller", "statistician")
PAGE_SIZE = 500


class RecordInNeed(Value):
    record: str
    site: str | None
    problems: list[RecordProblem]


class ConnectionHealth(Value):
    state: Literal["working", "failing"]
    error: str | None = Field(description="Why it is failing")
    retry_at: str | None = Field(description="When a failing connection is tried again")
    url: str
    project_id: str
    project_title: str
    last_contact_at: str | None = Field(description="When REDCap last answered a read")
    last_trigger_at: str | None
    last_reconciled_at: str | None = Field(description="When a reconciliation last finished")
    reconciling: bool = Field(description="Whether one is due or under way")
    waiting_reads: int = Field(description="Records whose trigger has not been acted on yet")
    waiting_write_backs: int
    attention_total: int
    attention: list[RecordInNeed] = Field(description=f"At most {PAGE_SIZE}, by record id")
    next_after: str | None = Field(description="Pass it as `after` for the next page")
    warnings: list[str] = Field(
        description="Names enrolled records with ids very like earlier ones"
    )


def connection_health(
    service: Service, caller: Caller, after: str | None = None
) -> ConnectionHealth | None:
    """None if the trial has no connection. A site's key sees only that site's records."""
    _require_role(caller)
    with service.database.reading() as connection:
        row = stored_connection(connection, caller.trial_id)
        if row is None:
            return None
        visible = [records.c.trial_id == caller.trial_id]
        if caller.site is not None:
            sites = connection.scalars(select(records.c.site).where(*visible).distinct())
            visible.append(records.c.site.in_([site for site in sites if caller.covers(site)]))
        in_need = records.c.problems.is_not(None)
        count = func.count().filter
        counts = select(count(records.c.notices > 0), count(records.c.unwritten), count(in_need))
        reads, writes, total = connection.execute(counts.where(*visible)).one()
        page = connection.execute(
            select(records)
            .where(*visible, in_need, records.c.record > (after or ""))
            .order_by(records.c.record)
            .limit(PAGE_SIZE + 1)
        ).all()
        twins = (
            select(records.c.record).where(*visible, has_mark(SIMILAR)).order_by(records.c.record)
        )
        similar = connection.scalars(twins.limit(PAGE_SIZE)).all()
    is_due = row.reconcile_at is not None and row.reconcile_at <= service.now()
    return ConnectionHealth(
        state="failing" if row.error else "working",
        error=row.error,
        retry_at=row.retry_at if row.error else None,
        url=row.url,
        project_id=row.layout["project_id"],
        project_title=row.layout["project_title"],
        last_contact_at=row.last_contact_at,
        last_trigger_at=row.last_trigger_at,
        last_reconciled_at=row.last_reconciled_at,
        reconciling=is_due or row.reconciling_since is not None,
        waiting_reads=reads,
        waiting_write_backs=writes,
        attention_total=total,
        attention=[_describe(caller, record) for record in page[:PAGE_SIZE]],
        next_after=page[PAGE_SIZE - 1].record if len(page) > PAGE_SIZE else None,
        warnings=[
            f"Record {shown(name)} was enrolled with an id very like an earlier unit's. If they "
            "are one patient, flag it as randomized in error."
            for name in similar
        ],
    )


def request_reconciliation(service: Service, caller: Caller) -> None:
    """Ask for every record to be compared. It runs in the background, and ends any back-off."""
    _require_role(caller)
    now = service.now()
    with service.database.writing() as connection:
        require_connection(connection, caller.trial_id)
        this = update(connections).where(connections.c.trial_id == caller.trial_id)
        connection.execute(this.values(retry_at=now))
        not_yet_due = or_(connections.c.reconcile_at.is_(None), connections.c.reconcile_at > now)
        connection.execute(this.where(not_yet_due).values(reconcile_at=now))
    wakeup(service).set()


def stored_connection(connection: Connection, trial_id: str) -> Any:
    """The trial's row of `connections`, or None. An unknown trial is refused."""
    row = connection.execute(select(connections).where(connections.c.trial_id == trial_id)).first()
    if row is None:
        read_head(connection, trial_id)
    return row


def require_connection(connection: Connection, trial_id: str) -> Any:
    if (row := stored_connection(connection, trial_id)) is None:
        raise not_connected(trial_id)
    return row


def not_connected(trial_id: str) -> NotFound:
    return NotFound(f"The trial {shown(trial_id)} is not connected to REDCap.")


def _require_role(caller: Caller) -> None:
    if caller.role not in HEALTH_ROLES:
        raise Forbidden(
            f"A key with the role {caller.role!r} may not see the REDCap connection; "
            f"allowed: {listed(HEALTH_ROLES)}"
        )


def _describe(caller: Caller, row: Any) -> RecordInNeed:
    hidden = {} if caller.role == "enroller" else {"detail": None}
    problems = [RecordProblem(**problem | hidden) for problem in row.problems]
    return RecordInNeed(record=row.record, site=row.site, problems=problems)
