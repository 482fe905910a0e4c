"""What every page goes through: the form's limits, the sign-in, the role, and errors as pages."""

import hmac
import secrets
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any, Literal, TypeVar

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from gbar.accounts.attempts import LOCK_OUT
from gbar.accounts.signing_in import person_of
from gbar.errors import Conflict, Forbidden, GbarError, InvalidInput, NotFound, Unauthenticated
from gbar.protocol import parse
from gbar.trials.access import sign_ins
from gbar.trials.access.authentication import caller_by_id
from gbar.trials.access.roles import ACCOUNT_PREFIX, Permission, Scoped
from gbar.web.acting import role_for
from gbar.web.bodies import read_form
from gbar.web.visit import (
    PREFIX,
    ROLE_COOKIE,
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

_Need = Permission | Literal["signed in"] | None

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

    def post(
        self, path: str, permission: Permission, is_large: bool = False
    ) -> Callable[[Handler], Handler]:
        """A large form may hold a file, and is read only from someone who is signed in."""
        return self.route(PREFIX + path, ["POST"], permission, is_large)

    def personal(self, path: str, method: str) -> Callable[[Handler], Handler]:
        """For whoever is signed in, in any role or none."""
        return self.route(PREFIX + path, [method], "signed in")

    def route(
        self, path: str, methods: Sequence[str], permission: _Need, is_large: bool = False
    ) -> Callable[[Handler], Handler]:
        """Without a permission, the page needs no sign-in."""

        def register(handler: Handler) -> Handler:
            async def endpoint(request: Request) -> Response:
                visit = Visit(request, {})
                try:
                    if is_large:
                        await run_in_threadpool(identify, visit)
                    if request.method == "POST":
                        visit.form, visit.upload = await read_form(request, is_large)
                    response = await run_in_threadpool(_answer, visit, permission, handler)
                except Unauthenticated as error:
                    response = sign_in_page(visit, error)
                except GbarError as error:
                    heading = HTTPStatus(error.status).phrase
                    response = visit.page("error.html", error, heading=heading)
                for name, value in _HEADERS.items():
                    response.headers.setdefault(name, value)
                if response.status_code == 429:
                    response.headers.setdefault("Retry-After", str(LOCK_OUT.seconds))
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


def identify(visit: Visit, permission: Permission | None = None) -> None:
    """Find who is signed in, and the trial that they are looking at.

    A person gets a role only for a page that needs a `permission`, and only if it is clear which.
    """
    if not (cookie := visit.cookie(SIGN_IN_COOKIE)):
        raise Unauthenticated("Sign in to see this page.")
    sign_in = sign_ins.resume(visit.service, cookie)
    if sign_in.holder.startswith(ACCOUNT_PREFIX):
        visit.signed_in_person = person_of(visit.service, sign_in)
        visit.signed_in = role_for(visit, permission) if permission else None
    else:
        visit.signed_in = caller_by_id(visit.service, sign_in.holder)
    if visit.signed_in is None:
        return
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


def open_page(
    visit: Visit, template: str, error: GbarError | None = None, **context: Any
) -> Response:
    """A page for someone who is not signed in. A cookie of its own guards its form."""
    visit.signed_in = visit.viewed = visit.signed_in_person = None
    cookie = visit.cookie(VISITOR_COOKIE) or secrets.token_urlsafe(32)
    context |= {"has_provider": bool(visit.settings.oidc_issuer), "can_mail": visit.can_mail}
    response = visit.page(template, error, token=form_token(cookie), **context)
    visit.set_cookie(response, VISITOR_COOKIE, cookie)
    return response


def sign_in_page(visit: Visit, error: GbarError | None = None) -> Response:
    then, path = visit.form.get("then", ""), route_path(visit.request.scope)
    is_way_in = path == "/" or path.startswith((f"{PREFIX}/link", f"{PREFIX}/provider"))
    if visit.request.method == "GET" and not is_way_in:
        then = visit.here
    return open_page(visit, "sign_in.html", error, then=then)


def admit(visit: Visit, token: str, response: Response) -> Response:
    """Sign the browser in, in place of whoever was."""
    if earlier := visit.cookie(SIGN_IN_COOKIE):
        sign_ins.sign_out(visit.service, earlier)
    visit.set_cookie(response, SIGN_IN_COOKIE, token)
    return response


def _answer(visit: Visit, need: _Need, handler: Callable[[Visit], Response]) -> Response:
    if need is None:
        return handler(visit)
    identify(visit, need if isinstance(need, Permission) else None)
    if visit.request.method == "POST":
        require_own_form(visit, SIGN_IN_COOKIE)
    if not isinstance(need, Permission):
        return handler(visit)
    if (caller := visit.signed_in) is None:
        return visit.redirect("/roles")
    caller.require(need)
    response = handler(visit)
    if caller.account and caller.key_id != visit.cookie(ROLE_COOKIE):
        visit.set_cookie(response, ROLE_COOKIE, caller.key_id)
    return response
