"""A whole database as one file, which restores to SQLite and to Postgres alike."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from sqlalchemy import JSON, Connection, MetaData, Table, exc, inspect, select

from gbar.errors import Conflict, shown
from gbar.protocol import Value
from gbar.storage import redcap, schema, sealing, tables
from gbar.storage.accounts import accounts
from gbar.storage.bundle import MANIFEST, BundleReader, read_bundle, write_bundle
from gbar.storage.chain import SERVICE_CHAIN, Action, Chain, Row
from gbar.storage.database import Database
from gbar.storage.encryption import Cipher
from gbar.storage.outbox import outbox
from gbar.storage.snapshot import snapshot, stream
from gbar.storage.times import stamp

FORMAT, FORMAT_VERSION = "gbar backup", 1
# Sign-ins, links and attempts are left out, so that a restore revives no session or used link.
TABLES = (
    *(tables.trials, tables.audit, *tables.HISTORY, tables.average_designs, tables.estimates),
    *(redcap.connections, redcap.records, redcap.hosts),
    *(accounts, outbox),
)
_ROWS_AT_ONCE = 1000


class Manifest(Value):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    schema_revision: str
    created_at: str
    rows: dict[str, int]


def back_up(database: Database, path: Path, actor: str, encrypt: Cipher | None = None) -> Manifest:
    """One snapshot, so the service may be running. Each trial's trail records the read."""
    now, counts = stamp(datetime.now(UTC)), dict.fromkeys((table.name for table in TABLES), 0)

    def counted(connection: Connection, table: Table) -> Iterator[Row]:
        for row in stream(connection, table):
            counts[table.name] += 1
            yield row

    with write_bundle(path, encrypt) as bundle:
        for trial_id in chain_ids(database):
            with database.writing() as connection:
                chain = Chain(connection, trial_id)
                chain.append(now, actor, Action.UNBLINDED_READ, detail={"read": "backup"})
        with snapshot(database) as connection:
            for table in TABLES:
                bundle.rows(f"{table.name}.jsonl", counted(connection, table))
            revision = str(schema.revision(connection))
        manifest = Manifest(schema_revision=revision, created_at=now, rows=counts)
        bundle.document(MANIFEST, manifest.model_dump())
    return manifest


def chain_ids(database: Database) -> list[str]:
    """Every trial's, and that of the admin keys."""
    with database.reading() as connection:
        return sorted(connection.scalars(select(tables.trials.c.id)))


def restore(
    database: Database, path: Path, actor: str, paused: bool = False, decrypt: Cipher | None = None
) -> Manifest:
    """Into a database that gbar has never used. One transaction, so a failure leaves it empty."""
    with read_bundle(path, decrypt) as bundle:
        manifest = bundle.manifest(Manifest, FORMAT, FORMAT_VERSION)
        database.create_file()
        with database.writing() as connection:
            _require_unused(connection)
            schema.migrate(connection, manifest.schema_revision)
            _load(connection, bundle, manifest)
            schema.migrate(connection)
            resealed = sealing.reseal(connection)
            now, detail = stamp(datetime.now(UTC)), {"backup_created_at": manifest.created_at}
            for trial_id in connection.scalars(select(tables.trials.c.id)).all():
                chain = Chain(connection, trial_id)
                chain.append(now, actor, Action.DATABASE_RESTORED, detail=detail)
                if paused and trial_id != SERVICE_CHAIN:
                    _pause(chain, now, actor)
    if resealed:
        sealing.wipe_old_copies(database)
    return manifest


def _pause(chain: Chain, now: str, actor: str) -> None:
    latest = select(tables.statuses.c.status).filter_by(trial_id=chain.trial_id)
    if chain.connection.scalar(latest.order_by(tables.statuses.c.entry.desc())) in (None, "open"):
        rows, detail = {tables.statuses: {"status": "paused"}}, {"old": "open", "new": "paused"}
        reason = "Restored from a backup"
        chain.append(now, actor, Action.STATUS_CHANGED, rows, reason=reason, detail=detail)


def _require_unused(connection: Connection) -> None:
    if {"alembic_version", *(t.name for t in TABLES)} & set(inspect(connection).get_table_names()):
        raise Conflict(
            "This database is in use already, and a restore never overwrites. Point "
            "GBAR_DATABASE_URL at a new one, and restore before the first `gbar serve`."
        )


def _load(connection: Connection, bundle: BundleReader, manifest: Manifest) -> None:
    # The tables are those of the backup's own revision, which may be older than the code's.
    found = MetaData()
    found.reflect(connection, only=lambda name, _: name in {table.name for table in TABLES})
    if odd := found.tables.keys() ^ manifest.rows.keys():
        raise bundle.damaged(f"its manifest and its schema disagree on the table {shown(min(odd))}")
    for table in found.sorted_tables:
        for column in table.columns:
            if isinstance(column.type, JSON):
                column.type = tables.Json
        name, count = f"{table.name}.jsonl", 0
        rows = bundle.rows(name, table)
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            try:
                connection.execute(table.insert(), batch)
            except exc.OperationalError:
                raise
            except (exc.StatementError, OverflowError, UnicodeError):
                raise bundle.damaged(f"the database refuses a row of {name}") from None
            count += len(batch)
        if count != manifest.rows[table.name]:
            raise bundle.damaged(f"{name} has {count} rows, not {manifest.rows[table.name]}")
