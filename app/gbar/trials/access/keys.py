"""Issuing, listing and ending named keys. A key is shown once."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TypeVar

from pydantic import AwareDatetime, Field
from sqlalchemy import Connection

from gbar.design.chance import new_secret
from gbar.errors import Conflict, InvalidInput, NotFound, shown
from gbar.protocol import Label, Reason, Value
from gbar.protocol.values import listed
from gbar.storage.chain import SERVICE_CHAIN, Action, Chain, Row, start_chain
from gbar.storage.tables import key_endings, keys
from gbar.storage.times import stamp
from gbar.trials.access.authentication import (
    Key,
    key_by_id,
    key_by_secret,
    keys_of,
    role_hash,
    secret_hash,
)
from gbar.trials.access.roles import SITE_ROLES, WATCHED_ROLES, Caller, Permission, Role, Scoped
from gbar.trials.notifying.readers import alert
from gbar.trials.service import Service

_STARTUP = "gbar (start-up)"
_CONFIGURED = "GBAR_ADMIN_KEY"


class KeyRequest(Scoped):
    name: Label = Field(description="Who holds it. The audit trail shows this name")
    role: Role
    site: Label | None = Field(None, description="Ties the key to one site's units")
    expires_at: AwareDatetime | None = None


Wanted = TypeVar("Wanted", bound=KeyRequest)


class Expiry(Scoped):
    expires_at: AwareDatetime = Field(description="Can only bring the key's end forward")
    reason: Reason | None = None


class Revocation(Scoped):
    reason: Reason | None = None


class IssuedKey(Key):
    key: str = Field(description="Shown only this once")


class KeyList(Value):
    keys: list[Key]


def add_key(
    chain: Chain, at: str, actor: str, request: KeyRequest, key: str | None = None
) -> IssuedKey:
    key = key or f"gbar_{secrets.token_urlsafe(32)}"
    added = _add(chain, at, actor, request, f"key_{secrets.token_hex(6)}", secret_hash(key), {})
    return IssuedKey(**added.model_dump(), key=key)


def add_role(
    chain: Chain, at: str, actor: str, request: KeyRequest, account: str, link_copied_by: str | None
) -> Key:
    """Its id differs from a key's, so that no key can pass for a person in the trail."""
    role_id, more = f"role_{secrets.token_hex(6)}", {"link_copied_by": link_copied_by}
    return _add(chain, at, actor, request, role_id, role_hash(account, role_id), more)


def _add(
    chain: Chain, at: str, actor: str, request: KeyRequest, key_id: str, hashed: str, more: Row
) -> Key:
    described = {
        "id": key_id,
        "name": request.name,
        "role": request.role,
        "site": request.site,
        "expires_at": request.expires_at and _expiry(request.expires_at),
    }
    row = described | {"hash": hashed, "created_at": at}
    chain.append(at, actor, Action.KEY_ISSUED, {keys: row}, detail=described | more)
    return _existing(chain.connection, key_id, at)


def announce(chain: Chain, at: str, actor: str, by: str | None, key: Key, more: str = "") -> None:
    """Nothing can stop an admin from inviting a second address or keeping a key, so others hear."""
    if key.role in WATCHED_ROLES:
        what = f"gave {key.name}" if key.account else f"issued, and saw, the key {key.name!r} with"
        body = f"{actor} {what} the role of {key.role}.{more}"
        alert(chain, at, f"A new {key.role} {'role' if key.account else 'key'}", body, by=by)


def _expiry(moment: datetime) -> str:
    if not 2000 <= moment.year < 3000:
        raise InvalidInput(f"expires_at: got the year {moment.year}; allowed: 2000 to 2999")
    return stamp(moment)


def _existing(connection: Connection, key_id: str, now: str) -> Key:
    if (key := key_by_id(connection, key_id, now) if key_id.isprintable() else None) is None:
        raise NotFound(f"key_id: there is no key {shown(key_id)}")
    return key


@contextmanager
def _chain(service: Service, trial_id: str | None) -> Iterator[Chain]:
    with service.database.writing() as connection:
        yield Chain(connection, trial_id or SERVICE_CHAIN)


def issue_key(service: Service, caller: Caller, request: KeyRequest) -> IssuedKey:
    request = checked(service, caller, request)
    with _chain(service, caller.trial) as chain:
        now = service.now()
        issued = add_key(chain, now, caller.actor, request)
        announce(chain, now, caller.actor, caller.account, issued)
        return issued


