"""Amending a trial: a form, then what would change, and then the change with its reason."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fastapi import Response
from sqlalchemy import Table

from gbar.errors import GbarError, InvalidInput
from gbar.protocol import parse
from gbar.storage.chain import Action, Row
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.amendments import Amendment, amend
from gbar.trials.conduct.overview import overview
from gbar.trials.service import Change
from gbar.web.amending import changes_in, plan_form, ranges
from gbar.web.differences import differences
from gbar.web.methods import MODELS, SPENDING
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@dataclass
class _DryRun(Change):
    """Keeps the details of the audit entry that a use case makes, and writes nothing."""

    detail: Row | None = None

    def append(
        self, action: Action, rows: Mapping[Table, Row] | None = None, **entry: Any
    ) -> dict[Table, Row]:
        self.detail = entry["detail"]
        return {}


@pages.get("/amend", Permission.ADMINISTER)
def show_forms(visit: Visit, error: GbarError | None = None) -> Response:
    return visit.page(
        "amend.html",
        error,
        plan=plan_form(visit.protocol.model_dump(mode="json")),
        ranges=ranges(visit.protocol),
        models={name: text.removeprefix("a ") for name, text in MODELS.items()},
        spendings=SPENDING,
        amendments=overview(visit.service, visit.caller).plan_amendments,
    )


@pages.post("/amend", Permission.ADMINISTER)
def review_or_amend(visit: Visit) -> Response:
    """It amends only if the change is still the one that was reviewed."""
    if visit.sent("back"):
        return show_forms(visit)
    reviewed, error = visit.form.get("reviewed"), None
    try:
        with visit.service.write(visit.caller) as change:
            fields = {"changes": changes_in(visit.form, change.state.protocol), "reason": "review"}
            dry_run = _DryRun(change.caller, change.state, change.chain, change.at)
            amend(dry_run, parse(Amendment, fields))
            detail = dry_run.detail
            is_confirmed = reviewed == _fingerprint(detail) and bool(visit.sent("reason"))
            if is_confirmed:
                amend(change, parse(Amendment, fields | visit.sent("reason")))
    except MENDABLE as refusal:
        return show_forms(visit, refusal)
    if is_confirmed or (reviewed and detail is None):  # the second is a double click
        return visit.redirect("/amend", done="amended")
    if detail is None:
        return show_forms(visit, InvalidInput("The protocol says this already."))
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


def _fingerprint(detail: Row | None) -> str:
    return hashlib.sha256(json.dumps(detail).encode()).hexdigest()
