"""Brings every stored secret under the present key, or out from under one that is given up."""

import logging

from sqlalchemy import Connection, Text, exc, select, update

from gbar.errors import Unavailable
from gbar.storage.accounts import accounts
from gbar.storage.database import Database
from gbar.storage.redcap import connections
from gbar.storage.tables import trials
from gbar.storage.vault import vault_of

_SECRETS = (trials.c.secret, connections.c.token, accounts.c.code_secret)


def require_key(connection: Connection) -> None:
    for stored in connection.scalars(select(trials.c.secret)):
        vault_of(connection).open(stored)


def reseal(connection: Connection) -> int:
    """In the caller's transaction. Returns how many secrets changed."""
    vault, changed = vault_of(connection), 0
    for column in _SECRETS:
        (key,), is_text = column.table.primary_key, isinstance(column.type, Text)
        # In the order in which other writers take their locks: the service's chain comes first.
        rows = connection.execute(select(key, column).where(column.is_not(None))).all()
        for row_id, stored in sorted(rows, key=lambda row: (not row[0].startswith("_"), row[0])):
            if not vault.is_settled(raw := stored.encode() if is_text else stored):
                new = vault.seal(vault.open(raw))
                unchanged = update(column.table).where(key == row_id, column == stored)
                changed += connection.execute(
                    unchanged.values({column: new.decode() if is_text else new})
                ).rowcount
    return changed


def wipe_old_copies(database: Database) -> None:
    """A database's files keep what a row held before, until they are rewritten."""
    statements = [f"VACUUM FULL {column.table.name}" for column in _SECRETS]
    if database.is_sqlite:
        statements = ["VACUUM", "PRAGMA wal_checkpoint(TRUNCATE)"]
    try:
        with database.reading() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)
    except (Unavailable, exc.DBAPIError):
        logging.getLogger("gbar").warning(
            "The secrets are sealed anew, but old copies may stay in the files. Run: %s",
            "; ".join(statements),
        )
