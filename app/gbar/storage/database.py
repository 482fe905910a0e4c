"""Connections and transactions, on Postgres or SQLite."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from sqlalchemy import URL, Connection, Engine, Table, create_engine, event, exc, make_url
from sqlalchemy.dialects import postgresql, sqlite

from gbar.errors import InvalidInput, Unavailable
from gbar.settings import Settings
from gbar.storage import libpq, postgres
from gbar.storage.vault import Vault

LOCK_TIMEOUT_SECONDS = 20


class Database:
    @classmethod
    def of(cls, settings: Settings) -> Self:
        keys = settings.secret_key, settings.previous_secret_key
        return cls(
            settings.database_url, Vault.of(*(k.get_secret_value() if k else None for k in keys))
        )

    def __init__(self, url: str, vault: Vault | None = None) -> None:
        url, self.vault = url.strip(), vault or Vault()
        self.is_sqlite = not libpq.is_address(url)
        if self.is_sqlite:
            self.url, parameters = _sqlite_url(url), {}
            self._name = f"sqlite:///{self.url.database}"
        else:
            given = libpq.read(url)
            self.url, parameters = make_url("postgresql+psycopg://"), libpq.with_defaults(given)
            self._name = libpq.describe(given)
        try:
            self.engine: Engine = create_engine(
                self.url,
                hide_parameters=True,
                pool_size=10,
                max_overflow=10,
                pool_timeout=5,
                execution_options={"vault": self.vault},
            )
        except (exc.ArgumentError, ValueError):
            message = f"GBAR_DATABASE_URL: {self} has a host or an option that cannot be used"
            raise InvalidInput(message) from None
        if self.is_sqlite:
            event.listen(self.engine, "connect", _prepare_sqlite)
        else:
            postgres.configure(self.engine, parameters, LOCK_TIMEOUT_SECONDS)

    def __str__(self) -> str:
        return self._name

    def create_file(self) -> None:
        """Make a SQLite file that only its owner can read: it will hold the trials' secrets."""
        if self.is_sqlite:
            path = Path(str(self.url.database))
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                if not path.exists():
                    path.touch(mode=0o600)
            except OSError as error:
                raise InvalidInput(f"GBAR_DATABASE_URL: {path}: {error.strerror}") from None

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Each statement stands alone."""
        with _translated(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """One transaction: committed if the block ends normally, and otherwise rolled back."""
        with _translated(), self.engine.begin() as connection:
            driver = connection.connection.driver_connection
            if isinstance(driver, postgres.Connection):
                driver.autocommit = False
            else:  # SQLite ignores FOR UPDATE, so there the lock is taken at the start
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def insert(self, table: Table) -> postgresql.Insert | sqlite.Insert:
        """An INSERT that can say what to do on a conflict."""
        return sqlite.insert(table) if self.is_sqlite else postgresql.insert(table)

    def close(self) -> None:
        self.engine.dispose()


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except exc.TimeoutError as error:
        raise Unavailable("The database is busy. Send the same request again.") from error
    except exc.DBAPIError as error:
        if isinstance(error, exc.OperationalError | exc.InterfaceError | exc.InternalError):
            message = "The database cannot be used just now. Send the same request again."
            raise Unavailable(message) from error
        raise


def _sqlite_url(text: str) -> URL:
    allowed = "allowed: postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:///PATH"
    try:
        url = make_url(text)
    except (exc.ArgumentError, ValueError):
        raise InvalidInput(f"GBAR_DATABASE_URL: is not a URL; {allowed}") from None
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(drivername="sqlite", database=str(Path(str(url.database)).expanduser()))
    raise InvalidInput(f"GBAR_DATABASE_URL: got {_without_secrets(url)!r}; {allowed}")


def _without_secrets(url: URL) -> str:
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string()


def _prepare_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None
    connection.execute(f"PRAGMA busy_timeout = {LOCK_TIMEOUT_SECONDS * 1000}")
    deadline = time.monotonic() + LOCK_TIMEOUT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            # Switching to WAL ignores the busy timeout when two processes try it together.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA recursive_triggers = ON")  # so that REPLACE cannot delete history
