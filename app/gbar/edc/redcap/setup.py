"""Making, changing, checking and ending a trial's connection. Each change is audited."""

import re
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any

import httpx
from pydantic import BeforeValidator, Field, SecretStr
from sqlalchemy import delete, select, update

from gbar.edc.redcap.api import RedcapError, check_token, check_url
from gbar.edc.redcap.check import Check, CheckReport
from gbar.edc.redcap.health import not_connected, stored_connection
from gbar.edc.redcap.hosts import open_api
from gbar.edc.redcap.layout import Layout
from gbar.edc.redcap.mapping import FieldMapping
from gbar.edc.redcap.project import Project, describe_project
from gbar.edc.redcap.wakeup import wakeup
from gbar.errors import Conflict, InvalidInput
from gbar.protocol import Reason
from gbar.storage.chain import Action
from gbar.storage.redcap import connections, records
from gbar.trials.access.authentication import secret_hash
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.service import Service

DEFAULT_RECONCILE_MINUTES = 15


def _only_text(value: object) -> object:
    """Turns what is not text into text that is refused later, with no message that quotes it."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else ""


Secret = Annotated[SecretStr, BeforeValidator(_only_text)]


class Candidate(Scoped):
    """Whatever is left out stays as the trial's present connection has it."""

    url: Annotated[str, BeforeValidator(_only_text)] | None = Field(
        None, description="Of REDCap's API. A new address needs the token again"
    )
    token: Secret | None = Field(None, description="The project's API token. Never shown again")
    mapping: FieldMapping | None = None


class Setup(Candidate):
    trigger_secret: Secret | None = Field(
        None,
        description="32 to 128 random letters, digits, `-` and `_`, for the trigger's address. "
        "Only its hash is kept",
    )
    reconcile_minutes: int | None = Field(None, ge=1, le=1440, description="15 at first")
    reason: Reason | None = None


class Disconnection(Scoped):
    reason: Reason | None = None


@dataclass(frozen=True, repr=False)
class _Target:
    url: str
    token: str
    mapping: FieldMapping
    before: Any  # the present connection's row, or None


def check_connection(service: Service, caller: Caller, candidate: Candidate) -> CheckReport:
    return _check(service, caller, _complete(service, caller, candidate)).report()


def read_project(
    service: Service, caller: Caller, candidate: Candidate
) -> tuple[Project, dict[str, Any]]:
    """The project's design, and the present mapping if there is one."""
    url, token, before = _access(service, caller, candidate)
    try:
        with open_api(service, url, token) as api:
            return describe_project(api), before.mapping if before else {}
    except RedcapError as error:
        raise InvalidInput(str(error)) from None


def connect(service: Service, caller: Caller, setup: Setup) -> CheckReport:
    """Stores the connection only if it passes the check. A reconciliation follows at once."""
    target = _complete(service, caller, setup)
    before = target.before
    trigger_hash = _trigger_hash(setup.trigger_secret, before)
    check = _check(service, caller, target)
    if check.failures or check.layout is None:
        raise InvalidInput(f"The connection failed its check. {'. '.join(check.failures)}")

    vault = service.database.vault
    minutes = before.reconcile_minutes if before else DEFAULT_RECONCILE_MINUTES
    row: dict[str, Any] = {
        "url": target.url,
        "host": httpx.URL(target.url).host,
        "token": vault.seal_text(target.token),
        "trigger_hash": trigger_hash,
        "mapping": target.mapping.model_dump(mode="json", exclude_defaults=True),
        "layout": check.layout.model_dump(mode="json"),
        "reconcile_minutes": setup.reconcile_minutes or minutes,
    }
    detail = {
        "system": "REDCap",
        "old": before and _audited(before._mapping),
        "new": _audited(row),
        "new_token": not before or vault.open_text(before.token) != target.token,
        "new_trigger_secret": not before or before.trigger_hash != trigger_hash,
    }
    with service.write(caller) as change:
        present = stored_connection(change.connection, caller.trial_id)
        if (present and present.entry) != (before and before.entry):
            raise Conflict("Someone else changed the connection meanwhile. Look, and try again.")
        if before is None or before.mapping != row["mapping"]:
            change.require_unlocked()
        change.append(Action.EDC_CHANGED, reason=setup.reason, detail=detail)
        row |= {"entry": change.chain.head.entry, "error": None, "failures": 0}
        row |= dict.fromkeys(("retry_at", "reconcile_at", "last_contact_at"), change.at)
        row |= {"reconciling_since": None}
        change.connection.execute(
            service.database.insert(connections)
            .values(trial_id=caller.trial_id, **row)
            .on_conflict_do_update(index_elements=[connections.c.trial_id], set_=row)
        )
        if before and before.mapping != row["mapping"]:
            # A value that differs under a new mapping was not changed in REDCap.
            forget = update(records).filter_by(trial_id=caller.trial_id).values(agreed=None)
            change.connection.execute(forget)
    wakeup(service).set()
    return check.report()


