"""Randomizing a unit, at enrolment or at a later stage."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field
from sqlalchemy import Table

from gbar.arrays import NO_ARMS, NOT_REACHED
from gbar.errors import Conflict, InvalidInput, shown
from gbar.protocol import Covariates, Label
from gbar.protocol.rules import meets
from gbar.protocol.values import BlankIsFalse, BlankIsNone, folded
from gbar.storage.chain import Action, Row
from gbar.storage.tables import assignments, design_versions, kit_issues
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.allocations import version_row
from gbar.trials.conduct.assignments import Assignment, Given, chance, describe, stored_assignments
from gbar.trials.conduct.screening import Ineligible, record_failure, require_eligible
from gbar.trials.conduct.sites import require_room
from gbar.trials.conduct.twins import check_new_id, likely_twins, warnings_of
from gbar.trials.kits.giving import issue_row
from gbar.trials.moments import past_moment, require_rehearsal
from gbar.trials.notifying.messages import confirm_randomization, tell_of_low_stock
from gbar.trials.service import Change, Service
from gbar.trials.state import TrialState

Distinct = Annotated[
    bool, BlankIsFalse, Field(description="Confirms that a likely twin of this id is someone else")
]


class Enrolment(Scoped):
    unit_id: Label = Field(description="Text: `007` and `7` are different units")
    eligibility: dict[str, Any] = Field(
        {}, description="True for each of the protocol's criteria. A false is a screening failure"
    )
    covariates: dict[str, Any] = {}
    site: Annotated[Label | None, BlankIsNone] = None
    distinct: Distinct = False
    enrolled_at: Annotated[Label | None, BlankIsNone] = Field(
        None, description="For a rehearsal alone: a past date or time to pretend"
    )


class Advance(Scoped):
    unit_id: Label
    stage: int = Field(description="2 for the first of the later stages")
    covariates: dict[str, Any] = {}


def screen_and_enroll(
    service: Service, caller: Caller, request: Enrolment
) -> tuple[Assignment, bool]:
    """`enroll` in its own transaction. A screening failure is committed, and then refused."""
    with service.write(caller) as change:
        try:
            return enroll(change, request)
        except Ineligible as error:
            refusal, site = error, checked_site(caller, change.state, request.site)
            record_failure(change, request.unit_id, site, error.unmet)
    raise refusal


def enroll(change: Change, request: Enrolment) -> tuple[Assignment, bool]:
    """The unit's assignment, and whether this request made it.

    A likely twin of the id is named in `warnings`, or refused; `twins` can ask beforehand.
    """
    caller, state, protocol = change.caller, change.state, change.state.protocol
    caller.require(Permission.ENROLL)
    site = checked_site(caller, state, request.site)
    if (row := state.holder(request.unit_id)) is None:
        require_eligible(protocol, request.eligibility)
    covariates = protocol.stages[0].check(request.covariates)
    at = change.at
    if request.enrolled_at:
        require_rehearsal(protocol, "enrolled_at")
        at = past_moment("enrolled_at", request.enrolled_at, change.at)
    if row is not None:
        return _enrol_again(change, row, request, site, covariates), False

    require_room(state, site, change.at)
    warnings = check_new_id(state, caller, request.unit_id, request.distinct)
    unit: Row = {"unit_id": request.unit_id, "site": site, "covariates": covariates, "at": at}
    unit["eligibility"] = [criterion.name for criterion in protocol.eligibility] or None
    return admit(change, unit, warnings, request.distinct), True


def admit(
    change: Change,
    unit: Row,
    warnings: list[str] | None,
    distinct: bool,
    given: Given | None = None,
) -> Assignment:
    """Give the next place to a unit that has passed every check."""
    state, protocol, site = change.state, change.state.protocol, unit["site"]
    row, ledger, rows = len(state), state.engine.ledger, {}
    if issue := state.engine.due():
        ledger = ledger.with_issue(issue)
        rows[design_versions] = version_row(issue)
    unit = unit | {"sequence": row + 1, "stage": 1}
    history = np.array([protocol.stages[0].encode(unit["covariates"])], dtype=float)
    rows[assignments] = unit = unit | chance(change, ledger, unit, 0, history, NO_ARMS, given)
    if given and given.kit:
        rows[kit_issues] = {"sequence": row + 1, "kit": given.kit, "at": change.at}
    elif protocol.kits:
        rows[kit_issues] = issue_row(change, row, site, protocol.arms[unit["arm"]])
    detail: Row = {"site": site} if site else {}
    if warnings:
        detail |= {"warnings": warnings, "distinct": distinct}
    if issue and issue.version.fit_failure:
        detail["fit_failure"] = issue.version.fit_failure
    stored = _store(change, Action.UNIT_ENROLLED, rows, unit["unit_id"], detail, given)
    if protocol.kits:
        tell_of_low_stock(change, site)
    return describe(change.caller, state, stored, warnings)


def _store(
    change: Change,
    action: Action,
    rows: dict[Table, Row],
    unit_id: str,
    detail: Row,
    given: Given | None,
) -> Row:
    reason = given and given.reason
    if given:
        action, detail = Action.OUTSIDE_ASSIGNMENT, detail | {"source": given.source}
    written = change.append(action, rows, unit_id=unit_id, reason=reason, detail=detail or None)
    stored = written[assignments]
    if stored["draw"] is not None:
        confirm_randomization(change, stored["sequence"] - 1, stored)
    return stored


def checked_site(caller: Caller, state: TrialState, site: str | None) -> str | None:
    if site is not None and not caller.covers(site):
        raise caller.elsewhere("site", site, caller.site)
    return state.protocol.check_site(caller.site or site)


def _enrol_again(
    change: Change, row: int, request: Enrolment, site: str | None, covariates: Covariates
) -> Assignment:
    caller, state, unit_id = change.caller, change.state, request.unit_id
    sites = {folded(known or "") for known in (state.sites[row], state.sites_as_randomized[row])}
    if folded(site or "") not in sites or not caller.covers(state.sites[row]):
        raise Conflict(f"site: unit {shown(unit_id)} is enrolled at another site")
    # The mistyped id may be another patient's real one, who must not be told this unit's arm.
    if not state.is_named(row, unit_id):
        raise Conflict(
            f"unit_id: {shown(unit_id)} was corrected to {shown(state.unit_ids[row])}, and stays "
            "taken. A new patient needs another id."
        )
    earlier = [twin for twin in likely_twins(state, caller, state.unit_ids[row]) if twin.row < row]
    stored = _stored(change, row, 0, covariates)
    # A criterion that an amendment has added since was never asked of this unit.
    require_eligible(state.protocol, request.eligibility, stored["eligibility"] or ())
    return describe(caller, state, stored, warnings_of(earlier))


def advance(change: Change, request: Advance) -> tuple[Assignment, bool]:
    """The unit's assignment at a later stage, and whether this request made it."""
    change.caller.require(Permission.ENROLL)
    return next_stage(change, request)


