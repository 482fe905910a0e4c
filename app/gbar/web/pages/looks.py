"""Taking a look, and the committee's report of one."""

import base64
import hashlib

from fastapi import Response
from markupsafe import Markup
from pydantic import Field

from gbar.errors import Conflict
from gbar.planning.words import SPENDING
from gbar.protocol import Value, parse
from gbar.trials.access.roles import Permission
from gbar.trials.results.looks import LookRequest, list_looks, stored_looks, take_look
from gbar.trials.results.progress import progress
from gbar.trials.results.summaries.committee import briefing
from gbar.web import figures
from gbar.web.boundaries import boundaries, coming
from gbar.web.methods import methods
from gbar.web.profiles import draw
from gbar.web.questions import estimand_name
from gbar.web.rendering import STYLESHEET
from gbar.web.routing import Pages
from gbar.web.visit import Visit

pages = Pages()

_STYLE_HASH = base64.b64encode(hashlib.sha256(STYLESHEET.encode()).digest()).decode()
_REPORT_POLICY = f"default-src 'none'; style-src 'sha256-{_STYLE_HASH}'; base-uri 'none'"


class LookForm(Value):
    number: int = Field(description="The look that the page offered, so that it is taken once")
    final: bool = False


class ReportQuery(Value):
    look: int
    closed: bool = True
    download: bool = False


@pages.get("/looks", Permission.ANALYSE)
def show_looks(visit: Visit, error: Conflict | None = None) -> Response:
    protocol, looks = visit.protocol, list_looks(visit.service, visit.caller).looks
    plan = protocol.analysis.schedule
    return visit.page(
        "looks.html",
        error=error,
        looks=looks,
        progress=plan and progress(visit.service, visit.caller),
        remaining=plan and coming(protocol, looks),
        spending=plan and SPENDING[plan.spending],
        chart=plan and (looks or protocol.is_one_pair) and boundaries(protocol, looks),
        methods=methods(protocol),
    )


@pages.post("/looks", Permission.ANALYSE)
def take(visit: Visit) -> Response:
    wanted = parse(LookForm, visit.sent("number", "final"))

    def is_taken() -> bool:
        with visit.service.database.reading() as connection:
            return len(stored_looks(connection, visit.protocol.id)) >= wanted.number

    try:
        if not is_taken():
            take_look(visit.service, visit.caller, LookRequest(final=wanted.final))
    except Conflict as error:
        if not is_taken():  # as it would be, after a double click
            return show_looks(visit, error)
    return visit.redirect("/looks", done="taken")


@pages.get("/report", Permission.ANALYSE)
def committee_report(visit: Visit) -> Response:
    wanted = parse(ReportQuery, visit.asked(*ReportQuery.model_fields))
    found = briefing(visit.service, visit.caller, wanted.look)
    protocol = found.protocol
    charts = {"recruitment": figures.recruitment(protocol, found.recruitment)}
    if any(found.recruitment.by_site):
        charts["sites"] = figures.sites(protocol, found.recruitment)
    if wanted.closed:
        charts["boundaries"] = boundaries(protocol, found.looks)
        if found.looks[-1].comparisons:
            charts["forest"] = figures.verdicts(protocol, found.looks[-1])
        charts["issued"] = figures.issued(protocol, found.issued)
    response = visit.page(
        "report.html",
        protocol=protocol,
        briefing=found,
        look=found.looks[-1],
        closed=wanted.closed,
        charts=charts,
        drawing=draw(protocol.outcome.kind, found.profiles, protocol.analysis.alpha),
        estimand=estimand_name(protocol, found.looks[-1].result),
        methods=methods(protocol),
        style=Markup(STYLESHEET),
        policy=_REPORT_POLICY,
    )
    response.headers["Content-Security-Policy"] = f"{_REPORT_POLICY}; frame-ancestors 'none'"
    name = f"{protocol.id}-look-{wanted.look}-{'closed' if wanted.closed else 'open'}.html"
    disposition = "attachment" if wanted.download else "inline"
    response.headers["Content-Disposition"] = f'{disposition}; filename="{name}"'
    return response
