"""What one typed value means. Files, forms, routes and EDC systems all go by these rules.

Numbers may be written 1234.5, 1234,5, 1,234.5, 1.234,5 or 1 234,5. Nearly every spelling has one
reading. The exception is a single mark before exactly three digits (1,234 or 1.234).
"""

import re
import unicodedata
from collections.abc import Iterable

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "n.a.", "nan", "null", "<na>", "\\n"})
# These can be real levels ("None", "Mild", "Severe"), so they are missing only among numbers.
MISSING_NUMBER = MISSING_TEXT | {"none", "missing", "-", "--", "–", "—", "?"}

ANSWERS = {"yes": "1", "y": "1", "true": "1", "no": "0", "n": "0", "false": "0"}

OTHER_MARK = {".": ",", ",": "."}

# Soft hyphens, zero-width characters, marks of direction and variation selectors.
_INVISIBLE = re.compile(
    "[\u00ad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
# Only a zero fraction is dropped: sites 1.1 and 1.10 differ, and so do 007 and 7, or 1,000 and 1.
_WHOLE = re.compile(r"(-?[0-9]+)(?:\.0+|,00?)")
_DECIMAL_COMMA = re.compile(r"-?[0-9]+,[0-9]{1,2}")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GRAMMAR = {
    point: re.compile(
        rf"(?P<sign>[+-]?)(?=[{point}]?[0-9])"
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{other} '’])[0-9]{{3}}"
        rf"(?:(?P=group)[0-9]{{3}})*)"
        rf"(?:[{point}](?P<fraction>[0-9]*))?"
        r"(?(group)|(?P<exponent>[eE][+-]?[0-9]+)?)"  # never both thousands and an exponent
    )
    for point, other in OTHER_MARK.items()
}


def visible(text: str) -> str:
    """`text` without padding, or the characters that come along unseen when it is pasted."""
    return (text if text.isascii() else _INVISIBLE.sub("", text)).strip()


def folded(label: str) -> str:
    """The form in which labels are compared: case, stray spaces and the invisible do not count."""
    return " ".join(unicodedata.normalize("NFC", visible(label)).casefold().split())


def level_key(label: object) -> str:
    """What two spellings of one level or code have in common: as `folded`, and 1.0 is 1."""
    text = _ascii(folded(str(label)))
    if whole := _WHOLE.fullmatch(text):
        return whole.group(1)
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def is_missing(text: str, codes: Iterable[object] = (), *, among_numbers: bool = False) -> bool:
    """Whether `text` is a word for no value, or one of a study's own `codes`, such as -99."""
    words = MISSING_NUMBER if among_numbers else MISSING_TEXT
    return folded(text) in words or level_key(text) in map(level_key, codes)


def read_answer(text: str) -> float | None:
    """1 for a word that means yes, and 0 for one that means no."""
    answer = ANSWERS.get(folded(text))
    return None if answer is None else float(answer)


def read_yes_or_no(text: str | None) -> bool | None:
    """From such a word, or from 1 or 0."""
    answer = {"1": 1.0, "0": 0.0}.get(level_key(text), read_answer(text or ""))
    return None if answer is None else bool(answer)


def read_number(text: str, decimal: str = ".") -> float | None:
    """None if `text` is no number. `decimal` is the decimal mark wherever either could be."""
    text = _ascii(visible(text))
    parts = _GRAMMAR[decimal].fullmatch(text) or _GRAMMAR[OTHER_MARK[decimal]].fullmatch(text)
    if not parts:
        return None
    sign, whole, group, fraction, exponent = parts.groups("")
    return float(f"{sign}{whole.replace(group, '')}.{fraction}{exponent}")


def is_numeral(text: str) -> bool:
    return read_number(text) is not None


def ambiguous_mark(text: str) -> str | None:
    """The mark in a number such as 1,234, which could set off decimals or thousands."""
    doubt = _AMBIGUOUS.fullmatch(_ascii(visible(text)))
    return doubt.group(1) if doubt else None


def both_readings(text: str, mark: str) -> str:
    """For a message about a number with an `ambiguous_mark`."""
    return f"the decimal {text.replace(mark, '.')} or the whole number {text.replace(mark, '')}"


def implied_marks(text: str) -> set[str]:
    """The decimal marks that an unambiguous number uses or implies."""
    if ("." not in text and "," not in text and text.isascii()) or ambiguous_mark(text):
        return set()
    text = _ascii(text)
    has_mark = any(mark in text for mark in OTHER_MARK)
    return {point for point in OTHER_MARK if has_mark and _GRAMMAR[point].fullmatch(text)}


def _ascii(text: str) -> str:
    """Replace typographic minus signs, thin spaces and full-width digits."""
    if text.isascii():
        return text
    # Not NFKC throughout, which would turn 10² into 102.
    plain = (unicodedata.normalize("NFKC", c) if c.isspace() or c >= "\uff00" else c for c in text)
    return "".join(plain).replace("\u2212", "-")
