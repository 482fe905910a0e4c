"""Where a one-time link leads, and asking for one. None of it needs a sign-in."""

import segno
from fastapi import Response
from fastapi.responses import RedirectResponse
from markupsafe import Markup

from gbar.accounts import credentials, first_admin, links, setting_up
from gbar.accounts.records import Identity
from gbar.errors import GbarError, InvalidInput, TooManyRequests
from gbar.protocol import parse
from gbar.web.routing import Pages, admit, open_page, require_own_form
from gbar.web.visit import PREFIX, VISITOR_COOKIE, Visit

pages = Pages()


@pages.route(f"{PREFIX}/welcome", ["GET"], None)
def show_link(visit: Visit, error: GbarError | None = None) -> Response:
    token, link = _followed(visit)
    shared = {"account": link.account, "action": visit.url("/welcome", link=token)}
    if link.account is None:
        return open_page(visit, "first_admin.html", error, **shared)
    if link.purpose == "reset":
        return open_page(visit, "reset.html", error, **shared)
    # After a slip the secret stays, since the app may have it already.
    secret = visit.form.get("secret", "")
    secret = secret if credentials.is_code_secret(secret) else credentials.new_code_secret()
    address = credentials.app_address(secret, link.account.email)
    picture = Markup(segno.make(address).svg_inline(omitsize=True, light="#fff"))
    return open_page(
        visit, "welcome.html", error, secret=secret, address=address, picture=picture, **shared
    )


@pages.route(f"{PREFIX}/welcome", ["POST"], None)
def use_link(visit: Visit) -> Response:
    require_own_form(visit, VISITOR_COOKIE)
    (token, link), service = _followed(visit), visit.service
    secret, code = visit.form.get("secret", ""), visit.form.get("code", "")
    try:
        if link.purpose == "first":
            identity = parse(Identity, visit.sent("email", "name"))
            path = first_admin.name_first_admin(service, token, identity)
            return RedirectResponse(visit.root + path, 303)
        if link.purpose == "reset":
            signed_in = setting_up.reset_password(service, token, new_password(visit), code)
            return admit(visit, signed_in, visit.redirect(""))
        done = setting_up.set_up(service, token, new_password(visit), secret, code)
    except (InvalidInput, TooManyRequests) as error:
        return show_link(visit, error)
    return admit(visit, done.token, visit.page("recovery.html", codes=done.recovery_codes))


def new_password(visit: Visit) -> str:
    if (password := visit.form.get("password", "")) != visit.form.get("again"):
        raise InvalidInput("The two passwords differ.")
    return password


def _followed(visit: Visit) -> tuple[str, links.Link]:
    token = visit.request.query_params.get("link", "")
    with visit.service.database.reading() as connection:
        return token, links.follow(connection, token, visit.service.now())


@pages.route(f"{PREFIX}/forgotten", ["GET"], None)
def show_forgotten(visit: Visit) -> Response:
    return open_page(visit, "forgotten.html")


@pages.route(f"{PREFIX}/forgotten", ["POST"], None)
def ask_for_reset(visit: Visit) -> Response:
    require_own_form(visit, VISITOR_COOKIE)
    if visit.can_mail:
        setting_up.ask_for_reset(visit.service, visit.form.get("email", ""), visit.client)
    return visit.redirect("/forgotten", done="asked")