def next_stage(
    change: Change, request: Advance, given: Given | None = None
) -> tuple[Assignment, bool]:
    caller, state = change.caller, change.state
    protocol, cohort, stage = state.protocol, state.engine.cohort, request.stage - 1
    if not 0 < stage < len(protocol.stages):
        allowed = ", ".join(map(str, range(2, len(protocol.stages) + 1)))
        raise InvalidInput(
            f"stage: got {shown(request.stage)}; allowed: {allowed or 'none in a one-stage trial'}"
        )
    row = state.find(caller, request.unit_id)
    covariates = protocol.stages[stage].check(request.covariates)
    if cohort.arms[row, stage] != NOT_REACHED:
        return describe(caller, state, _stored(change, row, stage, covariates)), False

    obstacles = {
        f"the trial is {state.status}": state.status in ("paused", "locked") and not given,
        f"it has not been through stage {stage}": cohort.arms[row, stage - 1] == NOT_REACHED,
        "it has withdrawn": row in state.flags["withdrawn"] and not given,
        "its final outcome is recorded": not (np.isnan(cohort.outcomes[row]) or given),
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise Conflict(f"Unit {shown(request.unit_id)} cannot advance: {obstacle}.")

    history, corrected = cohort.as_randomized[[row]], cohort.covariates[[row]]
    for values in (history, corrected):
        values[0, cohort.columns(stage)] = protocol.stages[stage].encode(covariates)
    ledger = state.engine.ledger
    site = state.sites_as_randomized[row]
    unit: Row = {"unit_id": state.ids_of(row)[0], "sequence": row + 1, "site": site}
    made: Row = {"design_version": ledger.version_of(row + 1).number}
    if meets(protocol, protocol.stages[stage].randomize_if, corrected)[0]:
        made = chance(change, ledger, unit, stage, history, cohort.arms[[row]], given)
    elif given:
        raise Conflict(f"covariates: with these, stage {stage + 1} does not randomize the unit.")
    at = given.at if given else change.at
    rows = {assignments: unit | made | {"stage": stage + 1, "covariates": covariates, "at": at}}
    detail = {"stage": stage + 1}
    stored = _store(change, Action.UNIT_ADVANCED, rows, state.unit_ids[row], detail, given)
    return describe(caller, state, stored), True


def _stored(change: Change, row: int, stage: int, covariates: Covariates) -> Row:
    """The assignment that a repeat gets, if the covariates are those as randomized or corrected."""
    protocol, cohort = change.state.protocol, change.state.engine.cohort
    stored = stored_assignments(change.connection, protocol.id, [row + 1])[stage]
    corrected = protocol.stages[stage].decode(cohort.covariates[row, cohort.columns(stage)])
    if covariates not in (stored["covariates"], corrected):
        names = [n for n in corrected | covariates if covariates.get(n) != corrected.get(n)]
        raise Conflict(
            f"covariates.{names[0]}: unit {shown(change.state.unit_ids[row])} was randomized with "
            "another value. Its assignment stands; POST /correct changes a covariate."
        )
    return stored