def disconnect(service: Service, caller: Caller, request: Disconnection) -> None:
    """Forgets the token and the queue. Connecting again finds whatever is still owed."""
    caller.require(Permission.ADMINISTER)
    with service.write(caller) as change:
        before = stored_connection(change.connection, caller.trial_id)
        if before is None:
            raise not_connected(caller.trial_id)
        detail = {"system": "REDCap", "old": _audited(before._mapping), "new": None}
        change.append(Action.EDC_CHANGED, reason=request.reason, detail=detail)
        for table in (connections, records):
            change.connection.execute(delete(table).filter_by(trial_id=caller.trial_id))


def _access(service: Service, caller: Caller, candidate: Candidate) -> tuple[str, str, Any]:
    """The address and the token to use, and the present connection's row."""
    caller.require(Permission.ADMINISTER)
    with service.database.reading() as connection:
        before = stored_connection(connection, caller.trial_id)
    for name in ("url", "token"):
        if before is None and getattr(candidate, name) is None:
            raise InvalidInput(f"{name}: is required, since the trial is not connected to REDCap")
    url = before.url if candidate.url is None else str(check_url(candidate.url))
    if candidate.token is not None:
        token = check_token(candidate.token.get_secret_value())
    elif url == before.url:
        token = service.database.vault.open_text(before.token)
    else:
        raise InvalidInput("token: is required with a new url. The stored one is sent nowhere else")
    return url, token, before


def _complete(service: Service, caller: Caller, candidate: Candidate) -> _Target:
    url, token, before = _access(service, caller, candidate)
    if before is None and candidate.mapping is None:
        raise InvalidInput("mapping: is required, since the trial is not connected to REDCap")
    mapping = candidate.mapping or FieldMapping.model_validate(before.mapping)
    return _Target(url, token, mapping, before)


def _check(service: Service, caller: Caller, target: _Target) -> Check:
    with service.read(caller, Permission.ADMINISTER) as state:
        protocol, enrolled = state.protocol, set(state.unit_ids)
    with open_api(service, target.url, target.token) as api:
        check = Check(api, protocol, enrolled).run(target.mapping)
    if layout := check.layout:
        before = target.before
        if before and enrolled and before.layout["project_id"] != layout.project_id:
            check.failures.append(
                f"The trial has units from project {before.layout['project_id']}, and the token "
                f"opens project {layout.project_id}. If the project has moved, disconnect first"
            )
        if other := _other_writer(service, caller, target.url, layout):
            check.failures.append(f"arm: the trial {other!r} writes to that field already")
    return check


def _other_writer(service: Service, caller: Caller, url: str, layout: Layout) -> str | None:
    query = select(connections.c.trial_id, connections.c.layout).where(
        connections.c.url == url, connections.c.trial_id != caller.trial_id
    )
    with service.database.reading() as connection:
        for trial_id, document in connection.execute(query).all():
            other = Layout.model_validate(document)
            pairs = product(other.stages, layout.stages)
            if other.project_id == layout.project_id and any(
                a.arm.overlaps(b.arm) for a, b in pairs
            ):
                return trial_id
    return None


def _trigger_hash(secret: SecretStr | None, before: Any) -> str:
    if secret is None and before:
        return before.trigger_hash
    if secret is None or not re.fullmatch(r"[\w-]{32,128}", secret.get_secret_value(), re.ASCII):
        raise InvalidInput("trigger_secret: must be 32 to 128 random letters, digits, - and _")
    return secret_hash(secret.get_secret_value())


def _audited(row: Any) -> dict[str, Any]:
    shown = {name: row[name] for name in ("url", "mapping", "reconcile_minutes")}
    return shown | {"project_id": row["layout"]["project_id"]}
