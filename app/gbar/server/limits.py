"""Limits on the rate and number of requests. Each process keeps its own counts."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gbar.server.observing import header
from gbar.server.refusals import refusal
from gbar.settings import Settings
from gbar.web.visit import route_path

MAX_IN_FLIGHT = 1000
MAX_CALLERS = 10_000
_PROBES = ("/health", "/health/live", "/health/ready")


class Allowance:
    """Token buckets that hold one minute's worth. A limit of 0 is no limit."""

    def __init__(self, per_minute: int, clock: Callable[[], float] = time.monotonic) -> None:
        self.per_minute, self._clock = per_minute, clock
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._buckets)

    def spend(self, caller: Hashable) -> int:
        """0 if the caller may go on, and otherwise the seconds that it must wait."""
        if not self.per_minute:
            return 0
        now, rate = self._clock(), self.per_minute / 60
        tokens, then = self._buckets.pop(caller, (self.per_minute, now))
        tokens = min(self.per_minute, tokens + rate * (now - then))
        self._buckets[caller] = (tokens - 1 if tokens >= 1 else tokens, now)
        if len(self._buckets) > MAX_CALLERS:
            self._buckets.popitem(last=False)
        return 0 if tokens >= 1 else math.ceil((1 - tokens) / rate)


def _spend(scope: Scope, allowance: Allowance, caller: Hashable, what: str) -> Response | None:
    if wait := allowance.spend(caller):
        detail = f"Past the limit of {allowance.per_minute:,} {what} a minute. Wait {wait} s."
        return refusal(scope, 429, detail, wait)
    return None


class Limited:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._in_flight = app, 0
        self._requests = Allowance(settings.rate_limit)
        self._failures = Allowance(settings.failed_key_limit)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or (route_path(scope) in _PROBES and scope["method"] == "GET"):
            return await self._app(scope, receive, send)
        address = (scope.get("client") or ("",))[0]
        key = header(scope, b"authorization").partition(b" ")[2].strip()
        # Python's keyed hash keeps an entry small, and keeps the key itself out of the table.
        refused = _spend(scope, self._requests, hash(key or address), "requests")
        if self._in_flight >= MAX_IN_FLIGHT:
            refused = refusal(scope, 503, "The service is busy. Send the same request again.", 1)
        if refused:
            return await refused(scope, receive, send)

        async def answer(message: Message) -> None:
            """Only a key that has already failed is counted, so no valid key can be shut out."""
            nonlocal refused
            if message.get("status") == 401:
                refused = _spend(
                    scope, self._failures, hash(address), "requests without a valid key"
                )
                if refused:
                    await refused(scope, receive, send)
            if not refused:
                await send(message)

        self._in_flight += 1
        try:
            await self._app(scope, receive, answer)
        finally:
            self._in_flight -= 1
