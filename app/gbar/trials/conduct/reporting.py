"""What sites report after randomization besides outcomes: corrections, withdrawals and errors.

None of these changes an assignment, and each keeps the old value.
"""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from gbar.arrays import NOT_REACHED
from gbar.errors import InvalidInput, shown
from gbar.protocol import Label, Reason, Value
from gbar.protocol.values import BlankIsNone, folded
from gbar.storage.chain import Action
from gbar.storage.tables import corrections, flags, identities
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.conduct.enrolment import Distinct, checked_site
from gbar.trials.conduct.twins import check_new_id
from gbar.trials.service import Change
from gbar.trials.state import Flag


class Correction(Scoped):
    unit_id: Label
    covariates: dict[str, Any] = Field({}, description="New values; null clears an optional one")
    stage: int = Field(1, description="That of the covariates")
    site: Annotated[Label | None, BlankIsNone] = Field(
        None, description="Needs a key that is tied to no site"
    )
    new_unit_id: Annotated[Label | None, BlankIsNone] = Field(
        None, description="The old id stays taken"
    )
    distinct: Distinct = False
    reason: Reason

    @model_validator(mode="after")
    def _corrects_something(self) -> Self:
        if not (self.site or self.new_unit_id or "covariates" in self.model_fields_set):
            raise ValueError("give covariates, site or new_unit_id")
        return self


class Flagging(Scoped):
    unit_id: Label
    reason: Reason
    undo: bool = Field(False, description="Takes back a flag that was set by mistake")


class Receipt(Value):
    unit_id: str
    changed: bool = Field(description="False if the record said this already")
    warnings: list[str] | None = Field(None, description="Names likely twins of a new id, if any")


def correct(change: Change, request: Correction) -> Receipt:
    """Correct any of a unit's covariates, site and id. The receipt has its id from now on."""
    caller, state, new_id = change.caller, change.state, request.new_unit_id
    caller.require(Permission.ENROLL)
    row = state.holder(request.unit_id)
    is_repeat = row is not None and state.unit_ids[row] == new_id
    if row is None or not (is_repeat and caller.covers(state.sites[row])):
        row = state.find(caller, request.unit_id)

    old = {"unit_id": state.unit_ids[row], "site": state.sites[row]}
    new, warnings = dict(old), None
    if request.site and folded(request.site) != folded(old["site"] or ""):
        new["site"] = checked_site(caller, state, request.site)
    if new_id and not is_repeat:
        warnings = check_new_id(state, caller, new_id, request.distinct, "new_unit_id", row)
        new["unit_id"] = new_id
    covariates = request.model_copy(update={"unit_id": old["unit_id"]})
    with_covariates = correct_covariates(change, covariates).changed
    if changed := [name for name in old if old[name] != new[name]]:
        change.require_unlocked()
        change.append(
            Action.UNIT_CORRECTED,
            {identities: new | {"sequence": row + 1}},
            unit_id=new["unit_id"],
            reason=request.reason,
            detail={
                "old": {n: old[n] for n in changed},
                "new": {n: new[n] for n in changed},
                # The reason may then tell of them, so the trail hides it as it hides them.
                **({"with_covariates": True} if request.covariates else {}),
            },
        )
    is_changed = with_covariates or bool(changed)
    return Receipt(unit_id=state.unit_ids[row], changed=is_changed, warnings=warnings)


def correct_covariates(change: Change, request: Correction) -> Receipt:
    """The part of `correct` that leaves the site and the id alone."""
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
            unit_id=state.unit_ids[row],
            reason=request.reason,
            detail={
                "old": {n: old.get(n) for n in changed},
                "new": {n: new.get(n) for n in changed},
            },
        )
    return Receipt(unit_id=state.unit_ids[row], changed=bool(changed))


def set_flag(change: Change, flag: Flag, request: Flagging) -> Receipt:
    change.caller.require(Permission.ENROLL)
    row = change.state.find(change.caller, request.unit_id)
    unit_id = change.state.unit_ids[row]
    old, new = row in change.state.flags[flag], not request.undo
    if old != new:
        change.require_unlocked()
        change.append(
            Action.UNIT_FLAGGED,
            {flags: {"sequence": row + 1, "flag": flag, "value": new}},
            unit_id=unit_id,
            reason=request.reason,
            detail={"flag": flag, "old": old, "new": new},
        )
    return Receipt(unit_id=unit_id, changed=old != new)
