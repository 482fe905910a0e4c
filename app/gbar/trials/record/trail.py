"""Reading the audit trail."""

from typing import Any

from pydantic import Field
from sqlalchemy import select

from gbar.protocol import Label, Value
from gbar.storage.chain import SERVICE_CHAIN, Action, Row, read_head
from gbar.storage.tables import audit
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.service import Service

# The details of every other action hold outcomes, covariates or the design, or tell of an arm.
_OPEN_DETAIL = {
    *(Action.STATUS_CHANGED, Action.KEY_ISSUED, Action.KEY_EXPIRY_SET, Action.KEY_REVOKED),
    *(Action.UNIT_ENROLLED, Action.UNIT_ADVANCED, Action.UNIT_FLAGGED, Action.UNIT_CORRECTED),
    *(Action.LOOK_TAKEN, Action.UNBLINDED_READ, Action.EDC_CHANGED, Action.DATABASE_RESTORED),
    *(Action.TRIAL_CREATED, Action.METHOD_CHANGED, Action.SCREEN_FAILED),
}
_DESIGN = {"design", "closed_arms"}


class TrailFilter(Scoped):
    unit_id: Label | None = Field(None, description="Finds entries under any id the unit has had")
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
    reason: str | None = Field(description="Hidden from a role that may not see what it explains")
    reason_hidden: bool = False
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
    if wanted.action is not None:
        query = query.filter_by(action=wanted.action)
    if wanted.unit_id is not None:
        query = query.where(audit.c.unit_id.in_(_ids_of(service, caller, wanted.unit_id)))
    number = audit.c.entry
    query = query.order_by(number.desc() if wanted.newest_first else number)
    if wanted.after is not None:
        query = query.where(number < wanted.after if wanted.newest_first else number > wanted.after)
    with service.database.reading() as connection:
        rows = connection.execute(query).mappings().all()

    unblinded = caller.may(Permission.ANALYSE)
    entries = []
    for row in rows[: wanted.limit]:
        fields = {name: row[name] for name in TrailEntry.model_fields if name in row}
        entries.append(TrailEntry(**fields if unblinded else _blinded(caller, fields)))
    if unblinded:
        service.audit_read(caller, "audit trail")
    next_after = entries[-1].entry if len(rows) > wanted.limit else None
    return TrailPage(entries=entries, next_after=next_after)


def _ids_of(service: Service, caller: Caller, unit_id: str) -> list[str]:
    if caller.trial is None:
        return []
    with service.read(caller, Permission.AUDIT) as state:
        rows = [state.rows[spelling] for spelling in state.rows.spellings(unit_id)]
        return [unit_id, *(known for row in rows for known in state.ids_of(row))]


def _blinded(caller: Caller, entry: Row) -> Row:
    """A reason tends to quote the value that it explains, so the two are hidden together."""
    detail, is_open = entry["detail"] or {}, entry["action"] in _OPEN_DETAIL
    if entry["action"] == Action.PROTOCOL_AMENDED:
        is_open = caller.may(Permission.ADMINISTER) or _DESIGN.isdisjoint(detail["new"])
    elif entry["action"] == Action.ARMS_CHANGED:
        is_open = caller.may(Permission.ADMINISTER)
    # Whether a fit failed tells of the outcomes by arm.
    visible = {n: v for n, v in detail.items() if is_open and n != "fit_failure"}
    if entry["reason"] and (not is_open or "with_covariates" in detail):
        entry = entry | {"reason": None, "reason_hidden": True}
    return entry | {"detail": visible or None}


def chain_head(service: Service, caller: Caller) -> ChainHead:
    caller.require(Permission.AUDIT)
    trial_id = caller.trial or SERVICE_CHAIN
    with service.database.reading() as connection:
        head = read_head(connection, trial_id)[0]
    return ChainHead(trial=trial_id, entry=head.entry, hash=head.hash)
