"""Times as they are stored: fixed-width UTC text, which sorts in time order."""

from datetime import UTC, datetime

DAY = 86_400  # seconds


def stamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


def seconds(stamped: str) -> float:
    return datetime.fromisoformat(stamped).timestamp()
