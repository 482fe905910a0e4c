"""Trials, their status and their keys."""

from contextlib import nullcontext
from typing import get_args

from fastapi import Response

from gbar.errors import Conflict, GbarError, InvalidInput, about, shown
from gbar.protocol import Protocol, parse
from gbar.protocol.files import parse_json
from gbar.protocol.values import choose
from gbar.trials.access import keys
from gbar.trials.access.authentication import Key
from gbar.trials.access.roles import TRIAL_ROLES, Permission
from gbar.trials.conduct import lifecycle
from gbar.trials.conduct.overview import list_trials
from gbar.trials.state import Status
from gbar.web.confirming import confirmed
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()

_STATUSES: dict[str, Status] = {status: status for status in get_args(Status)}


@pages.get("/trials", Permission.ADMINISTER)
def show_trials(visit: Visit, error: GbarError | None = None) -> Response:
    trials = list_trials(visit.service, visit.caller).trials
    return visit.page("trials.html", trials=trials, error=error)


@pages.post("/trials", Permission.ADMINISTER)
def create_trial(visit: Visit) -> Response:
    try:
        with about("protocol"):
            document = parse_json(visit.form.get("protocol", "").encode())
        created = lifecycle.create_trial(visit.service, visit.caller, parse(Protocol, document))
    except MENDABLE as error:
        return show_trials(visit, error)
    return visit.page("issued.html", keys=created.keys, trial_id=created.id)


@pages.get("/status", Permission.ADMINISTER)
def show_status(visit: Visit, error: GbarError | None = None) -> Response:
    return visit.page("status.html", error=error)


@pages.post("/status", Permission.ADMINISTER)
def set_status(visit: Visit) -> Response:
    status = _STATUSES[choose("status", visit.form.get("status"), list(_STATUSES))]
    try:
        reason = parse(lifecycle.StatusChange, visit.sent("reason")).reason
        if status in ("closed", "locked") and not visit.sent("sure"):
            raise InvalidInput("This cannot be undone, so tick the box to confirm it.")
        step = confirmed(visit) if status == "locked" else nullcontext()
        with step, visit.service.write(visit.caller) as change:
            lifecycle.set_status(change, status, reason)
    except MENDABLE as error:
        return show_status(visit, error)
    return visit.redirect("/status", done="saved")


@pages.get("/keys", Permission.ADMINISTER)
def show_keys(visit: Visit, error: GbarError | None = None) -> Response:
    found = _keys(visit)
    revocable = {k.id: f"{k.name} ({k.role}, {k.id})" for k in found if k.status == "active"}
    return visit.page("keys.html", error, keys=found, revocable=revocable, roles=TRIAL_ROLES)


@pages.post("/keys", Permission.ADMINISTER)
def issue_key(visit: Visit) -> Response:
    try:
        wanted = parse(keys.KeyRequest, role_fields(visit))
        active = [(key.name, key.role) for key in _keys(visit) if key.status == "active"]
        if (wanted.name, wanted.role) in active:  # so that a reload issues no second key
            raise Conflict(
                f"name: {shown(wanted.name)} has an active {wanted.role} key already. "
                "Revoke it first, or use another name."
            )
        issued = keys.issue_key(visit.service, visit.caller, wanted)
    except MENDABLE as error:
        return show_keys(visit, error)
    holder = f"{issued.name} ({issued.role})"
    return visit.page("issued.html", keys={holder: issued.key}, trial_id=issued.trial)


@pages.post("/keys/revoke", Permission.ADMINISTER)
def revoke_key(visit: Visit) -> Response:
    try:
        request = parse(keys.Revocation, visit.sent("reason"))
        keys.end_key(visit.service, visit.caller, visit.form.get("key_id", ""), request)
    except MENDABLE as error:
        return show_keys(visit, error)
    return visit.redirect("/keys", done="revoked")


def role_fields(visit: Visit) -> dict[str, str]:
    """What a key and an invitation both ask."""
    fields = visit.sent("name", "role", "site")
    if last_day := visit.form.get("last_day"):
        fields["expires_at"] = f"{last_day}T23:59:59Z"
    return fields


def _keys(visit: Visit) -> list[Key]:
    """The trial's keys or, away from any trial, the admin keys."""
    found = keys.list_keys(visit.service, visit.caller).keys
    return [key for key in found if key.trial == visit.caller.trial and not key.account]
