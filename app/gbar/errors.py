"""The ways a request can be refused. Each message is written for the user who caused it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class GbarError(Exception):
    """A refusal that changed nothing. `status` is its HTTP status."""

    status = 400


class Unauthenticated(GbarError):
    status = 401


class Forbidden(GbarError):
    status = 403


class NotFound(GbarError):
    status = 404


class Conflict(GbarError):
    status = 409


class NotEstimable(Conflict):
    """The data in hand cannot give the estimate that was asked for."""


class TooLarge(GbarError):
    status = 413


class InvalidInput(GbarError, ValueError):
    status = 422


class TooManyRequests(GbarError):
    status = 429


class Unavailable(GbarError):
    """The database cannot be used now. The same request may be sent again."""

    status = 503


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Puts the file or field before the message of any `InvalidInput`."""
    try:
        yield
    except InvalidInput as error:
        raise InvalidInput(f"{subject}: {error}") from None


def shown(value: object, limit: int = 60) -> str:
    """Quote a user's value in a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def first_few(names: Sequence[str], most: int = 10) -> str:
    """A list for a message, with a count of those that it leaves out."""
    more = len(names) - most
    return ", ".join(names[:most]) + f" and {more:,} more" * (more > 0)
