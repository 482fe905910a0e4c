"""A trial's life: creation, amendments, and the steps from open to locked."""

from typing import Any

from pydantic import Field

from gbar.design.draw import new_secret
from gbar.errors import Conflict, shown
from gbar.protocol import Protocol, Reason, Value, parse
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
_NEVER_AMENDED = ("id", "disclosure", "test", "seed")


class CreatedTrial(Value):
    id: str
    keys: dict[str, str] = Field(
        description="Shown only this once. Only an `open` trial gets its statistician's key here"
    )


class StatusChange(Scoped):
    reason: Reason | None = None


class Amendment(Scoped):
    changes: dict[str, Any] = Field(description="A JSON merge patch (RFC 7396) of the protocol")
    reason: Reason


def create_trial(service: Service, caller: Caller, protocol: Protocol) -> CreatedTrial:
    caller.require(Permission.ADMINISTER)
    with service.database.writing() as connection:
        if not start_chain(service.database, connection, protocol.id, new_secret(protocol.seed)):
            raise Conflict(f"id: a trial {shown(protocol.id)} exists already")
        chain, now = Chain(connection, protocol.id), service.now()
        # Every default is written out, so a later release's defaults cannot change this trial.
        document = {"document": protocol.model_dump(mode="json")}
        chain.append(now, caller.actor, Action.TRIAL_CREATED, {protocols: document})
        roles: list[Role] = ["enroller"]
        if protocol.disclosure == "open":
            roles.append("statistician")
        issued = {
            str(role): add_key(chain, now, caller.actor, KeyRequest(name=role, role=role)).key
            for role in roles
        }
    return CreatedTrial(id=protocol.id, keys=issued)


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


def amend(change: Change, request: Amendment) -> None:
    change.caller.require(Permission.ADMINISTER)
    change.require_unlocked()
    before = change.state.protocol
    old = before.model_dump(mode="json")
    new = parse(Protocol, _patched(old, request.changes)).model_dump(mode="json")
    changed = [name for name in new if new[name] != old[name]]
    for name in changed:
        if name in _NEVER_AMENDED:
            raise Conflict(f"changes.{name}: cannot be amended. Create another trial.")
        if len(change.state) and not _may_change_later(before, name, old[name], new[name]):
            raise Conflict(
                f"changes.{name}: the first enrolment froze this. An amendment can still add to "
                "the listed sites and their probabilities, change the title, and change "
                "planned_size if no looks are planned."
            )
    if changed:
        detail = {"old": {n: old[n] for n in changed}, "new": {n: new[n] for n in changed}}
        rows = {protocols: {"document": new}}
        change.append(Action.PROTOCOL_AMENDED, rows, reason=request.reason, detail=detail)


def _may_change_later(protocol: Protocol, name: str, old: Any, new: Any) -> bool:
    if name == "sites":
        return bool(old) and set(old) <= set(new)
    if name == "design":
        kept = {site: new["site_probabilities"].get(site) for site in old["site_probabilities"]}
        return bool(kept) and old == new | {"site_probabilities": kept}
    return name == "title" or (name == "planned_size" and protocol.analysis.looks is None)


def _patched(document: Any, patch: Any) -> Any:
    if not isinstance(patch, dict):
        return patch
    merged = dict(document) if isinstance(document, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = _patched(merged.get(name), value)
    return merged
