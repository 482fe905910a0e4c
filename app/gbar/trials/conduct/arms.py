"""Opening and closing arms in a running trial. No unit that is enrolled already is touched."""

from gbar.errors import Conflict
from gbar.protocol import Reason
from gbar.protocol.platform import ArmChange
from gbar.storage.chain import Action
from gbar.storage.tables import protocols
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.service import Change


class ArmRequest(Scoped, ArmChange):
    reason: Reason


def change_arms(change: Change, request: ArmRequest) -> bool:
    """Whether anything changed. The next enrolment then starts a new period."""
    state = change.state
    change.caller.require(Permission.ADMINISTER)
    if not state.may_enroll_again:
        raise Conflict(f"The trial is {state.status}, so its arms can no longer change.")
    document = request.applied_to(state.protocol).model_dump(mode="json")
    if document == state.protocol.model_dump(mode="json"):
        return False
    detail = request.model_dump(include=set(ArmChange.model_fields), exclude_none=True)
    rows = {protocols: {"document": document}}
    change.append(Action.ARMS_CHANGED, rows, reason=request.reason, detail=detail)
    return True
