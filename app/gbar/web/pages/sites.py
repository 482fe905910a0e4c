"""Opening and closing sites, and setting their targets and caps."""

from fastapi import Response

from gbar.errors import GbarError
from gbar.protocol import parse
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.overview import overview
from gbar.trials.conduct.sites import SiteChange, change_site
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/sites", Permission.ADMINISTER)
def show_sites(visit: Visit, error: GbarError | None = None) -> Response:
    sites = [one for one in overview(visit.service, visit.caller).sites if one.site]
    named = visit.asked("site").get("site")
    chosen = next((one for one in sites if one.site == named), None)
    return visit.page("sites.html", error, sites=sites, chosen=chosen)


@pages.post("/sites", Permission.ADMINISTER)
def set_site(visit: Visit) -> Response:
    fields = {"target": None, "cap": None, **visit.sent("target", "cap", "open", "reason")}
    try:
        with visit.service.write(visit.caller) as change:
            change_site(change, parse(SiteChange, fields | visit.asked("site")))
    except MENDABLE as error:
        return show_sites(visit, error)
    return visit.redirect("/sites", done="saved")