def checked(service: Service, caller: Caller, request: Wanted) -> Wanted:
    """A request that the caller may make, with its site spelled as the protocol does."""
    caller.require(Permission.ADMINISTER)
    if request.site is not None and request.role not in SITE_ROLES:
        raise InvalidInput(f"site: only these roles can be tied to a site: {listed(SITE_ROLES)}")
    if request.expires_at and request.expires_at <= service.clock():
        raise InvalidInput(f"expires_at: got {request.expires_at}; allowed: a time in the future")
    if request.role == "admin" and caller.trial is not None:
        raise InvalidInput("trial: an admin key belongs to no trial, so leave it out")
    if request.role != "admin":
        with service.read(caller, Permission.ADMINISTER) as state:
            site = request.site and state.protocol.check_site(request.site)
        request = request.model_copy(update={"site": site})
    return request


def list_keys(service: Service, caller: Caller) -> KeyList:
    """One trial's keys, or every key if the caller names no trial."""
    caller.require(Permission.ADMINISTER)
    if caller.trial is not None:
        with service.read(caller, Permission.ADMINISTER):
            pass  # refuses an unknown trial
    with service.database.reading() as connection:
        return KeyList(keys=keys_of(connection, caller.trial, service.now()))


def end_key(service: Service, caller: Caller, key_id: str, request: Expiry | Revocation) -> Key:
    caller.require(Permission.ADMINISTER)
    with service.database.reading() as connection:
        key = _existing(connection, key_id, service.now())
    if caller.trial not in (None, key.trial):
        raise NotFound(f"key_id: there is no key {shown(key_id)}")
    with _chain(service, key.trial) as chain:
        now = service.now()
        key = _existing(chain.connection, key_id, now)
        # Never backdated, or the trail would show the key at work after its end.
        ends_at = max(_expiry(request.expires_at), now) if isinstance(request, Expiry) else None
        if key.status == "revoked" or (ends_at and ends_at == key.expires_at):
            return key
        if ends_at and key.expires_at and ends_at > key.expires_at:
            if ends_at == now:
                return key  # it has expired already
            raise Conflict(f"expires_at: the key ends at {key.expires_at}; issue a new one")
        end(chain, now, caller, key, ends_at, request.reason)
        return _existing(chain.connection, key_id, now)


def end(
    chain: Chain, now: str, caller: Caller, key: Key, ends_at: str | None, reason: str | None
) -> None:
    if ends_at in (None, now) and key.role == "admin" and _active_admins(chain, now) == [key]:
        raise Conflict("This is the last admin key. Issue another before ending it.")
    if key.account and key.role in ("admin", "statistician"):
        # They are who `announce` tells, so removing them first must not buy silence.
        body = f"{caller.actor} ended the role of {key.name} as {key.role}, from {ends_at or now}."
        alert(chain, now, f"A role as {key.role} ends", body, by=caller.account)
    _end(chain, now, caller.actor, key, ends_at, reason)


def _end(
    chain: Chain, now: str, actor: str, key: Key, expires_at: str | None, reason: str | None
) -> None:
    """Set a key's expiry or, given none, revoke it."""
    row = {"key_id": key.id, "ends_at": expires_at or now, "revoked": expires_at is None}
    action = Action.KEY_EXPIRY_SET if expires_at else Action.KEY_REVOKED
    detail = {"id": key.id, "name": key.name, "ends_at": row["ends_at"]}
    chain.append(now, actor, action, {key_endings: row}, reason=reason, detail=detail)


def _active_admins(chain: Chain, now: str) -> list[Key]:
    return [key for key in keys_of(chain.connection, SERVICE_CHAIN, now) if key.status == "active"]


def ensure_admin_key(service: Service, configured: str | None) -> str | None:
    """At start-up. Returns a key if one had to be made, to be shown once.

    A configured key that is new replaces the one configured before it, which is also the way back
    in when every admin key is lost.
    """
    with service.database.writing() as connection:
        start_chain(service.database, connection, SERVICE_CHAIN, new_secret(None))
        chain, now = Chain(connection, SERVICE_CHAIN), service.now()
        if not configured:
            if chain.head.entry:
                return None
            return add_key(chain, now, _STARTUP, KeyRequest(name="first admin", role="admin")).key
        known = key_by_secret(connection, configured, now)
        if known is None:
            for key in _active_admins(chain, now):
                if key.name == _CONFIGURED:
                    _end(chain, now, _STARTUP, key, None, f"{_CONFIGURED} changed")
            add_key(chain, now, _STARTUP, KeyRequest(name=_CONFIGURED, role="admin"), configured)
        elif known.role != "admin" or known.status != "active":
            # Not revived, or one replica with an old setting would undo a rotation.
            logging.getLogger("gbar").warning(
                "%s is a key that has ended, or is no admin's. It was ignored: set a new one.",
                _CONFIGURED,
            )
        return None
