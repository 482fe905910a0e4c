"""What an amendment changes, field by field."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from gbar.web.rendering import exact


class Difference(NamedTuple):
    field: str
    old: str
    new: str


def differences(old: Any, new: Any, path: tuple[str, ...] = ()) -> Iterator[Difference]:
    if old == new:
        return
    before, after = _parts(old), _parts(new)
    if before is None or after is None or before == after:  # the last, if only the order changed
        yield Difference(" › ".join(path), _written(old), _written(new))
        return
    for name in before | after:
        yield from differences(before.get(name), after.get(name), (*path, name))


def _parts(value: Any) -> dict[str, Any] | None:
    """An object's fields, or a list of objects by their names or else their places."""
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return {item.get("name", str(place)): item for place, item in enumerate(value, start=1)}
    return value if isinstance(value, dict) else None


def _written(value: Any) -> str:
    if isinstance(value, dict):
        given = (name for name in value if value[name] not in (None, []))
        return ", ".join(f"{name}: {_written(value[name])}" for name in given)
    if isinstance(value, list):
        items = (f"({_written(v)})" if isinstance(v, dict) else _written(v) for v in value)
        return ", ".join(items) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "not set" if value is None else exact(value)
