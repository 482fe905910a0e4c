"""What happens around every request: its id, the standard headers, a count and a log line."""

import logging
import re
import secrets
import time
from http import HTTPMethod
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gbar.server import logs
from gbar.server.metrics import Metrics
from gbar.server.refusals import refusal

SLOW_SECONDS = 2.0
_REQUEST_ID = re.compile(rb"(?!gbar_)[A-Za-z0-9._-]{1,64}")  # keys start with gbar_
_METHODS = frozenset(HTTPMethod)
_HEADERS = ((b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff"))

_log = logging.getLogger("gbar.requests")


def header(scope: Scope, name: bytes) -> bytes:
    return next((value for key, value in scope["headers"] if key == name), b"")


class Observed:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, failure = time.perf_counter(), 0, None
        given = header(scope, b"x-request-id")
        request_id = given.decode() if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8)
        token = logs.request_id.set(request_id)

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], message.get("headers", ())
                names = {name.lower() for name, _ in headers}
                standard = [pair for pair in _HEADERS if pair[0] not in names]
                message["headers"] = [*headers, *standard, (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self._app(scope, receive, answer)
        except Exception as error:
            failure = error
            if status:  # raising drops the connection, so half a download cannot pass for a whole
                status = 500
                raise RuntimeError(f"The answer to request {request_id} broke off.") from None
            detail = f"The service failed. Its log has the cause, under request id {request_id}."
            await refusal(scope, 500, detail, request_id=request_id)(scope, receive, answer)
        finally:
            self._record(scope, status or 500, time.perf_counter() - started, failure)
            logs.request_id.reset(token)

    def _record(self, scope: Scope, status: int, seconds: float, failure: Exception | None) -> None:
        """The route's template stands for the URL, which can hold a unit's id or a secret."""
        method = scope["method"] if scope["method"] in _METHODS else "other"
        route = getattr(scope.get("route"), "path", "other")
        self._metrics.count(method, route, status, seconds)
        if status >= 500:
            level = logging.WARNING if status == 503 else logging.ERROR
        else:
            level = logging.INFO if status >= 400 or seconds > SLOW_SECONDS else logging.DEBUG
        if _log.isEnabledFor(level):
            fields: dict[str, Any] = {"method": method, "route": route, "status": status}
            fields["milliseconds"] = round(1000 * seconds, 1)
            fields["error"] = scope.get("state", {}).get("error_kind")
            message = f"{method} {route} {status}"
            if failure:
                fields |= logs.describe(failure)
                message += f": {fields['error']} at {fields['stack'][-1]}"
            _log.log(level, message, extra={"fields": fields})
