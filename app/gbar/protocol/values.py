"""Text and numbers as clients send them, and the messages for those that cannot be accepted."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, StringConstraints, ValidationError

from gbar.errors import InvalidInput, shown
from gbar.spelling import ambiguous_mark, both_readings, level_key, read_number, visible
from gbar.spelling import folded as folded

# Far past any measurement, and small enough that a variance cannot overflow.
LARGEST_NUMBER = 1e100
LONGEST_REASON = 1000
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]")
_LENGTHS = {"too_short": ("at least", "min_length"), "too_long": ("at most", "max_length")}


class Value(BaseModel):
    """An immutable value, validated on construction. An unknown field is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _text(value: object) -> object:
    if not isinstance(value, str):
        return value
    if _UNPRINTABLE.search(value):
        raise ValueError("must not hold a NUL byte or another control character")
    return unicodedata.normalize("NFC", value.strip())


def _label(value: object) -> object:
    text = _text(str(value) if type(value) is int else value)
    if isinstance(text, str) and re.search(r"[\t\r\n]", text):
        raise ValueError("must be one line of text, with no tab")
    return text


Label = Annotated[str, StringConstraints(min_length=1, max_length=128), BeforeValidator(_label)]
Reason = Annotated[
    str, StringConstraints(min_length=1, max_length=LONGEST_REASON), BeforeValidator(_text)
]


def is_blank(value: object) -> bool:
    """EDC systems send an empty field as ""."""
    return value is None or (isinstance(value, str) and not visible(value))


BlankIsNone = BeforeValidator(lambda value: None if is_blank(value) else value)
BlankIsFalse = BeforeValidator(lambda value: False if is_blank(value) else value)


def require_distinct(labels: Iterable[str], what: str) -> None:
    seen = set()
    for label in labels:
        # Not `folded`: a stored protocol must open even if an invisible character parts two labels.
        key = " ".join(unicodedata.normalize("NFC", label).casefold().split())
        if key in seen:
            raise ValueError(f"{what} must differ by more than case; {shown(label)} comes twice")
        seen.add(key)


def choose(field: str, value: object, allowed: Sequence[str]) -> str:
    """The label in `allowed` that `value` spells."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, str | int | float):
        for key in (str, folded, level_key):  # the closest spelling wins
            wanted = key(str(value))
            for label in allowed:
                if key(label) == wanted:
                    return label
    raise InvalidInput(f"{field}: got {shown(value)}; allowed: {listed(allowed)}")


def listed(labels: Iterable[str]) -> str:
    return ", ".join(repr(label) for label in labels) or "none"


def number(field: str, value: object, low: float | None, high: float | None) -> float:
    """A finite number within its range, from a JSON number or from text such as "54" or "2,5"."""
    result = math.nan
    if isinstance(value, str) and (typed := read_number(value)) is not None:
        if ambiguous_mark(value) == ",":
            raise InvalidInput(
                f"{field}: got {shown(value)}, which is ambiguous: it could be "
                f"{both_readings(visible(value), ',')}; allowed: either, written like that"
            )
        result = typed
    elif isinstance(value, int | float) and not isinstance(value, bool):
        result = float(value) if abs(value) <= LARGEST_NUMBER else math.inf
    if not abs(result) <= LARGEST_NUMBER:
        raise InvalidInput(
            f"{field}: got {shown(value)}; allowed: a finite number such as 54 or 1.5, "
            f"at most {LARGEST_NUMBER:g} in size"
        )
    if (low is not None and result < low) or (high is not None and result > high):
        limits = [f"at least {low:g}"] if low is not None else []
        limits += [f"at most {high:g}"] if high is not None else []
        raise InvalidInput(f"{field}: got {shown(value)}; allowed: {' and '.join(limits)}")
    return result + 0.0  # -0.0 becomes 0.0, which every database returns unchanged


def describe_errors(errors: Sequence[Mapping[str, Any]]) -> str:
    """Pydantic's errors as one message: the field, what came and what is allowed."""
    messages = []
    for error in [error for error in errors if not _is_short_of_bad_items(error)][:5]:
        field = ".".join(str(part) for part in error["loc"])
        field = field if field.isprintable() and len(field) < 200 else shown(field)
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "missing":
            message = "is required"
        elif error["type"] == "extra_forbidden":
            message = "is not a known field"
        elif error["type"] in _LENGTHS and isinstance(error["input"], Sized):
            words, name = _LENGTHS[error["type"]]
            message = f"got {len(error['input']):,}; allowed: {words} {error['ctx'][name]:,}"
        elif error["type"] == "tuple_type":
            message = f"got {shown(error['input'])}; allowed: a list"
        elif not isinstance(error["input"], dict):
            message = f"got {shown(error['input'])}; {message[0].lower()}{message[1:]}"
        messages.append(f"{field}: {message}" if field else message)
    return ". ".join(messages)


def _is_short_of_bad_items(error: Mapping[str, Any]) -> bool:
    """Pydantic counts only a list's good items, and so reports a bad one twice."""
    is_short = error["type"] == "too_short" and isinstance(error["input"], Sized)
    return is_short and len(error["input"]) >= error["ctx"]["min_length"]


Model = TypeVar("Model", bound=BaseModel)


def parse(model: type[Model], document: object) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise InvalidInput(describe_errors(error.errors())) from None
