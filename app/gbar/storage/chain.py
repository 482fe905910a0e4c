"""The audit chain: each change is an entry whose hash covers its rows and every entry before it."""

import hashlib
import hmac
import json
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Any

from sqlalchemy import Connection, Executable, Table, bindparam, select, update

from gbar.errors import NotFound, shown
from gbar.storage.database import Database
from gbar.storage.tables import audit, trials
from gbar.storage.vault import vault_of

Row = dict[str, Any]

GENESIS = "0" * 64
SERVICE_CHAIN = "_service"  # of admin keys and accounts; no trial can have this id
HASHED_FIELDS = (
    "trial_id",
    "entry",
    "at",
    "actor",
    "action",
    "unit_id",
    "reason",
    "detail",
    "records",
)

_CANONICAL = json.JSONEncoder(sort_keys=True, separators=(",", ":"))
_READ = select(trials).where(trials.c.id == bindparam("trial"))
# FOR NO KEY UPDATE excludes other writers, but lets foreign keys to the trial be checked.
_LOCK = _READ.with_for_update(key_share=True)


class Action(StrEnum):
    TRIAL_CREATED = "trial_created"
    PROTOCOL_AMENDED = "protocol_amended"
    ARMS_CHANGED = "arms_changed"
    STATUS_CHANGED = "status_changed"
    KEY_ISSUED = "key_issued"
    KEY_EXPIRY_SET = "key_expiry_set"
    KEY_REVOKED = "key_revoked"
    UNIT_ENROLLED = "unit_enrolled"
    UNIT_ADVANCED = "unit_advanced"
    OUTSIDE_ASSIGNMENT = "outside_assignment"
    SCREEN_FAILED = "screen_failed"
    KITS_CHANGED = "kits_changed"
    KIT_REPLACED = "kit_replaced"
    OUTCOME_RECORDED = "outcome_recorded"
    OUTCOME_CORRECTED = "outcome_corrected"
    COVARIATES_CORRECTED = "covariates_corrected"
    UNIT_CORRECTED = "unit_corrected"
    UNIT_FLAGGED = "unit_flagged"
    UNIT_UNBLINDED = "unit_unblinded"
    ARM_DISPENSED = "arm_dispensed"
    LOOK_TAKEN = "look_taken"
    METHOD_CHANGED = "method_changed"
    UNBLINDED_READ = "unblinded_read"
    EDC_CHANGED = "edc_changed"
    DATABASE_RESTORED = "database_restored"
    ACCOUNT_INVITED = "account_invited"
    ACCOUNT_SET_UP = "account_set_up"
    ACCOUNT_CHANGED = "account_changed"
    ACCOUNT_RESET = "account_reset"
    ACCOUNT_LOCKED_OUT = "account_locked_out"
    ACCOUNT_UNLOCKED = "account_unlocked"
    ACCOUNT_DEACTIVATED = "account_deactivated"
    RESET_REQUESTED = "reset_requested"
    SIGNED_IN = "signed_in"
    SIGN_IN_FAILED = "sign_in_failed"
    CREDENTIALS_CONFIRMED = "credentials_confirmed"


def audit_salt(secret: bytes) -> bytes:
    return hmac.digest(secret, b"audit", "sha256")


def row_digest(salt: bytes, row: Mapping[str, Any]) -> str:
    """Salted, or whoever sees a hash could try both arms and learn which was given.

    Nulls are left out, so that a column added by a later migration changes no digest.
    """
    present = {name: value for name, value in row.items() if value is not None}
    return hmac.digest(salt, _CANONICAL.encode(present).encode(), "sha256")[:16].hex()


def entry_hash(salt: bytes, previous: str, entry: Mapping[str, Any]) -> str:
    content = row_digest(salt, {name: entry[name] for name in HASHED_FIELDS})
    return hashlib.sha256(f"{previous}{content}".encode()).hexdigest()


@dataclass(frozen=True)
class Head:
    entry: int = 0
    hash: str = GENESIS


def read_head(connection: Connection, trial_id: str, lock: bool = False) -> tuple[Head, bytes]:
    """The head of a trial's chain, and its secret."""
    row = connection.execute(_LOCK if lock else _READ, {"trial": trial_id}).first()
    if row is None:
        raise NotFound(f"trial: there is no trial {shown(trial_id)}")
    return Head(row.head_entry, row.head_hash), vault_of(connection).open(row.secret)


def start_chain(database: Database, connection: Connection, trial_id: str, secret: bytes) -> bool:
    """False if there is one of this id already."""
    row = {
        "id": trial_id,
        "secret": database.vault.seal(secret),
        "head_entry": 0,
        "head_hash": GENESIS,
    }
    insert = database.insert(trials).on_conflict_do_nothing().returning(trials.c.id)
    return connection.execute(insert, row).first() is not None


class Chain:
    """A trial's chain, locked against other writers until the transaction ends."""

    def __init__(self, connection: Connection, trial_id: str) -> None:
        self.connection, self.trial_id = connection, trial_id
        self.head, self.secret = read_head(connection, trial_id, lock=True)
        self._salt = audit_salt(self.secret)

    def append(
        self,
        at: str,
        actor: str,
        action: Action,
        rows: Mapping[Table, Row] | None = None,
        *,
        unit_id: str | None = None,
        reason: str | None = None,
        detail: Row | None = None,
    ) -> dict[Table, Row]:
        """Write history rows and the entry that vouches for them. Returns the rows as stored."""
        key = {"trial_id": self.trial_id, "entry": self.head.entry + 1}
        stored = {
            table: dict.fromkeys(table.columns.keys()) | row | key
            for table, row in (rows or {}).items()
        }
        entry: Row = key | {
            "at": at,
            "actor": actor,
            "action": action.value,
            "unit_id": unit_id,
            "reason": reason,
            "detail": detail,
            "records": {table.name: row_digest(self._salt, row) for table, row in stored.items()},
        }
        head = Head(entry["entry"], entry_hash(self._salt, self.head.hash, entry))
        self.write(stored | {audit: entry | {"hash": head.hash}}, head)
        self.head = head
        return stored

    def write(self, rows: Mapping[Table, Row], head: Head) -> None:
        values = {f"{t.name}__{name}": v for t, row in rows.items() for name, v in row.items()}
        values |= {"trial": self.trial_id, "new_entry": head.entry, "new_hash": head.hash}
        together = self.connection.dialect.name == "postgresql"
        for statement, names in _writes(tuple(rows), together):
            self.connection.execute(statement, {name: values[name] for name in names})


@cache
def _writes(tables: tuple[Table, ...], together: bool) -> list[tuple[Executable, list[str]]]:
    """Statements, with their parameters' names, that insert a row in each table and move the head.

    Postgres takes them as one, which saves an enrolment three round trips.
    """
    inserts = [
        table.insert().values(
            {c: bindparam(f"{table.name}__{c.name}", type_=c.type) for c in table.columns}
        )
        for table in tables
    ]
    move = update(trials).where(trials.c.id == bindparam("trial"))
    move = move.values(head_entry=bindparam("new_entry"), head_hash=bindparam("new_hash"))
    statements = [move.add_cte(*(i.cte() for i in inserts))] if together else [*inserts, move]
    return [(statement, list(statement.compile().binds)) for statement in statements]
