"""Empty storage beside a real database. It is removed afterwards, and touches no real table."""

import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from psycopg.conninfo import make_conninfo
from sqlalchemy import exc

from gbar.errors import Conflict
from gbar.storage import libpq
from gbar.storage.database import Database


@contextmanager
def beside(url: str) -> Iterator[str]:
    """The address of a file in the same folder, or of a schema in the same Postgres database."""
    with closing(Database(url)) as real:
        if real.is_sqlite:
            folder = Path(str(real.url.database)).absolute().parent
            place = folder if folder.is_dir() else None
            with TemporaryDirectory(prefix="gbar-scratch-", dir=place) as scratch:
                yield f"sqlite:///{Path(scratch) / 'scratch.db'}"
            return
        schema, given = f"gbar_scratch_{secrets.token_hex(6)}", libpq.read(url.strip())
        options = f"{given.get('options', '')} -csearch_path={schema}".strip()
        address = make_conninfo(**given | {"options": options})
        try:
            _execute(real, f"CREATE SCHEMA {schema}")
        except exc.ProgrammingError:
            raise Conflict(
                f"Scratch storage needs the right to CREATE a schema in {real}."
            ) from None
        try:
            _require_confined(address, schema)
            yield address
        finally:
            _execute(real, f"DROP SCHEMA {schema} CASCADE")


def _require_confined(address: str, schema: str) -> None:
    with closing(Database(address)) as scratch, scratch.reading() as connection:
        if (
            connection.exec_driver_sql("SELECT current_schemas(false)::text").scalar()
            != f"{{{schema}}}"
        ):
            raise Conflict("A pooler drops the search_path that scratch storage needs. Bypass it.")


def _execute(database: Database, statement: str) -> None:
    with database.writing() as connection:
        connection.exec_driver_sql(statement)
