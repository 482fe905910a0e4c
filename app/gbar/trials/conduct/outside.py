"""Recording an assignment that was made outside the record, so that the patient keeps that arm.

It has happened already, so no checklist, cap or closed site can refuse it.
"""

from typing import Annotated, Any

from pydantic import Field

from gbar.arrays import NOT_REACHED
from gbar.errors import Conflict, InvalidInput, shown
from gbar.protocol import Label, Reason, Value
from gbar.protocol.values import BlankIsNone, choose
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.conduct import enrolment
from gbar.trials.conduct.assignments import Given, Source
from gbar.trials.conduct.enrolment import Advance, Distinct
from gbar.trials.conduct.twins import check_new_id
from gbar.trials.kits.stock import Kit
from gbar.trials.moments import past_moment
from gbar.trials.service import Change, Service
from gbar.trials.state import TrialState

_Optional = Annotated[Label | None, BlankIsNone]


class OutsideAssignment(Scoped):
    unit_id: Label
    source: Source = Field(description="Lost with a database, or made from an emergency envelope")
    enrolled_at: Label = Field(description="When it was made: a date or a time, in UTC by default")
    arm: _Optional = Field(None, description="Needed, unless the kit tells it")
    kit: _Optional = Field(None, description="Needed in a trial with kits")
    code: _Optional = Field(None, description="The blinded code that the site was given, if any")
    site: _Optional = None
    covariates: dict[str, Any] = {}
    stage: int = Field(1, description="2 or more for an enrolled unit's later stage")
    distinct: Distinct = False
    reason: Reason


class RecordedAssignment(Value):
    unit_id: str
    sequence: int
    changed: bool = Field(description="False if the unit was on record with this arm already")


def note_the_read(service: Service, caller: Caller) -> None:
    """Whether an arm agrees with the record tells the arm, even where nothing is written."""
    caller.require(Permission.RECORD_OUTSIDE)
    service.audit_read(caller, "outside assignments")


def record_outside(change: Change, request: OutsideAssignment) -> RecordedAssignment:
    caller, state, protocol = change.caller, change.state, change.state.protocol
    caller.require(Permission.RECORD_OUTSIDE)
    arms, stage = protocol.stage(request.stage).arms, request.stage - 1
    kit = _kit(state, caller, request)
    if request.arm is None and kit is None:
        raise InvalidInput("arm: is required")
    arm = arms.index(choose("arm", request.arm or (kit and kit.arm), arms))
    if kit and kit.arm != arms[arm]:
        raise InvalidInput(f"arm: got {shown(request.arm)}, and the kit list has another")

    if stage or request.unit_id in state.rows:
        row = state.find(caller, request.unit_id)
        if (on_record := state.engine.cohort.arms[row, stage]) != NOT_REACHED:
            if on_record != arm or (kit and kit.kit not in state.stock.given(row)):
                raise Conflict(
                    f"unit_id: {shown(request.unit_id)} is on record with another arm or kit, and "
                    "no assignment ever changes. If it was randomized twice, flag it as "
                    "randomized in error."
                )
            return RecordedAssignment(unit_id=state.unit_ids[row], sequence=row + 1, changed=False)

    change.require_unlocked()
    if kit and state.stock.holder(kit.kit) is not None:
        raise Conflict(f"kit: {shown(kit.kit)} is on record as another unit's")
    at = past_moment("enrolled_at", request.enrolled_at, change.at)
    code = request.code and request.code.upper()
    given = Given(arm, request.source, at, code, kit and kit.kit, request.reason)
    if stage:
        later = Advance(unit_id=request.unit_id, stage=stage + 1, covariates=request.covariates)
        made = enrolment.next_stage(change, later, given)[0]
    else:
        site = enrolment.checked_site(caller, state, request.site)
        _require_possible(state, site, arm)
        covariates = protocol.stages[0].check(request.covariates)
        warnings = check_new_id(state, caller, request.unit_id, request.distinct)
        unit = {"unit_id": request.unit_id, "site": site, "covariates": covariates, "at": at}
        made = enrolment.admit(change, unit, warnings, request.distinct, given)
    return RecordedAssignment(unit_id=made.unit_id, sequence=made.sequence, changed=True)


def _kit(state: TrialState, caller: Caller, request: OutsideAssignment) -> Kit | None:
    if not state.protocol.kits:
        if request.kit is not None:
            raise InvalidInput("kit: the trial has no kits")
        return None
    if request.kit is None:
        raise InvalidInput("kit: is required, or it could be given to someone else")
    if (kit := state.stock.get(request.kit)) is None or not caller.covers(kit.site):
        raise InvalidInput(f"kit: there is no kit {shown(request.kit)}. Import its list first")
    return kit


def _require_possible(state: TrialState, site: str | None, arm: int) -> None:
    """An arm that the design gives no chance would have an infinite weight."""
    protocol = state.protocol
    by_site = protocol.design.site_probabilities
    if arm not in protocol.open_arms or by_site.get(site or "") == 1 - arm:
        raise Conflict(
            f"arm: {shown(protocol.arms[arm])} is closed, or is never given at this site. Open it "
            "while you record its units."
        )
