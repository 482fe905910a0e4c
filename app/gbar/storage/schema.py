"""Creates or upgrades the schema, through Alembic alone."""

import math
from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, text

from gbar.errors import Conflict
from gbar.storage import postgres, sealing
from gbar.storage.database import Database

_MIGRATION_LOCK = int.from_bytes(b"gbar")


def _config() -> Config:
    package = Path(__file__).parents[1]
    folder = package / "migrations"  # in a wheel
    if not folder.is_dir():
        folder = package.parents[1] / "migrations"  # in a checkout
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


@cache
def _known_revisions() -> list[str]:
    """Newest first."""
    return [known.revision for known in ScriptDirectory.from_config(_config()).walk_revisions()]


def _require_known(name: str | None) -> None:
    known = _known_revisions()
    if name and name not in known:
        raise Conflict(
            f"The database's schema ({name}) is newer than this gbar ({known[0]}). "
            "Upgrade gbar; nothing was changed."
        )


def revision(connection: Connection) -> str | None:
    """The database's revision, or None if it is empty. One newer than the code is refused."""
    current = MigrationContext.configure(connection).get_current_revision()
    _require_known(current)
    return current


def migrate(connection: Connection, target: str = "head") -> None:
    """Upgrade within the caller's transaction, under a lock, so replicas can start together."""
    target = _known_revisions()[0] if target == "head" else target
    _require_known(target)
    driver = connection.connection.driver_connection
    if isinstance(driver, postgres.Connection):
        # A migration, or the wait for another replica's, takes as long as it takes.
        driver.longest_silence = math.inf
        connection.execute(text("SET LOCAL lock_timeout = 0"))
        connection.execute(text("SELECT pg_advisory_xact_lock(:id)"), {"id": _MIGRATION_LOCK})
    if revision(connection) != target:
        config = _config()
        config.attributes["connection"] = connection
        command.upgrade(config, target)


def upgrade(database: Database) -> None:
    """The schema, and the key that the secrets are under."""
    database.create_file()
    with database.writing() as connection:
        migrate(connection)
        resealed = sealing.reseal(connection)  # a wrong key undoes the migration too
    if resealed:
        sealing.wipe_old_copies(database)


def require_current(database: Database) -> None:
    """For tools that only read, and so must not create or upgrade anything."""
    if database.is_sqlite and not Path(str(database.url.database)).is_file():
        raise Conflict(f"There is no database at {database.url.database}. Set GBAR_DATABASE_URL.")
    with database.reading() as connection:
        current, latest = revision(connection), _known_revisions()[0]
    if current != latest:
        raise Conflict(
            f"The database's schema is {current or 'empty'}, and this gbar needs {latest}. "
            "Check GBAR_DATABASE_URL, or run `gbar serve` once to upgrade it."
        )
    with database.reading() as connection:
        sealing.require_key(connection)
