"""Recruitment and the audit trail. No page here is by arm."""

from fastapi import Response

from gbar.protocol import parse
from gbar.storage.chain import Action
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.overview import overview
from gbar.trials.record.trail import TrailFilter, chain_head, read_trail
from gbar.trials.results.progress import progress
from gbar.trials.results.summaries.recruitment import RECENT_DAYS, recruitment
from gbar.web import figures
from gbar.web.differences import differences
from gbar.web.rendering import plainly, words
from gbar.web.routing import Pages
from gbar.web.visit import Visit

pages = Pages()

_PAGE = 50


@pages.get("/recruitment", Permission.AUDIT)
def show_recruitment(visit: Visit) -> Response:
    protocol, found = visit.protocol, recruitment(visit.service, visit.caller)
    charts = [figures.recruitment(protocol, found)]
    if any(found.by_site):
        charts.append(figures.sites(protocol, found))
    return visit.page(
        "recruitment.html",
        overview=overview(visit.service, visit.caller),
        recruitment=found,
        progress=protocol.analysis.by_information and progress(visit.service, visit.caller),
        recent_days=RECENT_DAYS,
        charts=charts,
    )


@pages.get("/audit", Permission.AUDIT)
def show_trail(visit: Visit) -> Response:
    filters = visit.asked("unit_id", "action")
    wanted = {**filters, **visit.asked("after"), "newest_first": True, "limit": _PAGE}
    return visit.page(
        "audit.html",
        found=read_trail(visit.service, visit.caller, parse(TrailFilter, wanted)),
        head=chain_head(visit.service, visit.caller),
        filters=filters,
        differences=differences,
        actions={action.value: plainly(words(action.capitalize())) for action in Action},
    )
