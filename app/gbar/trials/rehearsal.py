"""Pretended times, by which a rehearsal can try years of follow-up in minutes."""

from datetime import UTC, datetime

from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol
from gbar.storage.times import stamp


def pretended(protocol: Protocol, field: str, text: str) -> str:
    """A date or a time in ISO 8601, as it is stored. It is in UTC unless it has an offset."""
    if not protocol.test:
        raise InvalidInput(f'{field}: is for a rehearsal alone, whose protocol has "test": true')
    try:
        moment = datetime.fromisoformat(text.strip())
        if moment.year >= 1900:
            return stamp(moment.replace(tzinfo=moment.tzinfo or UTC))
    except (ValueError, OverflowError):
        pass
    raise InvalidInput(
        f"{field}: got {shown(text)}; allowed: a date or time since 1900, such as 2024-03-31"
    )
