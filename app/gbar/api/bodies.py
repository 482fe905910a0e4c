"""Request bodies: read up to a limit, and parsed strictly."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.requests import ClientDisconnect

from gbar.errors import GbarError, InvalidInput, TooLarge, about
from gbar.protocol.files import parse_json

MAX_BODY_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_PAUSE_SECONDS = 30.0

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class _Stalled(GbarError):
    status = 408


async def read_body(request: Request, limit: int = MAX_BODY_BYTES) -> bytes:
    """Stops reading as soon as the limit is passed."""
    too_large = TooLarge(f"body: is larger than the limit of {limit:,} bytes")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(MAX_PAUSE_SECONDS) as pause:
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    raise too_large
                pause.reschedule(asyncio.get_running_loop().time() + MAX_PAUSE_SECONDS)
    except TimeoutError:
        raise _Stalled(f"body: nothing more came for {MAX_PAUSE_SECONDS:g} seconds") from None
    except ClientDisconnect:
        raise GbarError("body: the connection closed before it was complete") from None
    return bytes(body)


def _parse(body: bytes) -> Any:
    with about("body"):
        document = parse_json(body)
    if body.count(b"{") + body.count(b"[") < MAX_DEPTH:
        return document
    level = [document]
    for _ in range(MAX_DEPTH):
        containers = (
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)
        )
        level = [value for container in containers for value in container]
        if not level:
            return document
    raise InvalidInput(f"body: is nested more than {MAX_DEPTH} levels deep")


class _ParsedRequest(Request):
    """A request whose JSON has been read, whatever content type it declared."""

    def __init__(self, request: Request, body: bytes) -> None:
        headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
        request.scope["headers"] = [*headers, (b"content-type", b"application/json")]
        super().__init__(request.scope, request.receive)
        self._raw = body
        self.state.document = _parse(body)

    async def body(self) -> bytes:
        return self._raw

    async def json(self) -> Any:
        return self.state.document


class JsonRoute(APIRoute):
    """Takes any body as JSON. That is safe from cross-site forms, which cannot send a key."""

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()
        if self.body_field is None:
            return handle

        async def parse_and_handle(request: Request) -> Response:
            return await handle(_ParsedRequest(request, await read_body(request) or b"{}"))

        return parse_and_handle
