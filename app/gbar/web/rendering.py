"""The templates, and how they write numbers and times. Everything they print is escaped."""

import hashlib
import math
import re
from collections.abc import Mapping
from datetime import datetime
from importlib.resources import files
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from gbar.protocol import Covariate, Outcome
from gbar.web.questions import comparison_name

ABSENT = "–"
STYLESHEET = files("gbar.web").joinpath("static/dashboard.css").read_text("utf-8")
_PAGE_WORDS = {
    "unit": "participant",
    "units": "participants",
    "Unit": "Participant",
    "Units": "Participants",
    "unit_id": "Participant ID",
    "new_unit_id": "New ID",
}
_API_WORDS = re.compile(
    r"""(?<!\w)(['"]).*?\1(?!\w)|same units|unit of|\b(new_)?unit_id\b|\b[Uu]nits?\b"""
)
ICON = files("gbar.web").joinpath("static/icon.svg").read_text("utf-8")


def figure(value: float | None, precision: float | None = None) -> str:
    """To the second digit of `precision`, such as its standard error; or else to three digits."""
    if value is None or not math.isfinite(value):
        return ABSENT
    unit = precision / 10 if precision and math.isfinite(precision) else abs(value) / 100 or 1
    decimals = max(0, -math.floor(math.log10(max(unit, 1e-300))))
    return _minus(
        f"{value:z,.{decimals}f}" if decimals < 8 and abs(value) < 1e12 else f"{value:.3g}"
    )


def fixed(value: float | None, decimals: int = 2) -> str:
    known = value is not None and math.isfinite(value)
    return _minus(f"{value:z,.{decimals}f}") if known else ABSENT


def percent(share: float | None, decimals: int = 0) -> str:
    known = share is not None and math.isfinite(share)
    return _minus(f"{share:z.{decimals}%}") if known else ABSENT


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"


def p_value(value: float | None) -> str:
    return "< 0.001" if value is not None and value < 0.001 else fixed(value, 3)


def exact(value: object) -> str:
    """A value as it was entered: 54, not 54.0."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return ABSENT if value is None else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def moment(stamp: str | None) -> str:
    if stamp is None:
        return ABSENT
    at = datetime.fromisoformat(stamp)
    return f"{at.day} {at:%b %Y, %H:%M} UTC"


def words(name: str) -> str:
    return name.replace("_", " ").replace("Edc", "EDC")


def plainly(message: object) -> str:
    """A message of the API in the pages' words. What it quotes is a user's, and stays."""
    return _API_WORDS.sub(lambda found: _PAGE_WORDS.get(found[0], found[0]), str(message))


def measured(value: object, variable: Covariate | Outcome) -> str:
    return (
        f"{exact(value)} {variable.unit}" if variable.unit and value is not None else exact(value)
    )


def _minus(written: str) -> str:
    return written.replace("-", "−")


_templates = Environment(
    loader=PackageLoader("gbar.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "zip": zip,
    "whole": lambda value: fixed(value, 0),
    **{f.__name__: f for f in (figure, fixed, percent, confidence, p_value, exact)},
    **{f.__name__: f for f in (counted, moment, words, plainly, measured)},
}
_templates.globals["comparison_name"] = comparison_name
_templates.globals["style_version"] = hashlib.sha256(STYLESHEET.encode()).hexdigest()[:12]


def render(template: str, context: Mapping[str, Any]) -> str:
    return _templates.get_template(template).render(context)
