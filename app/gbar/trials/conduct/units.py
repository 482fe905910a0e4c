"""Looking up units. Each role sees its own part of them."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field
from sqlalchemy import select

from gbar.arrays import Flags
from gbar.protocol import Covariates, Label, Value
from gbar.protocol.outcomes import PRIMARY
from gbar.protocol.values import folded
from gbar.storage.tables import assignments, audit
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.conduct.assignments import Assignment, describe, stored_assignments
from gbar.trials.service import Service
from gbar.trials.state import OutcomeStatus, TrialState


class UnitQuery(Scoped):
    unit_id: Label


class UnitFilter(Scoped):
    site: Label | None = None
    outcome: Label | None = Field(None, description="The secondary one that the next field is of")
    outcome_status: OutcomeStatus | None = Field(
        None, description="`overdue` needs the protocol's follow_up_days"
    )
    withdrawn: bool | None = None
    randomized_in_error: bool | None = None
    after: int = Field(0, ge=0, le=2**31 - 1, description="The previous page's `next_after`")
    limit: int = Field(100, ge=1, le=1000)


class Unit(Value):
    unit_id: str
    sequence: int
    site: str | None = None
    unit_id_as_randomized: str
    site_as_randomized: str | None = None
    enrolled_at: str
    outcome_status: OutcomeStatus
    withdrawn: bool
    randomized_in_error: bool
    assignments: list[Assignment] = Field(description="One for each stage reached")
    replaced_kits: list[str] | None = None
    covariates: Covariates | None = Field(None, description="As corrected. Hidden from monitors")
    covariates_as_randomized: Covariates | None = None
    outcome: float | None = Field(None, description="For the statistician alone")
    secondary_statuses: dict[str, OutcomeStatus] | None = None
    outcomes: dict[str, dict[str, Any]] | None = Field(
        None, description="For the statistician alone: each latest report, by its outcome's name"
    )


class UnitPage(Value):
    units: list[Unit]
    total: int = Field(description="How many match the filters, on all pages")
    next_after: int | None = None


def get_unit(service: Service, caller: Caller, unit_id: str) -> Unit:
    with service.read(caller, Permission.LIST_UNITS) as state:
        row = state.find(caller, unit_id)
        units = _describe(service, caller, state, [row])
    if caller.may(Permission.ANALYSE):
        service.audit_read(caller, "unit", unit_id=units[0].unit_id)
    return units[0]


class Origin(NamedTuple):
    """Who made an assignment, and the criteria that they confirmed."""

    actor: str
    entry: int
    eligibility: list[str] | None


def randomizers(service: Service, caller: Caller, unit_id: str) -> list[Origin]:
    """One for each stage that the unit has reached."""
    with service.read(caller, Permission.LIST_UNITS) as state:
        sequence = state.find(caller, unit_id) + 1
    made = (audit.c.trial_id == assignments.c.trial_id) & (audit.c.entry == assignments.c.entry)
    query = select(audit.c.actor, audit.c.entry, assignments.c.eligibility).where(
        made, assignments.c.trial_id == caller.trial_id, assignments.c.sequence == sequence
    )
    with service.database.reading() as connection:
        return [Origin(*row) for row in connection.execute(query.order_by(audit.c.entry))]


def list_units(service: Service, caller: Caller, wanted: UnitFilter) -> UnitPage:
    with service.read(caller, Permission.LIST_UNITS) as state:
        statuses = state.outcome_statuses(
            service.now(), state.protocol.outcome_name(wanted.outcome)
        )
        matches = at_site(state, caller.site) & at_site(state, wanted.site)
        if wanted.outcome_status is not None:
            matches &= statuses == wanted.outcome_status
        for flag in ("withdrawn", "randomized_in_error"):
            if getattr(wanted, flag) is not None:
                matches &= state.flagged(flag) == getattr(wanted, flag)
        rest = np.flatnonzero(matches[wanted.after :]) + wanted.after
        units = _describe(service, caller, state, rest[: wanted.limit].tolist())
    if caller.may(Permission.ANALYSE):
        service.audit_read(caller, "units")
    next_after = units[-1].sequence if len(rest) > wanted.limit else None
    return UnitPage(units=units, total=int(matches.sum()), next_after=next_after)


def at_site(state: TrialState, site: str | None) -> Flags:
    """Which units are at `site`; all of them, given none."""
    if site is None:
        return np.ones(len(state), dtype=bool)
    spellings = {known for known in set(state.sites) if known and folded(known) == folded(site)}
    return np.array([known in spellings for known in state.sites], dtype=bool)


def _describe(service: Service, caller: Caller, state: TrialState, rows: list[int]) -> list[Unit]:
    protocol, cohort = state.protocol, state.engine.cohort
    statuses = {name: state.outcome_statuses(service.now(), name) for name in protocol.outcomes}
    stages = defaultdict(list)
    with service.database.reading() as connection:
        for stored in stored_assignments(connection, protocol.id, [row + 1 for row in rows]):
            stages[stored["sequence"] - 1].append(describe(caller, state, stored))

    def decoded(codes: np.ndarray) -> Covariates:
        return {
            name: value
            for index, stage in enumerate(protocol.stages)
            for name, value in stage.decode(codes[cohort.columns(index)]).items()
        }

    units = []
    for row in rows:
        private: dict[str, Any] = {}
        if caller.role != "monitor":
            private["covariates"] = decoded(cohort.covariates[row])
            private["covariates_as_randomized"] = decoded(cohort.as_randomized[row])
        # With arms and outcomes together, a site could work out an interim result.
        if caller.may(Permission.ANALYSE):
            results = {name: found for name in statuses if (found := state.result(row, name))}
            private["outcomes"] = {
                name or PRIMARY: protocol.outcomes[name].kind.report(found)
                for name, found in results.items()
            }
            if None in results and protocol.outcome.kind.by_mean:
                private["outcome"] = results[None].value
        unit = Unit(
            unit_id=state.unit_ids[row],
            sequence=row + 1,
            site=state.sites[row],
            unit_id_as_randomized=state.ids_of(row)[0],
            site_as_randomized=state.sites_as_randomized[row],
            enrolled_at=stages[row][0].enrolled_at,
            outcome_status=statuses[None][row].item(),
            secondary_statuses={n: of[row].item() for n, of in statuses.items() if n} or None,
            withdrawn=row in state.flags["withdrawn"],
            randomized_in_error=row in state.flags["randomized_in_error"],
            assignments=stages[row],
            replaced_kits=state.stock.given(row)[:-1] or None,
            **private,
        )
        units.append(unit)
    return units
