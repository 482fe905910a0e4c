"""How each sort of value is shown in a form, and read back from what was typed."""

import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from gbar.errors import InvalidInput, shown
from gbar.protocol.files import parse_json
from gbar.protocol.values import number
from gbar.web.rendering import exact


class Control(NamedTuple):
    """`read` gets text that is not blank. Its refusals start with "it: "."""

    widget: str
    write: Callable[[Any], str]
    read: Callable[[str], Any]


def _number(text: str) -> float:
    return number("it", text, None, None)


def _whole(text: str) -> int:
    if not (value := _number(text)).is_integer():
        raise InvalidInput(f"it: got {shown(text)}; allowed: a whole number")
    return int(value)


def _share(text: str) -> float:
    return round(number("it", text.replace("%", ""), 0, 100) / 100, 12)


def _percent(share: float) -> str:
    return f"{100 * share:.6g}"


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _several(one: Control) -> Control:
    def read(text: str) -> list[Any]:
        """In "37,5 100" the comma is a decimal mark, and in "50,100" it is not."""
        spaced = re.split(r",?[\s;]+", text.replace("%", "").strip(" ,;"))
        return [one.read(piece) for piece in (spaced if len(spaced) > 1 else spaced[0].split(","))]

    return Control("text", lambda values: " ".join(map(one.write, values)), read)


TEXT = Control("text", str, str.strip)
NUMBER = Control("text", exact, _number)
WHOLE = Control("whole", str, _whole)
PERCENT = Control("text", _percent, _share)
NUMBERS, WHOLES, PERCENTS = map(_several, (NUMBER, WHOLE, PERCENT))
LINES = Control("lines", "\n".join, _lines)
SELECT = Control("select", str, str)
TICKS = Control("ticks", "\n".join, _lines)
YES_OR_NO = Control("select", lambda value: "yes" if value else "no", lambda text: text == "yes")
KEPT = Control("hidden", json.dumps, lambda text: parse_json(text.encode()))
