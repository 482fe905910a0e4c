"""A trial's protocol, and amending it: what would change, and then the change with its reason."""

import hashlib
import json

from fastapi import Response

from gbar.errors import GbarError, InvalidInput, about
from gbar.protocol import Protocol, parse
from gbar.protocol.files import parse_json
from gbar.storage.chain import Row
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.amendments import Amendment, amend
from gbar.trials.conduct.overview import overview
from gbar.trials.dry_run import would_write
from gbar.web.builder.steps import STEPS
from gbar.web.differences import differences
from gbar.web.methods import methods
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/amend", Permission.ADMINISTER)
def show_protocol(visit: Visit, error: GbarError | None = None) -> Response:
    if visit.asked("download"):
        return protocol_file(visit.protocol)
    amendments = overview(visit.service, visit.caller).plan_amendments
    context = {"amendments": amendments, "steps": list(STEPS), "methods": methods(visit.protocol)}
    return visit.page("amend.html", error, **context)


def protocol_file(protocol: Protocol) -> Response:
    text = protocol.model_dump_json(indent=2, exclude_defaults=True, exclude={"seed"}) + "\n"
    return Visit.download(f"{protocol.id}.json", text, "application/json")


@pages.post("/amend", Permission.ADMINISTER, is_large=True)
def review_or_amend(visit: Visit) -> Response:
    """It amends only if the change is still the one that was reviewed."""
    if visit.sent("back"):
        return show_protocol(visit)
    reviewed, error = visit.form.get("reviewed"), None
    try:
        with about("changes"):
            changes = parse_json(visit.form.get("changes", "").encode())
        with visit.service.write(visit.caller) as change:
            fields = {"changes": changes, "reason": "review"}
            entry = would_write(change, amend, parse(Amendment, fields))
            detail = entry and entry["detail"]
            is_confirmed = reviewed == _fingerprint(detail) and bool(visit.sent("reason"))
            if is_confirmed:
                amend(change, parse(Amendment, fields | visit.sent("reason")))
    except MENDABLE as refusal:
        return _refused(visit, refusal)
    if is_confirmed or (reviewed and detail is None):  # the second is a double click
        return visit.redirect("/amend", done="amended")
    if detail is None:
        return _refused(visit, InvalidInput("The protocol says this already."))
    if reviewed == _fingerprint(detail):
        error = InvalidInput("Nothing was changed. Give a reason.")
    elif reviewed:
        error = InvalidInput("Nothing was changed. The trial has moved on, so check this again.")
    return visit.page(
        "amend_review.html",
        error,
        changes=list(differences(detail["old"], detail["new"])),
        after_unblinding=detail.get("after_unblinding"),
        carried={**visit.form, "reviewed": _fingerprint(detail)},
    )


def _refused(visit: Visit, error: GbarError) -> Response:
    """The builder's draft must not be lost to a refusal."""
    if "draft" in visit.form:
        return visit.page("amend_review.html", error, changes=[], carried=visit.form)
    return show_protocol(visit, error)


def _fingerprint(detail: Row | None) -> str:
    return hashlib.sha256(json.dumps(detail).encode()).hexdigest()
