"""Times that a caller gives. A rehearsal may pretend them, to try years of follow-up in minutes."""

from datetime import UTC, datetime

from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol
from gbar.storage.times import stamp


def require_rehearsal(protocol: Protocol, field: str) -> None:
    if not protocol.test:
        raise InvalidInput(f'{field}: is for a rehearsal alone, whose protocol has "test": true')


def moment(field: str, text: str) -> str:
    """A date or a time in ISO 8601, as it is stored. It is in UTC unless it has an offset."""
    try:
        given = datetime.fromisoformat(text.strip())
        if given.year >= 1900:
            return stamp(given.replace(tzinfo=given.tzinfo or UTC))
    except (ValueError, OverflowError):
        pass
    raise InvalidInput(
        f"{field}: got {shown(text)}; allowed: a date or time since 1900, such as 2024-03-31"
    )


def past_moment(field: str, text: str, now: str) -> str:
    if (at := moment(field, text)) > now:
        raise InvalidInput(f"{field}: got {shown(text)}, which is in the future")
    return at
