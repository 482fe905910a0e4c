"""One request for a page: who sent it, what it holds, and the ways to answer it."""

import hashlib
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from starlette.requests import cookie_parser
from starlette.types import Scope

from gbar.accounts.signing_in import Person
from gbar.errors import GbarError, InvalidInput, NotFound, Unauthenticated
from gbar.protocol import Protocol
from gbar.settings import Settings
from gbar.trials.access.roles import Caller
from gbar.trials.service import Service
from gbar.trials.state import Status
from gbar.web.navigation import PERSONAL_TABS, tabs
from gbar.web.rendering import render

PREFIX = "/dashboard"
SIGN_IN_COOKIE = "gbar_sign_in"
VISITOR_COOKIE = "gbar_visitor"  # guards the sign-in form itself
ROLE_COOKIE = "gbar_role"  # the role that a person last used


@dataclass(frozen=True)
class Trial:
    protocol: Protocol
    status: Status


def route_path(scope: Scope) -> str:
    """A request's path, without GBAR_ROOT_PATH."""
    return scope["path"].removeprefix(scope.get("root_path", ""))


def form_token(cookie: str) -> str:
    """What a form must send back. Another site can read neither it nor the cookie."""
    return hashlib.sha256(f"form {cookie}".encode(errors="replace")).hexdigest()


@dataclass
class Visit:
    request: Request
    form: dict[str, str]
    signed_in: Caller | None = None
    viewed: Trial | None = None
    signed_in_person: Person | None = None
    upload: bytes = b""

    @property
    def token(self) -> str:
        return form_token(self.cookie(SIGN_IN_COOKIE))

    @property
    def service(self) -> Service:
        return self.request.app.state.service

    @property
    def settings(self) -> Settings:
        return self.request.app.state.settings

    @property
    def can_mail(self) -> bool:
        return bool(self.settings.smtp_host)

    @property
    def client(self) -> str:
        """The browser's address, as a trusted proxy gives it."""
        return self.request.client.host if self.request.client else ""

    @property
    def here(self) -> str:
        return f"{route_path(self.request.scope)}?{self.request.query_params}".removesuffix("?")

    @property
    def person(self) -> Person:
        if self.signed_in_person is None:
            raise NotFound("This page is about your account, and you signed in with a key.")
        return self.signed_in_person

    @property
    def root(self) -> str:
        """What a browser's addresses begin with."""
        return self.request.scope.get("root_path", "")

    @property
    def caller(self) -> Caller:
        if self.signed_in is None:
            raise Unauthenticated("Sign in to see this page.")
        return self.signed_in

    @property
    def trial(self) -> Trial:
        if self.viewed is None:
            raise InvalidInput("This page is about one trial. Choose it from the list of trials.")
        return self.viewed

    @property
    def protocol(self) -> Protocol:
        return self.trial.protocol

    @property
    def viewed_protocol(self) -> Protocol | None:
        return self.viewed.protocol if self.viewed else None

    def asked(self, *names: str) -> dict[str, str]:
        """These parameters of the address, less the blank ones."""
        query = self.request.query_params
        return {name: query[name] for name in names if query.get(name, "").strip()}

    def sent(self, *names: str) -> dict[str, str]:
        """These fields of the form, less the blank ones."""
        return {name: self.form[name] for name in names if self.form.get(name, "").strip()}

    @property
    def scope(self) -> dict[str, str]:
        """An admin belongs to no trial, so their addresses name one. A person's name the role."""
        if (caller := self.signed_in) is None:
            return {}
        named = {"trial": self.viewed.protocol.id} if caller.role == "admin" and self.viewed else {}
        return named | ({"as": caller.key_id} if caller.account else {})

    def url(self, path: str, **query: object) -> str:
        given = {name: value for name, value in (self.scope | query).items() if value is not None}
        return f"{self.root}{PREFIX}{path}?{urlencode(given)}".removesuffix("?")

    def redirect(self, path: str, **query: object) -> RedirectResponse:
        return RedirectResponse(self.url(path, **query), 303)

    def return_to(self, then: str) -> RedirectResponse:
        """To a page that a browser named, if it is one of ours."""
        return RedirectResponse(
            self.root + (then if then.startswith(f"{PREFIX}/") else PREFIX), 303
        )

    def page(self, template: str, error: GbarError | None = None, **context: Any) -> HTMLResponse:
        """A page, with `error` at its top and as its status."""
        caller, protocol = self.signed_in, self.viewed_protocol
        shared = {
            "caller": caller,
            "trial": self.viewed,
            "protocol": protocol,
            "tabs": tabs(caller, protocol) if caller else PERSONAL_TABS,
            "person": self.signed_in_person,
            "here": self.here,
            "root": self.root,
            "url": self.url,
            "scope": self.scope,
            "query": self.request.query_params,
            "form": self.form,
            "token": self.token,
            "error": error,
        }
        return HTMLResponse(render(template, shared | context), error.status if error else 200)

    @staticmethod
    def download(name: str, text: str, kind: str) -> Response:
        """`name` must be safe in a header, as a trial's id is."""
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(text, headers=headers, media_type=kind)

    def cookie(self, name: str) -> str:
        """A gbar at a shorter path of this host sets the same name. Browsers send ours first."""
        pairs = ";".join(self.request.headers.getlist("cookie")).split(";")
        return cookie_parser(";".join(reversed(pairs))).get(name, "")

    def set_cookie(self, response: Response, name: str, value: str) -> None:
        """The cookie ends when the browser closes, if the service has not ended it before."""
        schemes = (self.request.url.scheme, self.request.headers.get("x-forwarded-proto"))
        path, secure = self.root or "/", "https" in schemes
        response.set_cookie(name, value, path=path, httponly=True, samesite="lax", secure=secure)
