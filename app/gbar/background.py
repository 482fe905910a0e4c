"""Work in the background, for REDCap, mail and reminders alike: a thread that polls, and back-off.

The work itself is in the database, so a thread that is cut short loses none of it.
"""

import logging
import traceback
from collections.abc import Callable
from datetime import timedelta
from threading import Event, Thread

from gbar.errors import Unavailable

POLL_SECONDS = 2
STOP_SECONDS = 5
FIRST_RETRY_SECONDS = 2


def back_off(failures: int, longest_seconds: int) -> timedelta:
    return timedelta(seconds=min(FIRST_RETRY_SECONDS * 2 ** min(failures, 20), longest_seconds))


class Poller:
    """Calls `poll` every few seconds, and at once when `wakeup` is set."""

    def __init__(
        self, name: str, poll: Callable[[], object], seconds: float, wakeup: Event | None = None
    ) -> None:
        self.stopping = Event()
        self._name, self._poll, self._seconds = name, poll, seconds
        self._wakeup = wakeup or Event()
        self._thread = Thread(target=self._watch, name=f"gbar-{name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """A call that outlasts this is abandoned."""
        self.stopping.set()
        self._wakeup.set()
        self._thread.join(STOP_SECONDS)

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def _watch(self) -> None:
        while True:
            self._wakeup.wait(self._seconds)
            self._wakeup.clear()
            if self.stopping.is_set():
                return
            try:
                self._poll()
            except Unavailable:
                pass  # requests report that the database is away
            except Exception as error:
                log_fault(self._name, error)


def log_fault(worker: str, error: Exception) -> None:
    """Says where and of what type. The message may hold a participant's data."""
    place = "".join(traceback.format_tb(error.__traceback__))
    log = logging.getLogger(f"gbar.{worker.lower()}")
    log.error("The %s worker met a %s at\n%s", worker, type(error).__name__, place)
