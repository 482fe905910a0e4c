"""Finding out what a use case would do, with nothing written."""

from collections.abc import Callable
from typing import Any, NoReturn

from gbar.storage.chain import Row
from gbar.trials.service import Change


class _Stopped(Exception):
    def __init__(self, entry: Row) -> None:
        self.entry = entry


class _DryRun(Change):
    def append(self, action: object, *_: Any, **entry: Any) -> NoReturn:
        raise _Stopped({"action": action, **entry})


def would_write(
    change: Change, use_case: Callable[[Change, Any], object], request: Any
) -> Row | None:
    """Lets it make all its checks, and stops it at its first audit entry, which is returned."""
    try:
        use_case(_DryRun(change.caller, change.state, change.chain, change.at), request)
    except _Stopped as stopped:
        return stopped.entry
    return None
