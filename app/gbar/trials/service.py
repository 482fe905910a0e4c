"""Load, decide, commit: the transaction that every use case runs in.

The process holds only a cache of each trial's state. It is checked against the head of the audit
chain before each use, so any number of replicas can serve one trial.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime

from sqlalchemy import Connection, Table, select

from gbar.errors import Conflict, NotFound, Unauthenticated, Unavailable, shown
from gbar.storage import history
from gbar.storage.chain import SERVICE_CHAIN, Action, Chain, Head, Row, read_head
from gbar.storage.database import LOCK_TIMEOUT_SECONDS, Database
from gbar.storage.tables import statuses, trials
from gbar.storage.times import stamp
from gbar.trials import checkpoints
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.state import TrialState
from gbar.trials.upgrades import record_method

MAX_CACHED_TRIALS = 200
MAX_CACHED_UNITS = 400_000


@dataclass
class Change:
    """One transaction on one trial, under its lock. Several use cases may share it."""

    caller: Caller
    state: TrialState
    chain: Chain
    at: str
    touched: bool = False  # whether the cached state holds anything uncommitted

    @property
    def connection(self) -> Connection:
        return self.chain.connection

    def append(
        self,
        action: Action,
        rows: Mapping[Table, Row] | None = None,
        *,
        unit_id: str | None = None,
        reason: str | None = None,
        detail: Row | None = None,
    ) -> dict[Table, Row]:
        """Write history with its audit entry, and bring the state up to date with it."""
        self.touched = True
        if not self.state.method_on_record:
            record_method(self.chain, self.at)
            self.state.method_on_record = True
        stored = self.chain.append(
            self.at, self.caller.actor, action, rows, unit_id=unit_id, reason=reason, detail=detail
        )
        self.state.load(lambda table: [[stored[table]]] if table in stored else [])
        self.state.head = self.chain.head
        return stored

    def require_unlocked(self) -> None:
        if self.state.status == "locked":
            raise Conflict("The trial is locked, so its data can no longer change.")


@dataclass
class _Cached:
    state: TrialState = field(default_factory=TrialState)
    kept: int = 0  # the entry of the last checkpoint that this process read or wrote
    lock: threading.Lock = field(default_factory=threading.Lock)


def _system_clock() -> datetime:
    return datetime.now(UTC)


class Service:
    def __init__(self, database: Database, clock: Callable[[], datetime] = _system_clock) -> None:
        self.database, self.clock = database, clock
        self._cache: OrderedDict[str, _Cached] = OrderedDict()
        self._cache_lock = threading.Lock()
        self.known_callers: dict[str, Caller] = {}  # by their keys' hashes

    def now(self) -> str:
        return stamp(self.clock())

    @contextmanager
    def read(self, caller: Caller, permission: Permission) -> Iterator[TrialState]:
        """The trial as last committed. Enrolments here wait meanwhile, so copy and leave."""
        caller.require(permission)
        with self._hold(caller.trial_id) as cached:
            self._refresh(cached, caller.trial_id)
            yield cached.state

    @contextmanager
    def write(self, caller: Caller) -> Iterator[Change]:
        """Commits when the block ends. An exception leaves the trial as it was."""
        trial_id, change = caller.trial_id, None
        with self._hold(trial_id) as cached:
            if not cached.state.head.entry:
                self._refresh(cached, trial_id)  # the long first load needs no database lock
            try:
                with self.database.writing() as connection:
                    chain = Chain(connection, trial_id)
                    _catch_up(cached, connection, trial_id, chain.head)
                    change = Change(caller, cached.state, chain, self.now())
                    if caller.recalled and not change.state.accepts_key(caller.key_id, change.at):
                        raise Unauthenticated("The key has ended. Ask an admin for a new one.")
                    enrolled = len(change.state)
                    yield change
            except BaseException:
                if change and change.touched:
                    cached.state = TrialState()
                raise
            # Someone waits for an enrolment, so the change that calls for a refit pays for it.
            if change.touched and change.state.status == "open" and len(change.state) == enrolled:
                change.state.engine.prepare()

    def audit_read(self, caller: Caller, what: str, **detail: object) -> None:
        """Record a read of unblinded data. Call it before the data leave the service."""
        with self.write(caller) as change:
            change.append(Action.UNBLINDED_READ, detail={"read": what, **detail})

    def warm_up(self) -> None:
        """At a start: load the large trials that are open, so that no enrolment waits for that."""
        ended = select(statuses.c.trial_id).where(statuses.c.status.in_(("closed", "locked")))
        size = trials.c.head_entry
        large = select(trials.c.id, size).where(size >= checkpoints.LEAST_ENTRIES)
        with self.database.reading() as connection:
            found = connection.execute(large.where(trials.c.id.not_in(ended)).order_by(size)).all()
        room = MAX_CACHED_UNITS
        for trial_id, entries in found:
            if trial_id != SERVICE_CHAIN and entries // 2 <= room:
                with self._hold(trial_id) as cached:
                    self._refresh(cached, trial_id)
                    room -= len(cached.state)

    def tend(self) -> None:
        """Between requests: ready each cached trial's next enrolment, and keep its checkpoint."""
        with self._cache_lock:
            held = list(self._cache.items())
        for trial_id, cached in held:
            with cached.lock:
                if cached.state.head.entry:
                    cached.state.warm_up()
                if not checkpoints.is_due(entry := cached.state.head.entry, cached.kept):
                    continue
                state, cached.kept = checkpoints.dumps(cached.state), entry
            with self.database.writing() as connection:
                secret = read_head(connection, trial_id)[1]
                checkpoints.store(self.database, connection, trial_id, secret, state)

    def _refresh(self, cached: _Cached, trial_id: str) -> None:
        with self.database.reading() as connection:
            head, secret = read_head(connection, trial_id)
            is_cold = not cached.state.head.entry
            if is_cold and head.entry >= checkpoints.LEAST_ENTRIES:
                cached.state = checkpoints.load(connection, trial_id, secret) or cached.state
                cached.kept = cached.state.head.entry
            _catch_up(cached, connection, trial_id, head)
        if is_cold:
            cached.state.warm_up()

    @contextmanager
    def _hold(self, trial_id: str) -> Iterator[_Cached]:
        if trial_id == SERVICE_CHAIN:
            raise NotFound(f"trial: there is no trial {shown(trial_id)}")
        with self._cache_lock:
            cached = self._cache.pop(trial_id, None) or _Cached()
            self._evict(MAX_CACHED_UNITS - len(cached.state))
            self._cache[trial_id] = cached
        if not cached.lock.acquire(timeout=LOCK_TIMEOUT_SECONDS):
            raise Unavailable("The trial is busy. Send the same request again.")
        try:
            yield cached
        finally:
            cached.lock.release()

    def _evict(self, room: int) -> None:
        """Drop the trials that were used longest ago."""
        held = sum(len(cached.state) for cached in self._cache.values())
        while self._cache and (held > room or len(self._cache) >= MAX_CACHED_TRIALS):
            held -= len(self._cache.popitem(last=False)[1].state)


def _catch_up(cached: _Cached, connection: Connection, trial_id: str, head: Head) -> None:
    """Take in what other replicas wrote."""
    state = cached.state
    if state.head == head:
        return
    cached.state = TrialState()  # a load that fails must not leave half a state behind
    written = None
    if state.head.entry:
        written = history.tables_written(connection, trial_id, state.head, head)
    if written is None:
        state, cached.kept = TrialState(), 0
    after = state.head.entry
    state.load(
        lambda table: (
            history.pages(connection, table, trial_id, after, head.entry)
            if written is None or table.name in written
            else []
        )
    )
    state.head = head
    cached.state = state
