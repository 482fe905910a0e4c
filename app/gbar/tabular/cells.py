"""What a cell's text stands for, whichever kind of file it came from."""

import re

from gbar.spelling import folded

UNCALCULATED = "#UNCALCULATED!"  # stands for a formula that was saved without its result
SPREADSHEET_ERRORS = frozenset(
    {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
    | {UNCALCULATED}
)

# Apostrophes count too, so that a text which really starts with '= survives a round trip.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# Joiners inside a word stay, since Persian and emoji are spelt with them.
_UNSEEN = re.compile("[\u200b\ufeff]")


class StoredNumber(str):
    """A workbook's numeric cell. Its point is a decimal point, whatever was typed around it."""


def protect(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def clean(cell: str) -> str:
    """Take off padding, non-breaking spaces and the apostrophe that `protect` adds."""
    if isinstance(cell, StoredNumber):
        return cell
    cell = cell.strip() if cell.isascii() else _UNSEEN.sub("", cell).replace("\u00a0", " ").strip()
    return cell[1:].strip() if cell[:1] == "'" and _FORMULA.match(cell) else cell


def name_key(name: str) -> str:
    """What two spellings of one column's name have in common."""
    return folded(clean(name))
