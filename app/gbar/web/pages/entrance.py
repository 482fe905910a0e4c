"""Signing in and out, and what needs no sign-in."""

from contextlib import suppress

from fastapi import Response
from fastapi.responses import RedirectResponse

from gbar.accounts.signing_in import with_password
from gbar.errors import NotFound, TooManyRequests, Unauthenticated
from gbar.trials.access import sign_ins
from gbar.trials.access.roles import Permission
from gbar.web.navigation import tabs
from gbar.web.rendering import ICON, STYLESHEET
from gbar.web.routing import Pages, admit, identify, require_own_form, sign_in_page
from gbar.web.visit import PREFIX, SIGN_IN_COOKIE, VISITOR_COOKIE, Visit

pages = Pages()
_KEEP = {"Cache-Control": "max-age=86400"}


@pages.route("/", ["GET", "HEAD"], None)
def front_door(visit: Visit) -> Response:
    with suppress(Unauthenticated):
        identify(visit)
        return home(visit) if visit.signed_in else visit.redirect("")
    return sign_in_page(visit)


@pages.route("/", ["POST"], None)
def sign_in(visit: Visit) -> Response:
    require_own_form(visit, VISITOR_COOKIE)
    if "email" not in visit.form:
        token = sign_ins.sign_in(visit.service, visit.form.get("key", "").strip())
    else:
        email, password, code = (visit.form.get(name, "") for name in ("email", "password", "code"))
        try:
            token = with_password(visit.service, email, password, code, visit.client)
        except TooManyRequests as error:
            return sign_in_page(visit, error)
    return admit(visit, token, visit.return_to(visit.form.get("then", "")))


@pages.route(f"{PREFIX}/link", ["GET"], None)
def follow_link(visit: Visit) -> Response:
    token = sign_ins.redeem_link(visit.service, visit.request.query_params.get("token", ""))
    return admit(visit, token, visit.redirect("", **visit.asked("as")))


@pages.personal("/sign-out", "POST")
def sign_out(visit: Visit) -> Response:
    sign_ins.sign_out(visit.service, visit.cookie(SIGN_IN_COOKIE))
    response = RedirectResponse(f"{visit.root}/", 303)
    response.delete_cookie(SIGN_IN_COOKIE, visit.root or "/")
    return response


@pages.get("", Permission.VIEW)
@pages.get("/", Permission.VIEW)
def home(visit: Visit) -> Response:
    return visit.redirect(next(iter(tabs(visit.caller, visit.viewed_protocol))))


@pages.route(f"{PREFIX}/style.css", ["GET"], None)
def stylesheet(_visit: Visit) -> Response:
    return Response(STYLESHEET, headers=_KEEP, media_type="text/css")


@pages.route(f"{PREFIX}/icon.svg", ["GET"], None)
def icon(_visit: Visit) -> Response:
    return Response(ICON, headers=_KEEP, media_type="image/svg+xml")


@pages.route(PREFIX + "/{_rest:path}", ["GET", "POST"], Permission.VIEW)
def unknown_page(_visit: Visit) -> Response:
    raise NotFound("There is no page at this address.")
