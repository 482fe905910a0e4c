"""What every route shares: its router's settings, the service, and the caller."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from gbar.api.bodies import Handler, JsonRoute
from gbar.api.problems import RESPONSES
from gbar.errors import GbarError, Unauthenticated, Unavailable
from gbar.protocol import parse
from gbar.trials.access.authentication import authenticate, recall
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.service import Service

bearer = HTTPBearer(scheme_name="Key", auto_error=False)


class _Route(JsonRoute):
    """Looks up a recalled key before any refusal, so that one that has ended learns only that."""

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()

        async def handle_or_refuse(request: Request) -> Response:
            try:
                return await handle(request)
            except (GbarError, RequestValidationError) as refusal:
                key = getattr(request.state, "recalled_key", None)
                if key and not isinstance(refusal, Unavailable):
                    await run_in_threadpool(authenticate, request.app.state.service, key)
                raise

        return handle_or_refuse


def new_router(tag: str) -> APIRouter:
    return APIRouter(tags=[tag], route_class=_Route, responses=RESPONSES)


def example(**named: dict[str, Any]) -> Any:
    """A JSON body, with the examples that /docs offers for it."""
    return Body(openapi_examples={name: {"value": value} for name, value in named.items()})


async def _service(request: Request) -> Service:
    return request.app.state.service


TheService = Annotated[Service, Depends(_service)]


def required_key(credentials: HTTPAuthorizationCredentials | None) -> str:
    if credentials is None:
        raise Unauthenticated("Send a key in the header `Authorization: Bearer KEY`.")
    return credentials.credentials


Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(bearer)]
NamedTrial = Annotated[str | None, Query(description="Needed with an admin key")]


def _permitted(
    request: Request, found: Caller, permission: Permission, trial: str | None
) -> Caller:
    found.require(permission)
    body = getattr(request.state, "document", None)
    for named in (trial, body.get("trial") if isinstance(body, dict) else None):
        if named is not None:
            found = found.on(parse(Scoped, {"trial": named}).trial)
    return found


def _caller_who_may(permission: Permission) -> Any:
    """Refuses a caller before its fields are checked. The use case checks it again."""

    async def caller(request: Request, key: Credentials, trial: NamedTrial = None) -> Caller:
        found = await run_in_threadpool(authenticate, request.app.state.service, required_key(key))
        return _permitted(request, found, permission, trial)

    return Depends(caller)


async def _writing_enroller(
    request: Request, credentials: Credentials, trial: NamedTrial = None
) -> Caller:
    """Saves a route that does nothing but write a query, and a switch of threads."""
    service, key = request.app.state.service, required_key(credentials)
    if found := recall(service, key):
        request.state.recalled_key = key
    else:
        found = await run_in_threadpool(authenticate, service, key)
    return _permitted(request, found, Permission.ENROLL, trial)


Admin = Annotated[Caller, _caller_who_may(Permission.ADMINISTER)]
Enroller = Annotated[Caller, _caller_who_may(Permission.ENROLL)]
WritingEnroller = Annotated[Caller, Depends(_writing_enroller)]
Statistician = Annotated[Caller, _caller_who_may(Permission.ANALYSE)]
UnitReader = Annotated[Caller, _caller_who_may(Permission.LIST_UNITS)]
Auditor = Annotated[Caller, _caller_who_may(Permission.AUDIT)]
Pharmacy = Annotated[Caller, _caller_who_may(Permission.DISPENSE)]
KitHandler = Annotated[Caller, _caller_who_may(Permission.REPLACE_KITS)]
Recorder = Annotated[Caller, _caller_who_may(Permission.RECORD_OUTSIDE)]
Unblinder = Annotated[Caller, _caller_who_may(Permission.UNBLIND)]
AnyKey = Annotated[Caller, _caller_who_may(Permission.VIEW)]
