"""What the server itself answers, when a request gets no further: past a limit, or failed."""

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Scope

from gbar.api.problems import problem
from gbar.web.routing import refusal_page


def refusal(scope: Scope, status: int, detail: str, wait: int = 0, **extensions: str) -> Response:
    """A page for a browser, and otherwise a problem document. `wait` is in seconds."""
    response = refusal_page(Request(scope), status, detail)
    response = response or problem(status, detail, None, **extensions)
    if wait:
        response.headers["Retry-After"] = str(wait)
    return response
