"""To the OpenID provider and back: to sign in, or to confirm who one is."""

import secrets
from urllib.parse import parse_qsl, urlencode

from fastapi import Response
from fastapi.responses import RedirectResponse

from gbar.accounts import signing_in
from gbar.errors import Forbidden, NotFound, Unauthenticated
from gbar.web.routing import Pages, admit, identify
from gbar.web.visit import PREFIX, Visit

pages = Pages()
_COOKIE = "gbar_provider"


@pages.route(f"{PREFIX}/provider", ["GET"], None)
def leave(visit: Visit) -> Response:
    _require_provider(visit)
    from gbar.accounts import provider  # Authlib is slow to load, and many services never need it

    journey = visit.asked("then", "confirm") | {"seed": secrets.token_urlsafe(32)}
    address = provider.departure(visit.settings, journey["seed"], "confirm" in journey)
    response = RedirectResponse(address, 303)
    visit.set_cookie(response, _COOKIE, urlencode(journey))
    return response


@pages.route(f"{PREFIX}/provider/return", ["GET"], None)
def come_back(visit: Visit) -> Response:
    _require_provider(visit)
    from gbar.accounts import provider

    journey = dict(parse_qsl(visit.cookie(_COOKIE)))
    seed, query = journey.get("seed", ""), visit.request.query_params
    response: Response = visit.return_to(journey.get("then", ""))
    response.delete_cookie(_COOKIE, visit.root or "/")
    if "confirm" not in journey:
        vouched = provider.arrival(visit.settings, seed, query, afresh=False)
        return admit(visit, signing_in.through_provider(visit.service, vouched), response)
    identify(visit)
    try:
        vouched = provider.arrival(visit.settings, seed, query, afresh=True)
    except Unauthenticated as error:  # the person is still signed in
        raise Forbidden(str(error)) from None
    signing_in.confirm_through_provider(visit.service, visit.person, vouched)
    return response


def _require_provider(visit: Visit) -> None:
    if not visit.settings.oidc_issuer:
        raise NotFound("This service has no OpenID provider.")
