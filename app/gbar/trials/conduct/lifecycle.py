"""A trial's life: creation, and the steps from open to locked."""

from pydantic import Field

from gbar.design.chance import new_secret
from gbar.errors import Conflict, shown
from gbar.method import METHOD
from gbar.protocol import Protocol, Reason, Value, advice
from gbar.storage.chain import Action, Chain, start_chain
from gbar.storage.tables import protocols, statuses
from gbar.trials.access.keys import KeyRequest, add_key
from gbar.trials.access.roles import Caller, Permission, Role, Scoped
from gbar.trials.service import Change, Service
from gbar.trials.state import Status

_COMES_FROM: dict[Status, tuple[Status, ...]] = {
    "open": ("paused",),
    "paused": ("open",),
    "closed": ("open", "paused"),
    "locked": ("closed",),
}


class CreatedTrial(Value):
    id: str
    keys: dict[str, str] = Field(
        description="Shown only this once. Only an `open` trial gets its statistician's key here"
    )
    warnings: list[str] = Field([], description="What the protocol allows, but is likely unwise")


class StatusChange(Scoped):
    reason: Reason | None = None


def create_trial(service: Service, caller: Caller, protocol: Protocol) -> CreatedTrial:
    caller.require(Permission.ADMINISTER)
    with service.database.writing() as connection:
        if not start_chain(service.database, connection, protocol.id, new_secret(protocol.seed)):
            raise Conflict(f"id: a trial {shown(protocol.id)} exists already")
        chain, now = Chain(connection, protocol.id), service.now()
        # Every default is written out, so a later release's defaults cannot change this trial.
        document = {"document": protocol.model_dump(mode="json")}
        detail = {"method": METHOD}
        chain.append(now, caller.actor, Action.TRIAL_CREATED, {protocols: document}, detail=detail)
        roles: list[Role] = ["enroller"]
        if protocol.disclosure == "open":
            roles.append("statistician")
        issued = {
            str(role): add_key(chain, now, caller.actor, KeyRequest(name=role, role=role)).key
            for role in roles
        }
    return CreatedTrial(id=protocol.id, keys=issued, warnings=advice.warnings(protocol))


def set_status(change: Change, status: Status, reason: str | None) -> None:
    change.caller.require(Permission.ADMINISTER)
    current = change.state.status
    if status == current:
        return
    if current not in _COMES_FROM[status]:
        needed = " or ".join(_COMES_FROM[status])
        raise Conflict(f"The trial is {current}. It can become {status} only when it is {needed}.")
    rows, detail = {statuses: {"status": status}}, {"old": current, "new": status}
    change.append(Action.STATUS_CHANGED, rows, reason=reason, detail=detail)
