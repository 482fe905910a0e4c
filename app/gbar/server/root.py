"""Serving under GBAR_ROOT_PATH, whether or not the proxy takes it off each address."""

from collections.abc import Sequence

from fastapi.routing import iter_route_contexts
from starlette.routing import BaseRoute
from starlette.types import ASGIApp, Receive, Scope, Send


def _first_step(path: str) -> str:
    return path.removeprefix("/").partition("/")[0]


class Rooted:
    """Makes each request's `path` begin with its `root_path`, as ASGI has it."""

    def __init__(self, app: ASGIApp, root: str, routes: Sequence[BaseRoute]) -> None:
        self._app, self._root = app, root
        self._steps = {_first_step(route.path or "") for route in iter_route_contexts(routes)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            scope["path"] = self._root + self._within(scope["path"])
            scope["root_path"] = self._root
        await self._app(scope, receive, send)

    def _within(self, path: str) -> str:
        """The root may be a route's name too, as /trials is, so what follows it decides."""
        rest = path.removeprefix(self._root)
        if not rest:
            return path if path[1:] in self._steps else "/"
        return rest if rest.startswith("/") and _first_step(rest) in self._steps else path
