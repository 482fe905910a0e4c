"""Every error as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from gbar.errors import GbarError
from gbar.protocol import describe_errors

MEDIA_TYPE = "application/problem+json"
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}
_MEANINGS = {
    400: "The request is malformed or cut short",
    401: "The key is absent, unknown, expired or revoked",
    403: "The key's role, trial or site does not allow this",
    404: "No such trial, unit or key",
    409: "At odds with what is on record, or too little data",
    413: "Past a size limit",
    422: "The body is not JSON, or a field is wrong; `detail` names it",
    429: "Past the rate limit. Wait as long as `Retry-After` says",
    503: "The database is away. Send the same request again",
}


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str = Field(description="The field, what came, and what is allowed")


RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {"description": text, "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
    for status, text in _MEANINGS.items()
}


def problem(
    status: int, detail: str, headers: Mapping[str, str] | None = None, **extensions: str
) -> JSONResponse:
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    headers = {**_HEADERS.get(status, {}), **(headers or {})}
    return JSONResponse(body.model_dump() | extensions, status, headers, MEDIA_TYPE)


def error_kind(error: BaseException) -> str:
    """What went wrong, down to its first cause, without the messages: they can quote a patient."""
    kind = getattr(error, "sqlite_errorname", None) or type(error).__name__
    return f"{kind} < {error_kind(error.__cause__)}" if error.__cause__ else kind


def answer_with_problems(app: FastAPI) -> None:
    @app.exception_handler(GbarError)
    async def refused(request: Request, error: GbarError) -> JSONResponse:
        request.state.error_kind = error_kind(error)  # for the log
        return problem(error.status, str(error))

    @app.exception_handler(RequestValidationError)
    async def invalid(_request: Request, error: RequestValidationError) -> JSONResponse:
        # A location starts with "body" or "query", which helps only when nothing follows it,
        # and the message is not one of gbar's, which name their own fields.
        errors = [
            {**e, "loc": e["loc"][1:] or (() if e["type"] == "value_error" else e["loc"])}
            for e in error.errors()
        ]
        return problem(422, describe_errors(errors))

    @app.exception_handler(HTTPException)
    async def unrouted(_request: Request, error: HTTPException) -> JSONResponse:
        return problem(error.status_code, f"{error.detail}. /docs lists the calls.", error.headers)
