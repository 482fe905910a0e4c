"""A project's fields, from its data dictionary file or from the API's metadata."""

import html
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from gbar.edc.meaning import checkbox_column, is_calculated, parse_choices
from gbar.errors import InvalidInput, shown
from gbar.spelling import folded
from gbar.tabular import read_table

# The API's names for the columns, and the file's.
_HEADINGS = {
    "field_name": "Variable / Field Name",
    "form_name": "Form Name",
    "field_type": "Field Type",
    "select_choices_or_calculations": "Choices, Calculations, OR Slider Labels",
    "text_validation_type_or_show_slider_number": "Text Validation Type OR Show Slider Number",
    "text_validation_min": "Text Validation Min",
    "text_validation_max": "Text Validation Max",
    "identifier": "Identifier?",
    "branching_logic": "Branching Logic (Show field only if...)",
    "required_field": "Required Field?",
    "field_annotation": "Field Annotation",
    "field_label": "Field Label",
}
_BUILT_IN_CHOICES = {"yesno": "0, No | 1, Yes", "truefalse": "0, False | 1, True"}
_LABEL_LENGTH = 100
NAME = r"[a-z0-9_]{1,150}"


@dataclass(frozen=True)
class Field:
    name: str
    form: str
    kind: str
    choices: dict[str, str]  # labels by code
    validation: str = ""
    low: str = ""
    high: str = ""
    identifier: bool = False
    branching: bool = False
    required: bool = False
    calculated: bool = False
    label: str = ""

    @property
    def is_number(self) -> bool:
        validated = self.validation.startswith(("number", "int", "float"))
        return self.kind in ("calc", "slider") or (self.kind == "text" and validated)

    @property
    def is_free_text(self) -> bool:
        return self.kind in ("text", "notes") and not self.validation

    @property
    def labels(self) -> dict[str, str]:
        """Its choices' labels as plain text, short and distinct."""
        short = {
            code: _plain(label)[:_LABEL_LENGTH].strip() or code
            for code, label in self.choices.items()
        }
        counts = Counter(map(folded, short.values()))
        return {
            c: f"{text} ({c})" if counts[folded(text)] > 1 else text for c, text in short.items()
        }

    @property
    def columns(self) -> list[str]:
        """Its columns in an export: a checkbox has one for each choice."""
        if self.kind == "checkbox":
            return [checkbox_column(self.name, code) for code in self.choices]
        return [] if self.kind == "descriptive" else [self.name]


class Dictionary:
    def __init__(self, rows: Iterable[Mapping[str, str]]) -> None:
        self.fields = {field.name: field for field in map(_field, rows)}
        if not self.fields:
            raise InvalidInput("The data dictionary has no fields.")
        self.record_field = next(iter(self.fields))
        self.forms = list(dict.fromkeys(field.form for field in self.fields.values()))
        self.by_column = {name: field for field in self.fields.values() for name in field.columns}

    def find(self, column: str) -> Field:
        """The field behind a column of the export."""
        if field := self.by_column.get(column):
            return field
        if (field := self.fields.get(column)) and field.columns:
            raise InvalidInput(
                f"{shown(column)} is a checkbox; name one of its boxes, as in {field.columns[0]!r}"
            )
        raise InvalidInput(f"the project has no field {shown(column)} that holds data")


def read_dictionary(source: Path | bytes, encoding: str | None = None) -> Dictionary:
    """Takes the headings of REDCap's download, or those of the API."""
    spellings = (_HEADINGS, {name: name for name in _HEADINGS})
    refusals = []
    for headings in spellings:
        try:
            table = read_table(source, columns=list(headings.values())[:4], encoding=encoding)
        except InvalidInput as refusal:
            refusals.append(refusal)
            continue
        columns = {name: table.identifiers(own) for name, own in headings.items() if table.has(own)}
        rows = [
            {name: cell or "" for name, cell in zip(columns, cells, strict=True)}
            for cells in zip(*columns.values(), strict=True)
        ]
        seen = set()
        for number, row in zip(table.row_numbers, rows, strict=True):
            for column in ("field_name", "form_name", "field_type"):
                row[column] = row[column].lower()
                if not re.fullmatch(NAME, row[column]):
                    raise InvalidInput(
                        f"Row {number}, column {headings[column]!r}: got {shown(row[column])}; "
                        "allowed: letters, digits and underscores"
                    )
            if row["field_name"] in seen:
                raise InvalidInput(f"Row {number}: the field {row['field_name']!r} comes twice.")
            seen.add(row["field_name"])
        return Dictionary(rows)
    raise refusals[0]


def _field(row: Mapping[str, str]) -> Field:
    cells = {name: row.get(name, "") for name in _HEADINGS}
    kind = cells["field_type"]
    has_choices = kind in ("radio", "dropdown", "checkbox")
    choices = cells["select_choices_or_calculations"] if has_choices else ""
    return Field(
        name=cells["field_name"],
        form=cells["form_name"],
        kind=kind,
        choices=parse_choices(_BUILT_IN_CHOICES.get(kind, choices)),
        validation=cells["text_validation_type_or_show_slider_number"].lower(),
        low=cells["text_validation_min"],
        high=cells["text_validation_max"],
        identifier=cells["identifier"].lower() == "y",
        branching=bool(cells["branching_logic"]),
        required=cells["required_field"].lower() == "y",
        calculated=is_calculated(kind, cells["field_annotation"]),
        label=_plain(cells["field_label"]),
    )


def _plain(label: str) -> str:
    return " ".join(html.unescape(re.sub(r"</?[a-zA-Z][^<>]*>", " ", label)).split())
