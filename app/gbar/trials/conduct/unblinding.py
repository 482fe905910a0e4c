"""The two audited ways to learn one unit's arm: dispensing, and an emergency."""

from typing import Self

from pydantic import model_validator
from sqlalchemy import select

from gbar.errors import NotFound, shown
from gbar.protocol import Label, Reason, Value
from gbar.storage.chain import Action
from gbar.storage.tables import assignments
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.conduct.enrolment import stored_assignments
from gbar.trials.service import Change


class Dispensing(Scoped):
    """Names a unit, or one assignment by its blinded code."""

    code: Label | None = None
    unit_id: Label | None = None

    @model_validator(mode="after")
    def _names_one_thing(self) -> Self:
        if (self.code is None) == (self.unit_id is None):
            raise ValueError("give either code or unit_id")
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
    return _reveal(change, request, Action.UNIT_UNBLINDED, request.reason)


def _reveal(change: Change, request: Dispensing, action: Action, reason: str | None) -> Revealed:
    state, code = change.state, request.code and request.code.upper()
    if request.unit_id is not None:
        row = state.find(change.caller, request.unit_id)
    else:
        query = select(assignments.c.sequence).filter_by(trial_id=state.protocol.id, code=code)
        sequence = change.connection.scalar(query)
        if sequence is None or not change.caller.covers(state.sites[sequence - 1]):
            raise NotFound(f"code: no assignment has the code {shown(request.code)}")
        row = sequence - 1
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
