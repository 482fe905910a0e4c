"""An account, and the transaction that changes one."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator
from sqlalchemy import Connection, select, update

from gbar.errors import NotFound, shown
from gbar.mail.outbox import Message, queue
from gbar.protocol import Label, Value
from gbar.settings import email_address
from gbar.storage.accounts import accounts
from gbar.storage.chain import SERVICE_CHAIN, Action, Chain
from gbar.storage.times import stamp
from gbar.trials.access.roles import ACCOUNT_PREFIX
from gbar.trials.service import Service

NO_CREDENTIALS: dict[str, Any] = dict.fromkeys(
    ("password_hash", "code_secret", "last_code_step", "recovery_hashes", "issuer", "subject")
)


class Identity(Value):
    email: Annotated[str, AfterValidator(email_address)]
    name: Label


@dataclass(frozen=True)
class Account:
    id: str
    email: str
    name: str
    status: Literal["invited", "active", "deactivated"]
    link_copied_by: str | None
    password_hash: str | None = field(repr=False)
    code_secret: str | None = field(repr=False)
    last_code_step: int | None
    recovery_hashes: list[str] | None = field(repr=False)
    issuer: str | None
    subject: str | None

    @property
    def label(self) -> str:
        """As the audit trail names the person."""
        return f"{self.name} <{self.email}>"

    @property
    def actor(self) -> str:
        return f"{self.label} ({self.id})"


def find(connection: Connection, **which: str) -> Account | None:
    if not all(value.isprintable() for value in which.values()):
        return None  # Postgres refuses to compare a NUL
    row = connection.execute(select(accounts).filter_by(**which)).mappings().first()
    return Account(**row) if row else None


def existing(connection: Connection, account_id: str) -> Account:
    if (account := find(connection, id=account_id)) is None:
        raise NotFound(f"account: there is no account {shown(account_id)}")
    return account


@dataclass(frozen=True)
class Desk:
    """One transaction under the lock of the service's chain, which every change of account takes.

    A trial's chain may be locked after it, and never before.
    """

    chain: Chain
    now: datetime

    @property
    def connection(self) -> Connection:
        return self.chain.connection

    @property
    def at(self) -> str:
        return stamp(self.now)

    def chain_of(self, trial: str | None) -> Chain:
        return self.chain if trial is None else Chain(self.connection, trial)

    def create(self, identity: Identity) -> Account:
        account_id = ACCOUNT_PREFIX + secrets.token_hex(8)
        row = {"id": account_id, "email": identity.email, "name": identity.name}
        self.connection.execute(accounts.insert(), row | {"status": "invited"})
        return existing(self.connection, account_id)

    def change(self, account: Account, **values: Any) -> Account:
        self.connection.execute(update(accounts).filter_by(id=account.id).values(values))
        return replace(account, **values)

    def record(
        self,
        action: Action,
        account: Account,
        by: str | None = None,
        reason: str | None = None,
        **detail: object,
    ) -> None:
        """Without `by`, the person did it themself."""
        detail = {"person": account.label, **detail}
        self.chain.append(self.at, by or account.actor, action, reason=reason, detail=detail)

    def tell(self, account: Account, message: Message) -> None:
        queue(self.connection, self.at, [account.id], message)


@contextmanager
def at_desk(service: Service) -> Iterator[Desk]:
    with service.database.writing() as connection:
        yield Desk(Chain(connection, SERVICE_CHAIN), service.clock())
