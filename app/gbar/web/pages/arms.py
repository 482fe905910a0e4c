"""Opening and closing the arms of a running trial."""

from fastapi import Response

from gbar.errors import GbarError
from gbar.protocol import parse
from gbar.trials.access.roles import Permission
from gbar.trials.conduct.arms import ArmRequest, change_arms
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


@pages.get("/arms", Permission.ADMINISTER)
def show_arms(visit: Visit, error: GbarError | None = None) -> Response:
    return visit.page("arms.html", error)


@pages.post("/arms", Permission.ADMINISTER)
def open_or_close(visit: Visit) -> Response:
    try:
        request = parse(ArmRequest, visit.sent("open", "close", "ratio", "reason"))
        with visit.service.write(visit.caller) as change:
            change_arms(change, request)
    except MENDABLE as error:
        return show_arms(visit, error)
    return visit.redirect("/arms", done="closed" if request.close else "opened")
