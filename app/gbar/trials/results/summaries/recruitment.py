"""Enrolment over time and by site, pooled over the arms."""

from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np

from gbar.arrays import Floats
from gbar.storage.times import DAY, seconds
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.service import Service
from gbar.trials.state import TrialState

RECENT_DAYS = 30
_POINTS = 120


@dataclass(frozen=True)
class Recruitment:
    days: Floats  # since the first enrolment
    enrolled: Floats  # by then
    by_site: Counter[str | None]
    recent: Counter[str | None]  # by site, in the last RECENT_DAYS
    days_to_plan: float | None  # at the recent rate


def recruitment(service: Service, caller: Caller) -> Recruitment:
    """Over all sites, so it is for the roles that oversee the whole trial."""
    with service.read(caller, Permission.AUDIT) as state:
        return recruitment_of(state, service.now())


def recruitment_of(state: TrialState, at: str) -> Recruitment:
    by_site: Counter[str | None] = Counter(dict.fromkeys(state.protocol.known_sites, 0))
    by_site.update(state.sites)
    if not len(state):
        return Recruitment(np.empty(0), np.empty(0), by_site, Counter(), None)
    times = np.sort(state.enrolled_at.rows)  # a unit can be recorded after later ones
    days, today = (times - times[0]) / DAY, (seconds(at) - times[0]) / DAY
    recent = Counter(
        compress(state.sites, state.enrolled_at.rows >= seconds(at) - RECENT_DAYS * DAY)
    )

    # A trial that still recruits shows its quiet time too, unless all of it took under a day.
    recruiting = state.status in ("open", "paused") and today >= 1
    grid = np.unique(np.linspace(0, max(days[-1], today * recruiting), _POINTS))
    remaining = (state.protocol.planned_size or 0) - len(state)
    to_plan = None
    if recruiting and recent and remaining > 0:
        to_plan = remaining * min(today, RECENT_DAYS) / recent.total()
    return Recruitment(grid, np.searchsorted(days, grid, "right") * 1.0, by_site, recent, to_plan)
