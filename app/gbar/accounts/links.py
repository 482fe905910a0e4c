"""One-time links. Only a token's hash is stored, and opening the page does not use it up."""

import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from sqlalchemy import Connection, delete, select, update

from gbar.accounts.records import Account, Desk, existing
from gbar.errors import NotFound
from gbar.mail.outbox import Message
from gbar.storage.accounts import account_links
from gbar.storage.times import stamp
from gbar.trials.access.authentication import secret_hash

Purpose = Literal["first", "welcome", "reset", "renew"]
LIFE: dict[Purpose, timedelta] = {
    "first": timedelta(hours=1),  # names the first admin
    "welcome": timedelta(days=7),  # sets a password and an app
    "renew": timedelta(minutes=15),  # the same, for someone who is signed in
    "reset": timedelta(hours=1),  # sets a password, given a code
}


@dataclass(frozen=True)
class Link:
    purpose: Purpose
    account: Account | None


def to_copy(desk: Desk, purpose: Purpose, account: Account | None) -> str:
    """The path of a new link."""
    return str(make_link(desk.connection, _add(desk, purpose, account), desk.now))


def by_mail(desk: Desk, purpose: Purpose, account: Account, subject: str, body: str) -> None:
    """The token is made as the message leaves. So none is stored, and none expires in waiting."""
    desk.tell(account, Message(subject, body, link_id=_add(desk, purpose, account)))


def _add(desk: Desk, purpose: Purpose, account: Account | None) -> str:
    row = {"id": secrets.token_hex(16), "purpose": purpose, "account_id": account and account.id}
    desk.connection.execute(delete(account_links).where(account_links.c.expires_at <= desk.at))
    desk.connection.execute(account_links.insert(), row)
    return str(row["id"])


def make_link(connection: Connection, link_id: str, now: datetime) -> str | None:
    purpose = connection.scalar(select(account_links.c.purpose).filter_by(id=link_id))
    if purpose is None:
        return None
    token, ours = secrets.token_urlsafe(32), update(account_links).filter_by(id=link_id)
    connection.execute(ours.values(hash=secret_hash(token), expires_at=stamp(now + LIFE[purpose])))
    return f"/dashboard/welcome?link={token}"


def follow(connection: Connection, token: str, now: str, *purposes: Purpose) -> Link:
    live = select(account_links).where(account_links.c.expires_at > now)
    row = connection.execute(live.filter_by(hash=secret_hash(token))).first()
    if row is None or row.purpose not in (purposes or LIFE):
        raise NotFound("This link has been used, replaced or has expired. Ask for a new one.")
    return Link(row.purpose, row.account_id and existing(connection, row.account_id))


def withdraw(desk: Desk, account: Account | None) -> None:
    """Every link of an account or, given none, those that name the first admin."""
    desk.connection.execute(delete(account_links).filter_by(account_id=account and account.id))
