"""Whose key this is, and whether it still works. Only a key's hash is stored.

A person's role is a key with no secret. In place of a hash it has the account's id, which no secret
hashes to. So it expires, is revoked and is vouched for by the audit chain as any key is.
"""

import hashlib
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field
from sqlalchemy import Connection, Executable, Select, bindparam, func, select

from gbar.errors import Unauthenticated
from gbar.protocol import Value
from gbar.storage.chain import SERVICE_CHAIN
from gbar.storage.tables import key_endings, keys
from gbar.trials.access.roles import ACCOUNT_PREFIX, Caller, Role
from gbar.trials.service import Service

MAX_KNOWN_CALLERS = 10_000

_endings = select(func.min(key_endings.c.ends_at)).where(key_endings.c.key_id == keys.c.id)
_KEYS: Select[Any] = select(
    keys,
    _endings.where(~key_endings.c.revoked).scalar_subquery().label("shortened_to"),
    _endings.where(key_endings.c.revoked).scalar_subquery().label("revoked_at"),
)
_BY_HASH = _KEYS.where(keys.c.hash == bindparam("value"))
_BY_ID = _KEYS.where(keys.c.id == bindparam("value"))


class Key(Value):
    id: str
    name: str
    role: Role
    trial: str | None
    site: str | None
    status: Literal["active", "expired", "revoked"]
    created_at: str
    expires_at: str | None
    revoked_at: str | None
    account: str | None = Field(None, exclude=True)


def secret_hash(secret: str) -> str:
    """For keys and tokens. They are long and random, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def role_hash(account_id: str, key_id: str) -> str:
    return f"{account_id}:{key_id}"


def authenticate(service: Service, key: str) -> Caller:
    with service.database.reading() as connection:
        caller = as_caller(key_by_secret(connection, key, service.now()))
    if len(service.known_callers) >= MAX_KNOWN_CALLERS:
        service.known_callers.clear()
    service.known_callers[secret_hash(key)] = replace(caller, recalled=True)
    return caller


def recall(service: Service, key: str) -> Caller | None:
    """Who held this key when it last worked. That serves a write alone, which confirms it."""
    return service.known_callers.get(secret_hash(key))


def caller_by_id(service: Service, key_id: str) -> Caller:
    """For what acts on a key's behalf and must die with it, such as a signed-in browser."""
    with service.database.reading() as connection:
        return as_caller(key_by_id(connection, key_id, service.now()))


def key_by_id(connection: Connection, key_id: str, now: str) -> Key | None:
    return _find(connection, _BY_ID, key_id, now)


def key_by_secret(connection: Connection, key: str, now: str) -> Key | None:
    return _find(connection, _BY_HASH, secret_hash(key), now)


def keys_of(connection: Connection, chain_id: str | None, now: str) -> list[Key]:
    """Those of one audit chain or, given none, all of them."""
    query = _KEYS if chain_id is None else _KEYS.where(keys.c.trial_id == chain_id)
    rows = connection.execute(query.order_by(keys.c.trial_id, keys.c.entry))
    return [_describe(row, now) for row in rows]


def roles_of(connection: Connection, account_id: str, now: str) -> list[Key]:
    """A person's active roles."""
    query = _KEYS.where(keys.c.hash.startswith(role_hash(account_id, "")))
    rows = connection.execute(query.order_by(keys.c.trial_id, keys.c.entry))
    return [key for row in rows if (key := _describe(row, now)).status == "active"]


def _find(connection: Connection, query: Executable, value: str, now: str) -> Key | None:
    row = connection.execute(query, {"value": value}).first()
    return _describe(row, now) if row else None


def _describe(row: Any, now: str) -> Key:
    expires_at = min(filter(None, (row.expires_at, row.shortened_to)), default=None)
    expired = expires_at is not None and expires_at <= now
    return Key(
        id=row.id,
        name=row.name,
        role=row.role,
        trial=None if row.trial_id == SERVICE_CHAIN else row.trial_id,
        site=row.site,
        status="revoked" if row.revoked_at else "expired" if expired else "active",
        created_at=row.created_at,
        expires_at=expires_at,
        revoked_at=row.revoked_at,
        account=row.hash.partition(":")[0] if row.hash.startswith(ACCOUNT_PREFIX) else None,
    )


def as_caller(key: Key | None) -> Caller:
    if key is None:
        raise Unauthenticated("The key is not known.")
    if key.status != "active":
        raise Unauthenticated(f"The key is {key.status}. Ask an admin for a new one.")
    return Caller(key.id, key.name, key.role, key.trial, key.site, account=key.account)
