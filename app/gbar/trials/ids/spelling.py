"""What people, and the programs that they use, do to an id."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

# Unicode's default ignorable code points, and a few blanks that are no spaces.
_INVISIBLE = re.compile(
    r"[\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u2028-\u202e"
    r"\u2060-\u206f\u2800\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufffc"
    r"\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff]"
)
_ACCENTS = re.compile(r"[\u0300-\u036f]")
_AS_LATIN = str.maketrans(
    "АВЕКМНОРСТХУІЈЅавекмнорстхуіјѕΑΒΕΖΗΙΚΜΝΟΡΤΥΧο",
    "ABEKMHOPCTXYIJSabekmhopctxyijsABEZHIKMNOPTYXo",
)
_PUNCTUATION = r"\t -/:-@\[-`{-~\u00a1-\u00bf\u2010-\u205e\u2212\u3001-\u3003\u30fb"
_SEPARATORS = re.compile(f"[{_PUNCTUATION}]+")
_BETWEEN_DIGITS = re.compile(f"(?<=[0-9])[{_PUNCTUATION}]+(?=[0-9])")
_LEADING_ZEROS = re.compile(r"0(?<![0-9]0)0*(?=[0-9])")
_FLOAT = re.compile(r"^[0-9]+(\.0+|(\.[0-9]+)?e\+[0-9]{1,2})$", re.MULTILINE)
_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<=[0-9]-)({'|'.join(_MONTHS)})$|^({'|'.join(_MONTHS)})(?=-[0-9])")
_SHORTENED_FROM = 1e11  # Excel shows, and saves, larger numbers with an exponent


def canonical(unit_id: str) -> str:
    """The form in which ids are the same: width and invisible characters do not count."""
    if unit_id.isascii():
        return unit_id
    return unicodedata.normalize("NFKC", _INVISIBLE.sub("", unit_id)).replace("\u2010", "-").strip()


def _plain(unit_id: str) -> str:
    """Without case, accents, or other scripts' digits and doubles of Latin letters."""
    if unit_id.isascii():
        return unit_id.lower()
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", canonical(unit_id))).translate(_AS_LATIN)
    return re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), bare).casefold()


def skeletons(unit_ids: Sequence[str]) -> list[tuple[str, str]]:
    """Two loose forms of each id, of which likely twins share one.

    The first keeps numbers apart, so that 01-007 meets 1/7. The second runs them together, so that
    it meets 01007, and reads O as 0 and l as 1. All ids go through as one text, for speed.
    """
    text = "\n".join(map(_plain, unit_ids))
    if ".0" in text or "e+" in text:
        text = _FLOAT.sub(lambda number: _in_full(number[0]), text)
    apart = _SEPARATORS.sub("", _BETWEEN_DIGITS.sub("\0", _LEADING_ZEROS.sub("", text)))
    joined = _LEADING_ZEROS.sub("", _SEPARATORS.sub("", text).replace("o", "0").replace("l", "1"))
    return list(zip(apart.split("\n"), joined.split("\n"), strict=True)) if unit_ids else []


def _in_full(number: str) -> str:
    return f"{Decimal(number).normalize():f}"


def are_twins(first: str, second: str) -> bool:
    (apart, joined), (other_apart, other_joined) = skeletons([first, second])
    # 1-12 and 11-2 are two sites' patients.
    both_in_parts = "\0" in apart and "\0" in other_apart
    return apart == other_apart or (joined == other_joined and not both_in_parts)


def as_numbers(unit_id: str) -> list[float]:
    """The id read as a number, and then as a spreadsheet may shorten it. Empty if it is none."""
    if not _NUMBER.fullmatch(text := canonical(unit_id)):
        return []
    value = float(text)
    if value < _SHORTENED_FROM:
        return [value]
    cut = float(text[:15].ljust(len(text), "0")) if text.isdigit() else value
    return [value, cut, *(float(f"{value:.{digits}e}") for digits in (2, 5, 14))]


def numbers(unit_ids: Sequence[str]) -> list[list[float]]:
    return list(map(as_numbers, unit_ids))


def before_dates(unit_id: str) -> list[str]:
    """What a spreadsheet may have turned into this date: 12-Mar was 12-3 or 3-12."""
    text, count = _MONTH.subn(lambda month: str(_MONTHS.index(month[0]) + 1), _plain(unit_id))
    return [text, "-".join(reversed(text.split("-")))] if count else []


def cause(sent: str, enrolled: str) -> str:
    """How `enrolled` probably became `sent`."""
    sent, enrolled = canonical(sent), canonical(enrolled)
    advice = "as Excel, R and pandas do unless the column is read as text"
    if as_numbers(sent) and as_numbers(sent)[0] in as_numbers(enrolled):
        if "e" in sent.lower():
            done = "written with an exponent"
        elif "." in sent and "." not in enrolled:
            done = "given a decimal point"
        elif enrolled.startswith("0") and not sent.startswith("0"):
            done = "stripped of its leading zeros"
        elif sent.startswith("0"):
            return "they differ in leading zeros"
        else:
            done = "rounded"
        return f"it was read as a number and {done}, {advice}"
    if before_dates(sent) and not before_dates(enrolled):
        return "it was read as a date, as Excel does unless the column is read as text"
    if sent.casefold() == enrolled.casefold():
        return "they differ in case"
    first, second = _plain(sent), _plain(enrolled)
    if _LEADING_ZEROS.sub("", first) == _LEADING_ZEROS.sub("", second) and first != second:
        return "they differ in leading zeros"
    if _SEPARATORS.sub("", first) == _SEPARATORS.sub("", second) and first != second:
        return "they differ in punctuation or spaces"
    return "they differ only in zeros, punctuation or characters that look alike"
