"""The chain against itself and its heads, and every history table against the chain."""

from collections.abc import Callable, Iterator
from typing import Any

from sqlalchemy import Table

from gbar.storage.chain import Head, Row, entry_hash, row_digest
from gbar.storage.tables import HISTORY, audit
from gbar.trials.record.verification.records import Mismatch, Records, mismatch

_INSERTED = "the row was inserted; no audit entry vouches for it"


class _Cursor:
    """One table's rows, met in step with the entries that wrote them."""

    def __init__(self, table: Table, rows: Iterator[Row], salt: bytes) -> None:
        self.table, self._rows, self._salt = table, rows, salt
        self.row = next(rows, None)

    def is_due(self, number: int) -> bool:
        return self.row is not None and (
            type(self.row["entry"]) is not int or self.row["entry"] <= number
        )

    def check(self, entry: Row) -> None:
        table, row, digest = self.table, self.row, entry["records"].get(self.table.name)
        if row is None or not self.is_due(entry["entry"]):
            raise mismatch(table, entry, "the row was deleted")
        if digest is None or row["entry"] != entry["entry"]:
            raise mismatch(table, row, _INSERTED)
        if _hashed(row_digest, self._salt, row) != digest:
            raise mismatch(table, row | {"unit_id": entry["unit_id"]}, "the row was edited")
        self.row = next(self._rows, None)


def check_chain(records: Records, exported: Head | None) -> None:
    cursors = [_Cursor(table, records.rows(table), records.salt) for table in HISTORY]
    head = Head()
    for entry in records.rows(audit):
        head = _follow(records, head, entry)
        for cursor in cursors:
            if cursor.table.name in entry["records"] or cursor.is_due(head.entry):
                cursor.check(entry)
        if exported and exported.entry == head.entry and exported.hash != head.hash:
            raise Mismatch(
                f"audit (entry {head.entry}): its hash is not that of the exported head, so "
                "history up to this entry was rewritten, or the head is another trial's"
            )

    if head.entry < records.head.entry or not head.entry:
        raise Mismatch(f"audit (entry {head.entry + 1}): the entry was deleted")
    if head != records.head:
        raise Mismatch(f"trials: the stored head is not the chain's last entry, {head.entry}")
    if exported and exported.entry > head.entry:
        raise Mismatch(
            f"audit (entry {head.entry + 1}): the chain was cut short; the exported head is at "
            f"entry {exported.entry}"
        )
    for cursor in cursors:
        if cursor.row is not None:
            raise mismatch(cursor.table, cursor.row, _INSERTED)


def _follow(records: Records, head: Head, entry: Row) -> Head:
    number = head.entry + 1
    if type(entry["entry"]) is int and entry["entry"] > number:
        raise Mismatch(f"audit (entry {number}): the entry was deleted")
    if entry["entry"] != number or number > records.head.entry:
        raise mismatch(audit, entry, "the entry was inserted, or the stored head was moved back")
    sound = entry["trial_id"] == records.trial_id and isinstance(entry["records"], dict)
    computed = _hashed(entry_hash, records.salt, head.hash, entry)
    if not sound or computed is None or computed != entry["hash"]:
        cause = "the entry was edited" + (", or the secret was replaced" if number == 1 else "")
        raise mismatch(audit, entry, cause)
    return Head(number, computed)


def _hashed(hashing: Callable[..., str], *arguments: Any) -> str | None:
    try:
        return hashing(*arguments)
    except (TypeError, RecursionError):  # SQLite lets any column hold bytes
        return None
