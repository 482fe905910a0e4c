"""A trial's REDCap connection: its health for staff, and its setting up for an admin."""

import secrets
from urllib.parse import urlencode

from fastapi import Response

from gbar.edc.redcap import setup
from gbar.edc.redcap.check import CheckReport
from gbar.edc.redcap.health import connection_health, request_reconciliation
from gbar.edc.redcap.mapping import GROUP
from gbar.errors import GbarError, InvalidInput
from gbar.protocol import Label, Value, parse
from gbar.storage.vault import Vault, WrongKey
from gbar.trials.access.roles import Permission
from gbar.web import mapping
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import SIGN_IN_COOKIE, Visit

pages = Pages()


class AttentionQuery(Value):
    after: Label | None = None


@pages.get("/connection", Permission.VIEW)
def show_connection(visit: Visit, error: GbarError | None = None) -> Response:
    after = parse(AttentionQuery, visit.asked("after")).after
    health = connection_health(visit.service, visit.caller, after)
    return visit.page("connection.html", error, health=health)


@pages.post("/connection", Permission.VIEW)
def reconcile(visit: Visit) -> Response:
    request_reconciliation(visit.service, visit.caller)
    return visit.redirect("/connection", done="reconciling")


@pages.post("/connection/end", Permission.ADMINISTER)
def disconnect(visit: Visit) -> Response:
    setup.disconnect(visit.service, visit.caller, parse(setup.Disconnection, visit.sent("reason")))
    return visit.redirect("/connection", done="disconnected")


@pages.post("/connection/fields", Permission.ADMINISTER, is_large=True)
def map_fields(visit: Visit) -> Response:
    """Reads the project, then checks a mapping, then connects. A check comes before each change."""
    service, caller, protocol, form = visit.service, visit.caller, visit.protocol, visit.form
    # Between the steps the token is in the page, where only this sign-in can open it.
    vault = Vault.of_random(visit.cookie(SIGN_IN_COOKIE))
    try:
        sealed = visit.sent("sealed").get("sealed")
        token = vault.open_text(sealed) if sealed else visit.sent("api_token").get("api_token")
        access = {**visit.sent("url"), "token": token}
        project, present = setup.read_project(service, caller, parse(setup.Candidate, access))
    except WrongKey:
        return show_connection(visit, InvalidInput("Give the token again."))
    except MENDABLE as error:
        return show_connection(visit, error)
    columns = {
        name: f"{name} ({field.form})" for name, field in project.dictionary.by_column.items()
    }
    report: CheckReport | None = None
    refusal: GbarError | None = None
    try:
        if "act" in form:
            fields = access | {"mapping": mapping.from_form(protocol, form, present)}
            if form["act"] == "connect":
                return _connect(visit, fields, is_new=not present or "new_trigger" in form)
            report = setup.check_connection(service, caller, parse(setup.Candidate, fields))
    except MENDABLE as error:
        refusal = error
    return visit.page(
        "mapping.html",
        refusal,
        project=project,
        rows=list(mapping.rows(protocol)),
        columns={**columns, GROUP: "The record's data access group"},
        typed=form if "act" in form else mapping.as_form(protocol, present, columns),
        sealed=vault.seal_text(token) if token else "",
        is_connected=bool(present),
        report=report,
    )


def _connect(visit: Visit, fields: mapping.Document, is_new: bool) -> Response:
    secret = secrets.token_urlsafe(32) if is_new else None
    request = parse(setup.Setup, fields | visit.sent("reason") | {"trigger_secret": secret})
    setup.connect(visit.service, visit.caller, request)
    if secret is None:
        return visit.redirect("/connection", done="connected")
    query = urlencode({"trial": visit.protocol.id, "secret": secret})
    return visit.page("trigger.html", address=f"{visit.settings.public_url}/redcap/trigger?{query}")
