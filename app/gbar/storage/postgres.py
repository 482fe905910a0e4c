"""Postgres connections that notice when the server has stopped answering.

A frozen server still acknowledges packets, so no TCP setting ends a wait for it. And a wait alone
proves nothing: it may be for a lock. So a long wait asks whether a new connection gets an answer.
A pooler logs clients in with no server behind it, so only a statement's result counts as one.
"""

import threading
import time
from typing import Any

import psycopg
from psycopg.abc import RV, PQGen
from psycopg.conninfo import timeout_from_conninfo
from psycopg.errors import ConnectionTimeout
from sqlalchemy import Engine, event, exc

LONGEST_SILENCE_SECONDS = 30.0  # on one connection, while the server answers others
_RECHECK_SECONDS = 1.0


class _Server:
    """Opens connections, and remembers for a moment whether the last attempt was answered."""

    def __init__(self, parameters: dict[str, Any], first_statement: str) -> None:
        self.parameters, self._first_statement = parameters, first_statement
        self._silent, self._tried_at = False, 0.0
        self._trying = threading.Lock()

    def connect(self) -> "Connection":
        if not self._silent:
            return self._open()
        # One caller at a time finds out whether it is back. The others are refused at once.
        if self._is_fresh() or not self._trying.acquire(blocking=False):
            raise ConnectionTimeout("the server does not answer")
        try:
            return self._open()
        finally:
            self._trying.release()

    def is_silent(self) -> bool:
        if not self._is_fresh() and self._trying.acquire(blocking=False):
            try:
                self._open().close()
            except psycopg.OperationalError:
                pass  # `_open` has noted whether this was silence or a refusal
            finally:
                self._trying.release()
        return self._silent

    def _is_fresh(self) -> bool:
        return time.monotonic() - self._tried_at < _RECHECK_SECONDS

    def _open(self) -> "Connection":
        silent = False
        try:
            connection = Connection.connect(**self.parameters, autocommit=True)
            self._greet(connection)
        except ConnectionTimeout:
            silent = True
            raise
        finally:
            self._silent, self._tried_at = silent, time.monotonic()
        connection.server, connection.longest_silence = self, LONGEST_SILENCE_SECONDS
        return connection

    def _greet(self, connection: "Connection") -> None:
        """The first statement waits for no lock, so it gets as long as the login did."""
        connection.longest_silence = timeout_from_conninfo(self.parameters)
        try:
            connection.execute(self._first_statement)
        except psycopg.OperationalError as error:
            connection.close()
            raise ConnectionTimeout(str(error)) from error


class Connection(psycopg.Connection[Any]):
    server: _Server | None = None
    longest_silence = LONGEST_SILENCE_SECONDS

    def wait(self, gen: PQGen[RV], *arguments: Any, **options: Any) -> RV:
        try:
            return super().wait(self._watched(gen), *arguments, **options)
        except ConnectionTimeout:
            self.close()  # so that the pool drops it, with the others of its age
            raise

    def _watched(self, exchange: PQGen[RV]) -> PQGen[RV]:
        """psycopg resumes an exchange ten times a second, whether or not the socket is ready."""
        try:
            wanted, heard_at = next(exchange), time.monotonic()
            while True:
                ready = yield wanted
                if ready:
                    heard_at = time.monotonic()
                elif self._is_lost(time.monotonic() - heard_at):
                    raise ConnectionTimeout("the server does not answer")
                wanted = exchange.send(ready)
        except StopIteration as done:
            return done.value

    def _is_lost(self, silence: float) -> bool:
        if silence > self.longest_silence:
            return True
        return silence >= _RECHECK_SECONDS and self.server is not None and self.server.is_silent()


def configure(engine: Engine, parameters: dict[str, Any], lock_timeout_seconds: int) -> None:
    server = _Server(
        parameters,
        f"SET lock_timeout = '{lock_timeout_seconds}s';"
        # A frozen replica must not hold a trial's lock for ever.
        "SET idle_in_transaction_session_timeout = '120s';"
        "SET default_transaction_isolation = 'read committed';"
        "SET extra_float_digits = 3;"
        # An acknowledged assignment must be on disk. Stricter settings are left alone.
        "SELECT set_config('synchronous_commit', 'on', false)"
        " WHERE current_setting('synchronous_commit') = 'off'",
    )

    @event.listens_for(engine, "do_connect")
    def connect(_dialect: object, _record: object, _arguments: object, named: Any) -> Connection:
        server.parameters.update(named)
        return server.connect()

    @event.listens_for(engine, "checkout")
    def replace_if_closed(connection: Connection, _record: object, _proxy: object) -> None:
        """Finds a connection that was closed while it lay in the pool, with no round trip."""
        connection.longest_silence = LONGEST_SILENCE_SECONDS
        try:
            connection.pgconn.consume_input()  # the server's farewell, if it sent one
            connection.pgconn.consume_input()
            # Writers turn this off. A read is then one round trip, and ends with no ROLLBACK,
            # which would also make psycopg forget its prepared statements.
            connection.autocommit = True
        except psycopg.OperationalError as error:
            raise exc.DisconnectionError from error
