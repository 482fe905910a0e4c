"""What a value in an EDC system's export means. Files and the REDCap connection both read by this.

`gbar.spelling` has the rules that need nothing but the value's own text.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from gbar.errors import InvalidInput, shown
from gbar.protocol import Value
from gbar.spelling import level_key, read_yes_or_no

COMPLETE = "2"
STATUS_SUFFIX = "_complete"


@dataclass(frozen=True)
class Cell:
    """A value in the protocol's terms. It has no text if it is blank or coded as missing."""

    text: str | None = None
    coded_missing: bool = False
    unfinished: bool = False  # REDCap filled it in, on a form that is not Complete


class Variable(Value):
    """One column of an export. A `row` is the text of its form's columns, for one visit."""

    column: str
    field: str  # differs from the column for a checkbox, which has a column for each box
    form: str  # empty if there is no status to go by
    codes: dict[str, str] = {}
    decimal_comma: bool = False
    calculated: bool = False

    @property
    def is_checkbox(self) -> bool:
        return self.column != self.field

    @property
    def status_column(self) -> str:
        return self.form + STATUS_SUFFIX

    def is_complete(self, row: Mapping[str, str]) -> bool:
        return level_key(row.get(self.status_column, "")) == COMPLETE

    def read(self, row: Mapping[str, str], missing_codes: Collection[str]) -> Cell:
        text = row.get(self.column, "").strip()
        if self.is_checkbox:
            boxes = (row.get(checkbox_column(self.field, code), "") for code in missing_codes)
            if "1" in map(level_key, boxes):
                return Cell(coded_missing=True)
            if self.form and not self.is_complete(row):  # an untouched box reads as "no"
                return Cell(unfinished=bool(text))
        if text in self.codes:
            return Cell(self.codes[text])
        if text and not self.is_checkbox and level_key(text) in map(level_key, missing_codes):
            return Cell(coded_missing=True)
        return Cell((text.replace(",", ".") if self.decimal_comma else text) or None)

    def read_entered(self, row: Mapping[str, str], missing_codes: Collection[str]) -> Cell:
        """A calculation has a result, and a box is unticked, before anyone opens their form."""
        cell = self.read(row, missing_codes)
        is_unticked = self.is_checkbox and level_key(row.get(self.column, "")) == "0"
        if cell.text is not None and (self.calculated or is_unticked) and not self.is_complete(row):
            return Cell(unfinished=True)
        return cell


def read_criterion(text: str) -> bool:
    if (answer := read_yes_or_no(text)) is None:
        raise InvalidInput(f"got {shown(text)}; allowed: yes, no, 1 or 0")
    return answer


def is_calculated(field_type: str, annotation: str) -> bool:
    return field_type == "calc" or bool(re.search(r"@CALC(TEXT|DATE)\b", annotation))


def has_decimal_comma(validation: str) -> bool:
    return "comma_decimal" in validation


def parse_choices(text: str) -> dict[str, str]:
    """Labels by code, from `1, Yes | 0, No`. A label may hold commas."""
    pairs = (choice.partition(",") for choice in re.split(r"\||\n|\\n", text))
    return {code.strip(): label.strip() or code.strip() for code, _, label in pairs if code.strip()}


def checkbox_column(field: str, code: str) -> str:
    return f"{field}___{re.sub(r'[^a-z0-9_]', '_', code.lower())}"


def field_of(column: str) -> str:
    """The checkbox that a column such as `meds___2` belongs to. Any other column is its own."""
    return re.sub(r"(?<=[^_])___.+", "", column)
