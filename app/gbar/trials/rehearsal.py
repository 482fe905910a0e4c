"""A copy of a protocol, filled with made-up patients, for staff to try before it is real.

The patients only exercise the pages. `gbar simulate` is what says how a design will perform.
"""

import math
import secrets
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from random import Random
from typing import Any

from gbar.errors import Conflict, InvalidInput
from gbar.protocol import Covariate, Outcome, Protocol, parse
from gbar.storage.times import stamp
from gbar.trials.access import keys
from gbar.trials.access.roles import TRIAL_ROLES, Caller
from gbar.trials.conduct.enrolment import Advance, Enrolment, advance, enroll
from gbar.trials.conduct.lifecycle import create_trial
from gbar.trials.conduct.outcomes import OutcomeReport, record_outcome
from gbar.trials.conduct.screening import record_failure
from gbar.trials.kits.stock import Kit
from gbar.trials.kits.supply import store_kits
from gbar.trials.results.looks import LookRequest, take_look
from gbar.trials.service import Change, Service

MOST_PATIENTS = 150
ACCESS_LASTS = timedelta(days=30)
_MOST_SITES = 8
_SPARE_KITS = 10
_DAYS = 365  # of recruitment


@dataclass
class Rehearsal:
    id: str
    roles: dict[str, str] = field(default_factory=dict)  # a person's: the id of each
    keys: dict[str, str] = field(default_factory=dict)  # for an admin who signed in with a key


def rehearse(service: Service, caller: Caller, protocol: Protocol) -> Rehearsal:
    """It hides nothing, so the admin gets every role in it."""
    made = Rehearsal(f"{protocol.id[:48]}-rehearsal-{secrets.token_hex(2)}")
    copy = parse(Protocol, protocol.model_dump() | {"id": made.id, "test": True})
    create_trial(service, caller, copy)
    acting = replace(caller, trial=made.id, role="enroller")
    with service.write(acting) as change:
        _fill(change, service, Random())
        for role in TRIAL_ROLES:
            ends = service.clock() + ACCESS_LASTS
            request = keys.KeyRequest(name=caller.name, role=role, expires_at=ends)
            granting = change.chain, change.at, caller.actor, request
            if caller.account:
                made.roles[role] = keys.add_role(*granting, caller.account, None).id
            else:
                made.keys[role] = keys.add_key(*granting).key
    if copy.analysis.schedule:
        with suppress(Conflict):  # too few outcomes
            take_look(service, replace(acting, role="statistician"), LookRequest())
    return made


def _fill(change: Change, service: Service, chance: Random) -> None:
    protocol = change.state.protocol
    sites = _sites(protocol, chance)
    if protocol.kits:
        store_kits(change, _kits(protocol, sites, chance), None)
    criteria = [criterion.name for criterion in protocol.eligibility]
    longest = max(outcome.due_days or 0 for outcome in protocol.outcomes.values())
    for number, site in enumerate(sites, start=1):
        if criteria and chance.random() < 0.2:
            record_failure(change, f"S-{number:04}", site, [chance.choice(criteria)])
        # The last few are recent, so that some outcomes are awaited.
        is_recent = number > 0.95 * len(sites)
        days = 0 if is_recent else longest + 1 + _DAYS * (1 - number / len(sites))
        unit_id, prognosis = f"R-{number:04}", chance.gauss()
        first, *later = (
            {c.name: _covariate(c, prognosis, chance) for c in stage.covariates}
            for stage in protocol.stages
        )
        request = Enrolment(
            unit_id=unit_id,
            site=site,
            eligibility=dict.fromkeys(criteria, True),
            covariates=first,
            enrolled_at=min(stamp(service.clock() - timedelta(days=days)), change.at),
        )
        enroll(change, request)
        for stage, covariates in enumerate(later, start=2):
            advance(change, Advance(unit_id=unit_id, stage=stage, covariates=covariates))
        is_treated = bool(change.state.engine.cohort.arms[-1, 0])
        for name, outcome in () if is_recent else protocol.outcomes.items():
            benefit = 0.4 * is_treated * (1 if outcome.higher_is_better else -1)
            fields = _outcome(outcome, 0.6 * prognosis + benefit + chance.gauss(0, 0.8))
            record_outcome(change, OutcomeReport(unit_id=unit_id, outcome=name, **fields))


def _sites(protocol: Protocol, chance: Random) -> list[str | None]:
    """Each patient's. Room is left under each cap, for staff to enroll some by hand."""
    size = min(math.ceil(0.6 * (protocol.planned_size or MOST_PATIENTS)), MOST_PATIENTS)
    plans = [(site, plan) for site, plan in protocol.site_plans.items() if not plan.closed]
    if protocol.known_sites and not plans:
        raise InvalidInput("Every site is closed, so nobody can be enrolled.")
    places: list[str | None] = [] if plans else [None] * size
    for site, plan in plans[:_MOST_SITES]:
        places += [site] * min(math.ceil(0.7 * plan.cap) if plan.cap else size, size)
    return chance.sample(places, min(size, len(places)))


def _kits(protocol: Protocol, sites: list[str | None], chance: Random) -> list[Kit]:
    needed = [
        (arm, site)
        for site, count in Counter(sites).items()
        for arm in protocol.open_arm_names * (count + _SPARE_KITS)
    ]
    chance.shuffle(needed)
    return [Kit(f"K{number}", arm, site) for number, (arm, site) in enumerate(needed, 1001)]


def _rank(score: float) -> float:
    """Uniform, if the score is standard normal."""
    return min(max((1 + math.erf(score / math.sqrt(2))) / 2, 1e-6), 1 - 1e-6)


def _number(variable: Covariate | Outcome, score: float) -> float:
    low, high = variable.min, variable.max
    if low is None:
        low = 0 if high is None or high > 0 else high - 100
    high = low + 100 if high is None else high
    return min(max(float(f"{low + (high - low) * (0.5 + score / 7):.3g}"), low), high)


def _covariate(covariate: Covariate, prognosis: float, chance: Random) -> float | str:
    score = 0.7 * prognosis + chance.gauss(0, 0.7)
    if covariate.levels:
        return covariate.levels[int(_rank(score) * len(covariate.levels))]
    return _number(covariate, score)


def _outcome(outcome: Outcome, score: float) -> dict[str, Any]:
    if horizon := outcome.horizon_days:
        days = -horizon * math.log2(1 - _rank(score))
        return {"event": days < horizon, "days": min(round(days), horizon)}
    if answers := sorted(outcome.kind.answers, key=outcome.kind.answers.__getitem__):
        return {"value": answers[int(_rank(score) * len(answers))]}
    if outcome.kind.by_mean:
        return {"value": _number(outcome, score)}
    count = max(round(2 * math.exp(score / 2)), math.ceil(outcome.min or 0))
    return {"value": count if outcome.max is None else min(count, math.floor(outcome.max))}
