"""What every page goes through: the form's limits, the sign-in, the role, and errors as pages."""

import hmac
import secrets
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import TypeVar
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from gbar.api.bodies import read_body
from gbar.errors import Conflict, Forbidden, GbarError, InvalidInput, NotFound, Unauthenticated
from gbar.protocol import parse
from gbar.trials.access.roles import Permission, Scoped
from gbar.trials.access.sign_ins import signed_in_caller
from gbar.web.visit import (
    PREFIX,
    SIGN_IN_COOKIE,
    VISITOR_COOKIE,
    Trial,
    Visit,
    form_token,
    route_path,
)

Handler = TypeVar("Handler", bound=Callable[[Visit], Response])

MENDABLE = (InvalidInput, Conflict, NotFound)
"""Refusals that a form shows above what was typed, so that nothing has to be typed again."""

_MAX_FIELDS = 200
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Opener-Policy": "same-origin",
}


class Pages:
    def __init__(self) -> None:
        self.router = APIRouter(include_in_schema=False)

    def get(self, path: str, permission: Permission) -> Callable[[Handler], Handler]:
        return self.route(PREFIX + path, ["GET"], permission)

    def post(self, path: str, permission: Permission) -> Callable[[Handler], Handler]:
        return self.route(PREFIX + path, ["POST"], permission)

    def route(
        self, path: str, methods: Sequence[str], permission: Permission | None
    ) -> Callable[[Handler], Handler]:
        """Without a permission, the page needs no sign-in."""

        def register(handler: Handler) -> Handler:
            async def endpoint(request: Request) -> Response:
                visit = Visit(request, {})
                try:
                    if request.method == "POST":
                        visit.form = _parse_form(await read_body(request))
                    response = await run_in_threadpool(_answer, visit, permission, handler)
                except Unauthenticated as error:
                    response = sign_in_page(visit, error)
                except GbarError as error:
                    heading = HTTPStatus(error.status).phrase
                    response = visit.page("error.html", error, heading=heading)
                for name, value in _HEADERS.items():
                    response.headers.setdefault(name, value)
                return response

            self.router.add_api_route(path, endpoint, methods=list(methods), name=handler.__name__)
            return handler

        return register


def refusal_page(request: Request, status: int, detail: str) -> Response | None:
    """For what the server refuses before or around a page. None if no page was asked for."""
    path = route_path(request.scope)
    if not (path == "/" or path.startswith(PREFIX)):
        return None
    error = GbarError(detail)
    error.status = status
    page = Visit(request, {}).page("error.html", error, heading=HTTPStatus(status).phrase)
    page.headers.update(_HEADERS)
    return page


def identify(visit: Visit) -> None:
    """Find who is signed in, and the trial that they are looking at."""
    if not (cookie := visit.cookie(SIGN_IN_COOKIE)):
        raise Unauthenticated("Sign in to see this page.")
    visit.signed_in = signed_in_caller(visit.service, cookie)
    caller = visit.signed_in.on(parse(Scoped, visit.asked("trial")).trial)
    if caller.trial is not None:
        with visit.service.read(caller, Permission.VIEW) as state:
            visit.signed_in, visit.viewed = caller, Trial(state.protocol, state.status)


def require_own_form(visit: Visit, cookie_name: str) -> None:
    cookie = visit.cookie(cookie_name)
    sent = visit.form.get("token", "").encode()
    source = visit.request.headers.get("sec-fetch-site", "same-origin")
    if not (
        cookie
        and source in ("same-origin", "none")
        and hmac.compare_digest(sent, form_token(cookie).encode())
    ):
        raise Forbidden(
            "Nothing was changed: this form came from another site, or from an earlier sign-in. "
            "Allow cookies, load the page again, and send it from there."
        )


def sign_in_page(visit: Visit, error: GbarError | None = None) -> Response:
    request, visit.signed_in, visit.viewed = visit.request, None, None
    cookie = visit.cookie(VISITOR_COOKIE) or secrets.token_urlsafe(32)
    then, path = visit.form.get("then", ""), route_path(request.scope)
    if request.method == "GET" and path not in ("/", f"{PREFIX}/link"):
        then = f"{path}?{request.url.query}".removesuffix("?")
    response = visit.page("sign_in.html", error, token=form_token(cookie), then=then)
    visit.set_cookie(response, VISITOR_COOKIE, cookie)
    return response


def _answer(
    visit: Visit, permission: Permission | None, handler: Callable[[Visit], Response]
) -> Response:
    if permission is not None:
        identify(visit)
        if visit.request.method == "POST":
            require_own_form(visit, SIGN_IN_COOKIE)
        visit.caller.require(permission)
    return handler(visit)


def _parse_form(body: bytes) -> dict[str, str]:
    try:
        fields = parse_qsl(body.decode(), True, errors="strict", max_num_fields=_MAX_FIELDS)
    except ValueError:
        raise GbarError(f"A form must be UTF-8 text with at most {_MAX_FIELDS} fields.") from None
    return dict(fields)
