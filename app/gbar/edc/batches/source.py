"""An uploaded file, with the column that each field comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, StringConstraints

from gbar.edc.batches.odm import Study, is_xml
from gbar.errors import InvalidInput, TooLarge, shown
from gbar.protocol import Label
from gbar.protocol.values import choose, folded
from gbar.tabular import Table, read_table
from gbar.tabular.table import no_such_columns
from gbar.trials.access.roles import Scoped

MAX_UPLOAD_BYTES = 16_000_000
MAX_FILE_ROWS = 10_000

_EVENT_COLUMN = "redcap_event_name"


class FileOptions(Scoped):
    dry_run: bool = Field(False, description="Checks the file, and changes nothing")
    column: list[Annotated[str, StringConstraints(max_length=400)]] = Field(
        [], max_length=110, description="`FIELD=NAME`, where the file has its own name for a field"
    )
    missing_code: list[Label] = Field(
        [], max_length=50, description="A code that stands for an empty cell, such as `UNK`"
    )
    event: Label | None = Field(
        None, description="Reads one visit: a StudyEventOID, or a `redcap_event_name`"
    )
    sheet: Label | None = Field(None, description="If several sheets have the columns")
    encoding: Label | None = Field(None, description="Of a CSV file, such as `cp1250`")
    decimal: Literal[".", ","] | None = Field(None, description="Settles a number like 1,234")


@dataclass(frozen=True)
class Wanted:
    """A field to look for. `levels` are its allowed values, if it has a list of them."""

    name: str
    required: bool = False
    levels: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    table: Table
    columns: dict[str, str]  # by field, for the fields that the file has
    in_event: list[bool]
    unclear: dict[int, list[str]] = field(default_factory=dict)  # what is wrong, by position


def open_source(data: bytes, fields: Sequence[Wanted], options: FileOptions) -> Source:
    mapping = _mapping(options.column, [wanted.name for wanted in fields])
    names = {wanted: mapping.get(wanted.name, wanted.name) for wanted in fields}
    needed = [name for wanted, name in names.items() if wanted.required or wanted.name in mapping]
    return (_from_odm if is_xml(data) else _from_table)(data, names, needed, options)


def _mapping(pairs: Sequence[str], fields: Sequence[str]) -> dict[str, str]:
    mapping: dict[str, str] = {}
    for pair in pairs:
        given, _, name = pair.partition("=")
        if not name.strip():
            raise InvalidInput(f"column: got {shown(pair)}; allowed: FIELD=NAME, as in unit_id=ID")
        if mapping.setdefault(choose("column", given, fields), name.strip()) != name.strip():
            raise InvalidInput(f"column: two columns are given for {shown(given)}")
    return mapping


def _from_table(
    data: bytes, names: Mapping[Wanted, str], needed: list[str], options: FileOptions
) -> Source:
    table = read_table(
        data,
        columns=[*needed, _EVENT_COLUMN] if options.event else needed,
        sheet=options.sheet,
        encoding=options.encoding,
        decimal=options.decimal,
        missing=options.missing_code,
    )
    _check_length(len(table))
    in_event = [True] * len(table)
    if options.event:
        events = [event or "" for event in table.text(_EVENT_COLUMN)]
        chosen = choose("event", options.event, list(dict.fromkeys(events)))
        in_event = [folded(event) == folded(chosen) for event in events]
    columns = {wanted.name: name for wanted, name in names.items() if table.has(name)}
    return Source(table, columns, in_event)


def _from_odm(
    data: bytes, names: Mapping[Wanted, str], needed: list[str], options: FileOptions
) -> Source:
    study = Study(data, options.event)
    _check_length(len(study.subjects))
    if options.event:
        choose("event", options.event, study.events)
    items = {wanted: item for wanted, name in names.items() if (item := study.find(name))}
    if absent := [name for w, name in names.items() if name in needed and w not in items]:
        raise no_such_columns(absent, study.items)

    cells: dict[str, list[str]] = {}
    unclear: dict[int, list[str]] = {}
    for wanted, item in items.items():
        labels, cells[item] = _labels_to_use(study.labels(item), wanted.levels), []
        for position, subject in enumerate(study.subjects):
            first, *others = sorted(subject.values.get(item, ())) or [""]
            cells[item].append(labels.get(first, first))
            if others:
                unclear.setdefault(position, []).append(
                    f"{wanted.name}: the item {shown(item)} is both {shown(first)} and "
                    f"{shown(others[0])}. If they are from two visits, name one with `event`."
                )
    table = Table(
        cells,
        range(1, len(study.subjects) + 1),
        separator=",",  # as in such a file, 1.234 is a decimal
        decimal=options.decimal,
        missing=options.missing_code,
    )
    columns = {wanted.name: item for wanted, item in items.items()}
    return Source(table, columns, [subject.has_event for subject in study.subjects], unclear)


def _labels_to_use(labels: dict[str, str], levels: Sequence[str]) -> dict[str, str]:
    """Codes or their labels, whichever the protocol uses. One choice holds for a whole column."""
    allowed = set(map(folded, levels))
    as_codes, as_labels = (len(allowed & set(map(folded, s))) for s in (labels, labels.values()))
    return labels if as_labels > as_codes else {}


def _check_length(rows: int) -> None:
    if rows > MAX_FILE_ROWS:
        raise TooLarge(f"The file has {rows:,} rows; allowed: {MAX_FILE_ROWS:,}. Split it.")
