"""The background worker. Each replica runs one, and the leases decide which of them acts."""

from contextlib import suppress
from threading import Event, Thread

from sqlalchemy import select

from gbar.background import POLL_SECONDS, STOP_SECONDS, Poller, log_fault
from gbar.edc.redcap.hosts import Lease, LostLease
from gbar.edc.redcap.sync import Step, has_work
from gbar.edc.redcap.wakeup import wakeup
from gbar.errors import TooManyRequests, Unavailable
from gbar.storage.redcap import connections
from gbar.trials.service import Service

_NAME = "REDCap"


class Worker:
    """A thread for each REDCap server with work, so that a slow one delays no other."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._busy: dict[Lease, Thread] = {}
        self._poller = Poller(_NAME, self._poll, POLL_SECONDS, wakeup(service))

    def start(self) -> None:
        self._poller.start()

    def stop(self) -> None:
        self._poller.stop()
        for thread in list(self._busy.values()):
            thread.join(STOP_SECONDS)

    def _poll(self) -> None:
        self._busy = {lease: thread for lease, thread in self._busy.items() if thread.is_alive()}
        for lease in self._busy:
            lease.renew()
        for host in hosts_with_work(self._service):
            if (lease := Lease(self._service, host)).take():
                thread = Thread(target=self._serve, args=[lease], name=host, daemon=True)
                thread.start()
                self._busy[lease] = thread

    def _serve(self, lease: Lease) -> None:
        try:
            work(lease, self._poller.stopping)
        except (Unavailable, TooManyRequests):
            pass  # the next poll tries again
        except Exception as error:
            log_fault(_NAME, error)
        else:
            wakeup(self._service).set()  # a trigger may have come just before the release


def hosts_with_work(service: Service) -> list[str]:
    query = select(connections.c.host).where(has_work(service.now())).distinct()
    with service.database.reading() as connection:
        return list(connection.scalars(query))


def work(lease: Lease, stopping: Event) -> None:
    """Give a server's trials a step each in turn, until none has work. Ends the lease."""
    service = lease.service
    try:
        while not stopping.is_set():
            query = select(connections).filter_by(host=lease.host).where(has_work(service.now()))
            with service.database.reading() as connection:
                due = connection.execute(query).all()
            if not due:
                return
            for stored in due:
                if stopping.is_set() or not lease.renew():
                    return
                with suppress(LostLease):
                    _run(Step(lease, stored))
    finally:
        lease.release()


def _run(step: Step) -> None:
    try:
        step.run()
    except (LostLease, Unavailable, TooManyRequests):
        raise
    except Exception as error:
        log_fault(_NAME, error)
        step.fail("gbar met a fault of its own. The server's log says where.")
