"""Reads a Postgres address as libpq does: a URL or key=value pairs, PG* variables and services."""

import re
from itertools import zip_longest
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from sqlalchemy import exc, make_url
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg

from gbar.errors import InvalidInput

Parameters = dict[str, Any]

_DEFAULTS = {
    "connect_timeout": "3",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "10000",
    "fallback_application_name": "gbar",
}
_SCHEME = re.compile(r"postgres(ql)?(\+\w+)?://")
_PAIRS = re.compile(r"\w+\s*=")
# SQLAlchemy's spellings, which libpq would misread: a / in the password, hosts and ports as
# options, and + for a space.
_SQLALCHEMY = re.compile(
    r"://[^/@]*:[^/@]*/[^?@]*@|[?&]host=(.*&host=|[^&:]*:\d+(&|$))|[?&]options=[^&]*\+"
)


def is_address(text: str) -> bool:
    return bool(_SCHEME.match(text) or _PAIRS.match(text))


def read(text: str) -> Parameters:
    """What the address itself says. No refusal quotes it, since it can hold a password."""
    try:
        given = _parse(_SCHEME.sub("postgresql://", text, count=1))
        make_conninfo(**given)
    except (psycopg.ProgrammingError, exc.ArgumentError, TypeError, ValueError):
        raise InvalidInput(
            "GBAR_DATABASE_URL: has a host, a port or an option that Postgres cannot read; "
            "allowed: postgresql://USER:PASSWORD@HOST:PORT,HOST:PORT/DATABASE?OPTION=VALUE"
        ) from None
    if "@" in given.get("host", "")[1:]:  # errors name the host, and so part of the password
        raise InvalidInput("GBAR_DATABASE_URL: write an @ in the password as %40")
    if not re.fullmatch(r"[0-9, ]*", str(given.get("port", ""))):
        raise InvalidInput("GBAR_DATABASE_URL: a port must be a number")
    return given


def _parse(text: str) -> Parameters:
    if not (_SCHEME.match(text) and _SQLALCHEMY.search(text)):
        try:
            return conninfo_to_dict(text)
        except psycopg.ProgrammingError:
            pass  # SQLAlchemy also takes a bare % or a space in a password
    return dict(PGDialect_psycopg().create_connect_args(make_url(text))[1])  # type: ignore[no-untyped-call]


def with_defaults(given: Parameters) -> Parameters:
    """gbar's defaults yield to the address, to its service file and to the PG* variables."""
    # libpq gathers all three, and then stops at this sslmode before it opens a socket.
    attempt = psycopg.pq.PGconn.connect_start(make_conninfo(**given | {"sslmode": "?"}).encode())
    found = {option.keyword.decode(): option.val for option in attempt.info}
    attempt.finish()
    chosen = {name: value.decode() for name in _DEFAULTS if (value := found.get(name))}
    # Any other encoding would refuse some ids and names.
    return _DEFAULTS | chosen | {"client_encoding": "utf8"} | given


def describe(given: Parameters) -> str:
    """A URL without the password or the options."""
    hosts, ports = (str(given.get(name, "")).split(",") for name in ("host", "port"))
    places = ",".join(
        (f"[{host}]" if ":" in host else host) + (port and f":{port}")
        for host, port in zip_longest(hosts, ports, fillvalue="")
    )
    user = f"{given['user']}@" if "user" in given else ""
    return f"postgresql://{user}{places}/{given.get('dbname', '')}"
