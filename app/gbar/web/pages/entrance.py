"""Signing in and out, and what needs no sign-in."""

from contextlib import suppress

from fastapi import Response
from fastapi.responses import RedirectResponse

from gbar.errors import NotFound, Unauthenticated
from gbar.trials.access import sign_ins
from gbar.trials.access.roles import Permission
from gbar.web.navigation import tabs
from gbar.web.rendering import ICON, STYLESHEET
from gbar.web.routing import Pages, identify, require_own_form, sign_in_page
from gbar.web.visit import PREFIX, SIGN_IN_COOKIE, VISITOR_COOKIE, Visit

pages = Pages()
_KEEP = {"Cache-Control": "max-age=86400"}


@pages.route("/", ["GET", "HEAD"], None)
def front_door(visit: Visit) -> Response:
    with suppress(Unauthenticated):
        identify(visit)
        return home(visit)
    return sign_in_page(visit)


@pages.route("/", ["POST"], None)
def sign_in(visit: Visit) -> Response:
    require_own_form(visit, VISITOR_COOKIE)
    token = sign_ins.sign_in(visit.service, visit.form.get("key", "").strip())
    then = visit.form.get("then", "")
    return _admit(visit, token, then if then.startswith(f"{PREFIX}/") else PREFIX)


@pages.route(f"{PREFIX}/link", ["GET"], None)
def follow_link(visit: Visit) -> Response:
    token = sign_ins.redeem_link(visit.service, visit.request.query_params.get("token", ""))
    return _admit(visit, token, PREFIX)


def _admit(visit: Visit, token: str, destination: str) -> Response:
    if earlier := visit.cookie(SIGN_IN_COOKIE):
        sign_ins.sign_out(visit.service, earlier)
    response = RedirectResponse(visit.root + destination, 303)
    visit.set_cookie(response, SIGN_IN_COOKIE, token)
    return response


@pages.post("/sign-out", Permission.VIEW)
def sign_out(visit: Visit) -> Response:
    sign_ins.sign_out(visit.service, visit.cookie(SIGN_IN_COOKIE))
    response = RedirectResponse(f"{visit.root}/", 303)
    response.delete_cookie(SIGN_IN_COOKIE, visit.root or "/")
    return response


@pages.get("", Permission.VIEW)
@pages.get("/", Permission.VIEW)
def home(visit: Visit) -> Response:
    return visit.redirect(next(iter(tabs(visit.caller))))


@pages.route(f"{PREFIX}/style.css", ["GET"], None)
def stylesheet(_visit: Visit) -> Response:
    return Response(STYLESHEET, headers=_KEEP, media_type="text/css")


@pages.route(f"{PREFIX}/icon.svg", ["GET"], None)
def icon(_visit: Visit) -> Response:
    return Response(ICON, headers=_KEEP, media_type="image/svg+xml")


@pages.route(PREFIX + "/{_rest:path}", ["GET", "POST"], Permission.VIEW)
def unknown_page(_visit: Visit) -> Response:
    raise NotFound("There is no page at this address.")
