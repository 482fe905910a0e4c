"""What sites report after randomization: outcomes, corrections, withdrawals and errors.

None of these changes an assignment, and each keeps the old value.
"""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gbar.arrays import NOT_REACHED
from gbar.errors import Conflict, InvalidInput, shown
from gbar.protocol import Label, Reason, Value
from gbar.protocol.values import is_blank
from gbar.storage.chain import Action
from gbar.storage.tables import corrections, flags, outcomes
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.conduct.enrolment import BlankIsNone
from gbar.trials.service import Change
from gbar.trials.state import Flag


class OutcomeReport(Scoped):
    unit_id: Label
    value: Any = Field(None, description="A number; 0 or 1 for a binary outcome")
    missing: Annotated[bool, BeforeValidator(lambda v: False if is_blank(v) else v)] = False
    reason: Annotated[Reason | None, BlankIsNone] = Field(
        None, description="Needed to change an outcome. Monitors can read it"
    )


class RecordedOutcome(Value):
    unit_id: str
    sequence: int
    value: float | None
    missing: bool


class Correction(Scoped):
    unit_id: Label
    covariates: dict[str, Any] = Field(description="The new values; null clears an optional one")
    stage: int = 1
    reason: Reason


class Flagging(Scoped):
    unit_id: Label
    reason: Reason
    undo: bool = Field(False, description="Takes back a flag that was set by mistake")


class Receipt(Value):
    unit_id: str
    changed: bool = Field(description="False if the record said this already")


def record_outcome(change: Change, report: OutcomeReport) -> tuple[RecordedOutcome, bool]:
    """The unit's outcome, and whether this request changed it."""
    state = change.state
    change.caller.require(Permission.ENROLL)
    row = state.find(change.caller, report.unit_id)
    if report.missing and not is_blank(report.value):
        raise InvalidInput(f'value: got {shown(report.value)}; leave it out if "missing" is true')
    value = None if report.missing else state.protocol.outcome.check(report.value)
    recorded = RecordedOutcome(
        unit_id=report.unit_id, sequence=row + 1, value=value, missing=report.missing
    )

    action, detail = Action.OUTCOME_RECORDED, {"new": value}
    if state.reported.rows[row]:
        held = float(state.engine.cohort.outcomes[row])
        old = None if math.isnan(held) else held
        if old == value:
            return recorded, False
        change.require_unlocked()
        if report.reason is None:
            raise Conflict(
                f"value: unit {shown(report.unit_id)} has another outcome on record. "
                "Add a reason to correct it."
            )
        action, detail = Action.OUTCOME_CORRECTED, {"old": old, "new": value}
    change.require_unlocked()
    rows = {outcomes: {"sequence": row + 1, "value": value}}
    change.append(action, rows, unit_id=report.unit_id, reason=report.reason, detail=detail)
    return recorded, True


def correct_covariates(change: Change, request: Correction) -> Receipt:
    state, cohort, index = change.state, change.state.engine.cohort, request.stage - 1
    change.caller.require(Permission.ENROLL)
    row = state.find(change.caller, request.unit_id)
    if not 0 <= index < len(state.protocol.stages) or cohort.arms[row, index] == NOT_REACHED:
        raise InvalidInput(f"stage: got {shown(request.stage)}; allowed: one the unit has reached")
    stage = state.protocol.stages[index]
    old = stage.decode(cohort.covariates[row, cohort.columns(index)])
    new = stage.check(old | request.covariates)
    changed = [name for name in old | new if old.get(name) != new.get(name)]
    if changed:
        change.require_unlocked()
        change.append(
            Action.COVARIATES_CORRECTED,
            {corrections: {"sequence": row + 1, "stage": request.stage, "covariates": new}},
            unit_id=request.unit_id,
            reason=request.reason,
            detail={
                "old": {n: old.get(n) for n in changed},
                "new": {n: new.get(n) for n in changed},
            },
        )
    return Receipt(unit_id=request.unit_id, changed=bool(changed))


def set_flag(change: Change, flag: Flag, request: Flagging) -> Receipt:
    change.caller.require(Permission.ENROLL)
    row = change.state.find(change.caller, request.unit_id)
    old, new = row in change.state.flags[flag], not request.undo
    if old != new:
        change.require_unlocked()
        change.append(
            Action.UNIT_FLAGGED,
            {flags: {"sequence": row + 1, "flag": flag, "value": new}},
            unit_id=request.unit_id,
            reason=request.reason,
            detail={"flag": flag, "old": old, "new": new},
        )
    return Receipt(unit_id=request.unit_id, changed=old != new)
