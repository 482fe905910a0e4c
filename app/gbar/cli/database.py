"""For the commands that work on the database itself."""

import getpass
import os
import signal
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from gbar.errors import NotFound, Unavailable

if TYPE_CHECKING:
    from gbar.storage.database import Database


@contextmanager
def opened(exists: bool = True) -> Iterator["Database"]:
    from gbar.settings import load_settings
    from gbar.storage import schema
    from gbar.storage.database import Database

    with closing(Database.of(load_settings())) as database:
        try:
            if exists:
                schema.require_current(database)
            yield database
        except NotFound as error:
            raise NotFound(f"{error} in {database}. Is GBAR_DATABASE_URL set?") from None
        except Unavailable as error:
            cause = str(getattr(error.__cause__, "orig", error)).splitlines()[0]
            raise Unavailable(f"Cannot use {database}: {cause}") from None


def stop_as_on_ctrl_c() -> None:
    """So that scratch storage is removed however the command is stopped."""
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)


def actor(command: str) -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = f"uid {os.getuid()}"
    return f"{user} (gbar {command})"
