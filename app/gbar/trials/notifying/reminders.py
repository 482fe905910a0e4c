"""What time alone brings about: overdue outcomes, expired kits, and a look that is due.

Every replica looks, and each message's name keeps it from being stored twice.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sqlalchemy import select

from gbar.background import Poller, log_fault
from gbar.errors import Unavailable
from gbar.storage.chain import SERVICE_CHAIN
from gbar.storage.tables import keys, statuses
from gbar.storage.times import DAY, seconds
from gbar.trials.access.roles import ACCOUNT_PREFIX, Caller, Permission
from gbar.trials.notifying import messages
from gbar.trials.results.progress import progress
from gbar.trials.service import Change, Service
from gbar.trials.state import TrialState

POLL_SECONDS = 120
_NAME = "reminders"


def poller(service: Service) -> Poller:
    return Poller(_NAME, partial(remind, service), POLL_SECONDS)


def remind(service: Service) -> None:
    for trial_id in _staffed_trials(service):
        try:
            _remind_of(service, Caller(_NAME, "gbar", "monitor", trial_id))
        except Unavailable:
            raise
        except Exception as error:  # one trial's fault must not silence the others
            log_fault(_NAME, error)


def _staffed_trials(service: Service) -> list[str]:
    locked = select(statuses.c.trial_id).filter_by(status="locked")
    query = select(keys.c.trial_id).where(
        keys.c.hash.startswith(ACCOUNT_PREFIX),
        keys.c.trial_id != SERVICE_CHAIN,
        keys.c.trial_id.not_in(locked),
    )
    with service.database.reading() as connection:
        return list(connection.scalars(query.distinct()))


def _remind_of(service: Service, caller: Caller) -> None:
    due: list[Callable[[Change], None]] = []
    with service.read(caller, Permission.AUDIT) as state:
        protocol, at = state.protocol, service.now()
        if protocol.test:  # nobody waits for a rehearsal's made-up patients
            return
        for site, unit_ids, once in _overdue(state, at):
            due.append(partial(messages.tell_of_overdue, site=site, unit_ids=unit_ids, once=once))
        # A site that has never had kits has not started.
        for site in {kit.site for kit in state.stock}:
            if messages.shortage(state, site, at):
                due.append(partial(messages.tell_of_low_stock, site=site))
    if protocol.analysis.schedule and (look := progress(service, caller).next_look):
        due.append(partial(messages.tell_of_due_look, number=look.number))
    if due:
        with service.write(caller) as change:
            for tell in due:
                tell(change)


def _overdue(state: TrialState, at: str) -> Iterator[tuple[str | None, list[str], str]]:
    """Each site's units, and a name that changes each day that one joins them, and each week."""
    since = np.full(len(state), -np.inf)
    for name, outcome in state.protocol.outcomes.items():
        if outcome.due_days is not None:
            late = state.outcome_statuses(at, name) == "overdue"
            since[late] = np.maximum(since, state.enrolled_at.rows / DAY + outcome.due_days)[late]
    by_site = defaultdict(list)
    for row in np.flatnonzero(np.isfinite(since)).tolist():
        by_site[state.sites[row]].append(row)
    for site, rows in by_site.items():
        day = int(since[rows].max())
        yield site, [state.unit_ids[row] for row in rows], f"{day} {(seconds(at) / DAY - day) // 7}"
