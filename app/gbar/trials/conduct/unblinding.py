"""The two audited ways to learn one unit's arm: dispensing, and an emergency."""

from typing import Self

from pydantic import model_validator
from sqlalchemy import select

from gbar.errors import Conflict, NotFound, shown
from gbar.protocol import Label, Reason, Value
from gbar.storage.chain import Action
from gbar.storage.tables import assignments
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.conduct.assignments import stored_assignments
from gbar.trials.notifying.messages import tell_of_unblinding
from gbar.trials.service import Change


class Dispensing(Scoped):
    """Names a unit, one assignment by its blinded code, or a kit that a unit was given."""

    code: Label | None = None
    unit_id: Label | None = None
    kit: Label | None = None

    @model_validator(mode="after")
    def _names_one_thing(self) -> Self:
        if [self.code, self.unit_id, self.kit].count(None) != 2:
            raise ValueError("give either code or unit_id, or else kit")
        return self


class Emergency(Dispensing):
    reason: Reason


class RevealedArm(Value):
    stage: int
    code: str | None
    arm: str


class Revealed(Value):
    unit_id: str
    site: str | None
    arms: list[RevealedArm]


def dispense(change: Change, request: Dispensing) -> Revealed:
    change.caller.require(Permission.DISPENSE)
    return _reveal(change, request, Action.ARM_DISPENSED, None)


def unblind(change: Change, request: Emergency) -> Revealed:
    change.caller.require(Permission.UNBLIND)
    revealed = _reveal(change, request, Action.UNIT_UNBLINDED, request.reason)
    tell_of_unblinding(change, change.state.rows[revealed.unit_id])
    return revealed


def _row_of(change: Change, request: Dispensing) -> int:
    caller, state = change.caller, change.state
    if request.unit_id is not None:
        return state.find(caller, request.unit_id)
    if request.kit is not None:
        if (row := state.stock.holder(request.kit)) is None or not caller.covers(state.sites[row]):
            raise NotFound(f"kit: no unit was given the kit {shown(request.kit)}")
        return row
    which = {"trial_id": state.protocol.id, "code": str(request.code).upper()}
    sequences = change.connection.scalars(select(assignments.c.sequence).filter_by(**which))
    rows = [sequence - 1 for sequence in sequences if caller.covers(state.sites[sequence - 1])]
    if not rows:
        raise NotFound(f"code: no assignment has the code {shown(request.code)}")
    if len(rows) > 1:  # a restore gives lost codes out again
        raise Conflict(f"code: two units were given {shown(request.code)}. Use the unit's id.")
    return rows[0]


def _reveal(change: Change, request: Dispensing, action: Action, reason: str | None) -> Revealed:
    state, code = change.state, request.code and request.code.upper()
    row = _row_of(change, request)
    arms = [
        RevealedArm(stage=stored["stage"], code=stored["code"], arm=stage.arms[stored["arm"]])
        for stored, stage in zip(
            stored_assignments(change.connection, state.protocol.id, [row + 1]),
            state.protocol.stages,
            strict=False,
        )
        if stored["arm"] is not None and code in (None, stored["code"])
    ]
    detail = {"stages": [arm.stage for arm in arms]}
    change.append(action, unit_id=state.unit_ids[row], reason=reason, detail=detail)
    return Revealed(unit_id=state.unit_ids[row], site=state.sites[row], arms=arms)
