"""Storing messages, and reading those that are stored."""

import hashlib
import secrets
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import Connection, Select, func, select, update

from gbar.storage.outbox import outbox

MAX_SHOWN = 200


@dataclass(frozen=True)
class Message:
    """Plain text. It must hold only what every one of its readers may see."""

    subject: str
    body: str
    path: str | None = None  # of a page, such as /dashboard/audit?trial=pain
    link_id: str | None = None


@dataclass(frozen=True)
class Backlog:
    waiting: int
    since: str | None
    error: str | None


def queue(
    connection: Connection,
    at: str,
    account_ids: Iterable[str],
    message: Message,
    once: str | None = None,
    is_routine: bool = False,
) -> None:
    """Nobody gets two messages with the same `once`. The caller's lock must cover that name.

    A routine one is mailed and listed, but the dashboard does not call attention to it.
    """
    name = once or secrets.token_hex(16)
    readers = {hashlib.sha256(f"{a} {name}".encode()).hexdigest()[:32]: a for a in account_ids}
    if once:
        for stored in connection.scalars(select(outbox.c.id).where(outbox.c.id.in_(readers))):
            del readers[stored]
    shared = asdict(message) | {"created_at": at, "due_at": at, "attempts": 0}
    shared["read_at"] = at if is_routine else None
    if rows := [shared | {"id": id_, "account_id": reader} for id_, reader in readers.items()]:
        connection.execute(outbox.insert(), rows)


def _notices(account_id: str) -> Select[Any]:
    return select(outbox).filter_by(account_id=account_id, link_id=None)


def count_unread(connection: Connection, account_id: str) -> int:
    unread = _notices(account_id).filter_by(read_at=None).subquery()
    return connection.execute(select(func.count()).select_from(unread)).scalar_one()


def read_notices(connection: Connection, account_id: str, now: str) -> list[Any]:
    """The unread first, so that no flood of later messages can bury one. Marks them as read."""
    order = (outbox.c.read_at.is_not(None), outbox.c.created_at.desc())
    rows = connection.execute(_notices(account_id).order_by(*order).limit(MAX_SHOWN)).all()
    unread = outbox.c.id.in_([row.id for row in rows if row.read_at is None])
    connection.execute(update(outbox).where(unread).values(read_at=now))
    return list(rows)


def backlog(connection: Connection) -> Backlog:
    """Of the messages that have been tried, and will be again."""
    failing = outbox.c.due_at.is_not(None) & outbox.c.error.is_not(None)
    found = select(func.count(), func.min(outbox.c.created_at), func.max(outbox.c.error))
    return Backlog(*connection.execute(found.where(failing)).one())
