"""Reading the audit trail."""

from typing import Any

from pydantic import Field
from sqlalchemy import select

from gbar.protocol import Label, Value
from gbar.storage.chain import SERVICE_CHAIN, Action, read_head
from gbar.storage.tables import audit
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.service import Service

# The details of every other action hold outcomes, covariates or the design.
_OPEN_DETAIL = {
    *(Action.STATUS_CHANGED, Action.KEY_ISSUED, Action.KEY_EXPIRY_SET, Action.KEY_REVOKED),
    *(Action.UNIT_ENROLLED, Action.UNIT_ADVANCED, Action.UNIT_FLAGGED),
    *(Action.LOOK_TAKEN, Action.UNBLINDED_READ, Action.EDC_CHANGED, Action.DATABASE_RESTORED),
}


class TrailFilter(Scoped):
    unit_id: Label | None = None
    action: Action | None = None
    newest_first: bool = False
    after: int | None = Field(None, ge=0, le=2**31 - 1, description="The last `next_after`")
    limit: int = Field(100, ge=1, le=1000)


class TrailEntry(Value):
    entry: int
    at: str
    actor: str
    action: Action
    unit_id: str | None
    reason: str | None
    detail: dict[str, Any] | None = Field(description="Old and new values, where the role may see")
    hash: str


class TrailPage(Value):
    entries: list[TrailEntry]
    next_after: int | None


class ChainHead(Value):
    """Keep it outside the database. `gbar verify --head` then shows a rewritten or cut chain."""

    trial: str
    entry: int
    hash: str


def read_trail(service: Service, caller: Caller, wanted: TrailFilter) -> TrailPage:
    """An admin who names no trial gets the trail of the admin keys."""
    trial_id = chain_head(service, caller).trial
    query = select(audit).where(audit.c.trial_id == trial_id).limit(wanted.limit + 1)
    query = query.filter_by(**wanted.model_dump(include={"unit_id", "action"}, exclude_none=True))
    number = audit.c.entry
    query = query.order_by(number.desc() if wanted.newest_first else number)
    if wanted.after is not None:
        query = query.where(number < wanted.after if wanted.newest_first else number > wanted.after)
    with service.database.reading() as connection:
        rows = connection.execute(query).mappings().all()

    unblinded = caller.may(Permission.ANALYSE)
    visible = _OPEN_DETAIL | ({Action.PROTOCOL_AMENDED} if caller.role == "admin" else set())
    entries = []
    for row in rows[: wanted.limit]:
        fields = {name: row[name] for name in TrailEntry.model_fields}
        if not unblinded:
            detail = (row["detail"] or {}) if row["action"] in visible else {}
            # A failed fit tells of the outcomes by arm.
            fields["detail"] = {n: v for n, v in detail.items() if n != "fit_failure"} or None
        entries.append(TrailEntry(**fields))
    if unblinded:
        service.audit_read(caller, "audit trail")
    next_after = entries[-1].entry if len(rows) > wanted.limit else None
    return TrailPage(entries=entries, next_after=next_after)


def chain_head(service: Service, caller: Caller) -> ChainHead:
    caller.require(Permission.AUDIT)
    trial_id = caller.trial or SERVICE_CHAIN
    with service.database.reading() as connection:
        head = read_head(connection, trial_id)[0]
    return ChainHead(trial=trial_id, entry=head.entry, hash=head.hash)
