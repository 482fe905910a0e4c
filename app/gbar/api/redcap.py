"""Routes for a trial's REDCap connection, and the receiver of its Data Entry Trigger."""

from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import Field

from gbar.api.bodies import read_body
from gbar.api.routing import Admin, AnyKey, TheService, example, new_router
from gbar.edc.redcap import health, setup, trigger
from gbar.edc.redcap.check import CheckReport
from gbar.edc.redcap.health import ConnectionHealth
from gbar.edc.redcap.setup import Candidate, Disconnection, Setup
from gbar.protocol import Label
from gbar.trials.access.roles import Caller, Scoped
from gbar.trials.service import Service

MAX_NOTICE_BYTES = 16 * 1024

router = new_router("REDCap")

_CANDIDATE = {
    "trial": "throat-pain",
    "url": "https://redcap.invalid/api/",
    "token": "THE PROJECT'S API TOKEN",
    "mapping": {
        "form": "baseline",
        "covariates": {
            "age": "age",
            "smoker": {"field": "smokes", "codes": {"0": "no", "1": "yes"}},
        },
        "arm": "allocation",
        "outcome": "pain",
    },
}
_NOTICE = {
    "type": "object",
    "properties": {"project_id": {"type": "string"}, "record": {"type": "string"}},
}


class HealthQuery(Scoped):
    after: str | None = Field(None, pattern=r"^[^\x00]*$", description="The last `next_after`")


def _health(service: Service, caller: Caller, after: str | None = None) -> ConnectionHealth:
    found = health.connection_health(service, caller, after)
    if found is None:
        raise health.not_connected(caller.trial_id)
    return found


@router.get("/redcap")
def redcap_health(
    service: TheService, caller: AnyKey, query: Annotated[HealthQuery, Query()]
) -> ConnectionHealth:
    """How the connection is doing, and which records need attention and why."""
    return _health(service, caller, query.after)


@router.post("/redcap/check")
def check_redcap(
    service: TheService, caller: Admin, body: Annotated[Candidate, example(new=_CANDIDATE)]
) -> CheckReport:
    """Try an address, token and mapping, or the present ones. Nothing changes on either side."""
    return setup.check_connection(service, caller, body)


@router.post("/redcap/connect")
def connect_redcap(
    service: TheService,
    caller: Admin,
    body: Annotated[Setup, example(new=_CANDIDATE | {"trigger_secret": "A LONG RANDOM TEXT"})],
) -> CheckReport:
    """Make or change the connection, if it passes the check. Complete records are then enrolled."""
    return setup.connect(service, caller, body)


@router.post("/redcap/disconnect", status_code=204)
def disconnect_redcap(service: TheService, caller: Admin, body: Disconnection) -> None:
    """End the connection and forget the token. Assignments and outcomes stay."""
    setup.disconnect(service, caller, body)


@router.post("/redcap/reconcile", status_code=202)
def reconcile_redcap(service: TheService, caller: AnyKey, _body: Scoped) -> ConnectionHealth:
    """Compare every record, in the background. `GET /redcap` shows when it is done."""
    health.request_reconciliation(service, caller)
    return _health(service, caller)


@router.post(
    "/redcap/trigger",
    status_code=204,
    openapi_extra={
        "requestBody": {"content": {"application/x-www-form-urlencoded": {"schema": _NOTICE}}}
    },
)
async def redcap_trigger(
    service: TheService,
    request: Request,
    trial: Annotated[Label, Query()],
    secret: Annotated[str, Query(description="The `trigger_secret`. It stands in for a key")],
) -> None:
    """REDCap's Data Entry Trigger. The notice is stored, and the record is read afterwards."""
    body = await read_body(request, MAX_NOTICE_BYTES)
    form = dict(parse_qsl(body.decode(errors="replace")))
    await run_in_threadpool(trigger.receive, service, trial, secret, form)
