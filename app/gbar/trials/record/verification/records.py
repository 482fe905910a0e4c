"""What a verification reads, from a database or an archive, and what it finds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Self

from sqlalchemy import Connection, Table

from gbar.errors import shown
from gbar.storage.chain import Head, Row, audit_salt, read_head
from gbar.storage.snapshot import stream


@dataclass(frozen=True)
class Records:
    trial_id: str
    head: Head
    salt: bytes = field(repr=False)
    secret: bytes | None = field(repr=False)  # the archive of a running trial lacks it
    rows: Callable[[Table], Iterator[Row]]

    @classmethod
    def of(cls, connection: Connection, trial_id: str) -> Self:
        """`connection` must be a snapshot."""
        head, secret = read_head(connection, trial_id)
        return cls(
            trial_id,
            head,
            audit_salt(secret),
            secret,
            lambda table: stream(connection, table, trial_id=trial_id),
        )


@dataclass
class Verification:
    """It holds no arm, probability, outcome or estimate, so blinded staff may read it."""

    trial: str
    head: Head
    problem: str | None = None
    """Names the first record that is not as it should be."""
    checked: dict[str, int] = field(default_factory=dict)
    unchecked: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return self.problem is None

    def count(self, what: str, number: int = 1) -> None:
        self.checked[what] = self.checked.get(what, 0) + number

    def skip(self, what: str) -> None:
        if what not in self.unchecked:
            self.unchecked.append(what)


class Mismatch(Exception):
    """The record is not what gbar wrote. The message must give away no value."""


def mismatch(table: Table, row: Row, fault: str) -> Mismatch:
    names = [name for name in ("entry", "unit_id", "sequence", "number") if row.get(name)]
    where = ", ".join(f"{name} {shown(row[name])}" for name in names)
    return Mismatch(f"{table.name} ({where}): {fault}" if where else f"{table.name}: {fault}")
