"""An uploaded file, with the column that each field comes from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from gbar.edc.batches.flat import FlatExport
from gbar.edc.batches.odm import REMOVED, Study, is_xml
from gbar.edc.batches.options import FileOptions
from gbar.edc.meaning import COMPLETE, Cell, Variable
from gbar.errors import TooLarge, shown
from gbar.protocol.values import choose, folded
from gbar.tabular import Table, read_table
from gbar.tabular.table import no_such_columns

MAX_UPLOAD_BYTES = 16_000_000
MAX_FILE_ROWS = 10_000

_EVENT_COLUMN = "redcap_event_name"
_REPEAT_COLUMN = "redcap_repeat_instrument"
_STATUS_COLUMN = "Subject Status"  # OpenClinica's
_OF_RECORD = ("unit_id", "site")  # on each of a record's rows
_CODED = "a missing-data code"


@dataclass(frozen=True)
class Wanted:
    """A field to look for. `levels` are its allowed values, if it has a list of them.

    It `comes_later` than enrolment if a record may well be exported before its form is opened.
    """

    name: str
    required: bool = False
    levels: Sequence[str] = ()
    comes_later: bool = False


@dataclass(frozen=True)
class Source:
    table: Table
    columns: dict[str, str]  # by field, for the fields that the file has
    meanings: dict[str, list[Cell | None]]  # by field; None where the table's cell is all there is
    chosen: list[bool]  # of the event, and not the row of some other repeating form
    removed: list[bool]
    keys: list[str] = field(default_factory=list)  # the subjects' internal ones, in ODM
    unclear: dict[int, list[str]] = field(default_factory=dict)  # what is wrong, by position


def open_source(data: bytes, fields: Sequence[Wanted], options: FileOptions) -> Source:
    mapping = options.columns_of([wanted.name for wanted in fields])
    names = {wanted: mapping.get(wanted.name, wanted.name) for wanted in fields}
    needed = [name for wanted, name in names.items() if wanted.required or wanted.name in mapping]
    codes = options.codes_of([wanted.name for wanted in fields])
    return (_from_odm if is_xml(data) else _from_table)(data, names, needed, codes, options)


def _read(
    wanted: Wanted,
    variable: Variable,
    row: Mapping[str, str],
    missing_codes: Collection[str],
    options: FileOptions,
) -> Cell:
    if options.unfinished:
        row = {**row, variable.status_column: COMPLETE}
    read = variable.read_entered if wanted.comes_later else variable.read
    return read(row, () if wanted.name == "unit_id" else missing_codes)


def _from_table(
    data: bytes,
    names: Mapping[Wanted, str],
    needed: list[str],
    codes: Mapping[str, dict[str, str]],
    options: FileOptions,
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
    export = FlatExport(table)
    columns = {wanted.name: name for wanted, name in names.items() if table.has(name)}
    values = [export.texts(column) for name, column in columns.items() if name not in _OF_RECORD]
    chosen = [
        not form or any(cells)
        for form, *cells in zip(export.texts(_REPEAT_COLUMN), *values, strict=True)
    ]
    if options.event:
        events = [event or "" for event in table.text(_EVENT_COLUMN)]
        event = folded(choose("event", options.event, list(dict.fromkeys(events))))
        chosen = [kept and folded(own) == event for kept, own in zip(chosen, events, strict=True)]

    meanings: dict[str, list[Cell | None]] = {}
    for wanted in (wanted for wanted in names if wanted.name in columns):
        variable = export.variable(columns[wanted.name])
        variable = variable.model_copy(update={"codes": codes[wanted.name]})
        rows, unopened = export.rows(variable), [False] * len(table)
        if wanted.comes_later:  # a table does not say which of its columns are calculated
            unopened = export.unopened(variable, columns["unit_id"].lower())
        guessed = variable.model_copy(update={"calculated": True})
        meanings[wanted.name] = []
        for row, is_unopened in zip(rows, unopened, strict=True):
            cell = _read(
                wanted, guessed if is_unopened else variable, row, options.missing_code, options
            )
            cell = Cell() if cell.coded_missing else cell  # the option's codes stand for a blank
            is_as_typed = cell == Cell(row[variable.column] or None)
            meanings[wanted.name].append(None if is_as_typed else cell)
    removed = [status.casefold() in REMOVED for status in export.texts(_STATUS_COLUMN)]
    return Source(table, columns, meanings, chosen, removed)


def _from_odm(
    data: bytes,
    names: Mapping[Wanted, str],
    needed: list[str],
    codes: Mapping[str, dict[str, str]],
    options: FileOptions,
) -> Source:
    site = next((wanted for wanted in names if wanted.name == "site"), Wanted("site"))
    study = Study(data, options.event, site.levels, site.required or bool(codes.get("site")))
    _check_length(len(study.subjects))
    if options.event:
        choose("event", options.event, study.events)
    items = {wanted: item for wanted, name in names.items() if (item := study.find(name))}
    if absent := [name for w, name in names.items() if name in needed and w not in items]:
        raise no_such_columns(absent, study.items)

    cells: dict[str, list[str]] = {}
    meanings: dict[str, list[Cell | None]] = {}
    unclear: dict[int, list[str]] = {}
    missing_codes = study.missing_codes
    for wanted, item in items.items():
        variable = study.variable(item)
        labels = _labels_to_use(study.labels(item), wanted.levels)
        labels = {code: label for code, label in labels.items() if code not in missing_codes}
        variable = variable.model_copy(update={"codes": labels | codes[wanted.name]})
        cells[item], meanings[wanted.name] = [], []
        for position, subject in enumerate(study.subjects):
            forms = (form for form in subject.forms if item in form)
            found = {_read(wanted, variable, form, missing_codes, options) for form in forms}
            given = sorted(cell.text or _CODED for cell in found if cell.text or cell.coded_missing)
            first = min(
                found,
                key=lambda c: (not c.text, not c.coded_missing, not c.unfinished),
                default=Cell(),
            )
            cells[item].append(first.text or "")
            meanings[wanted.name].append(None if first.text else first)
            if len(given) > 1:
                unclear.setdefault(position, []).append(
                    f"{wanted.name}: the item {shown(item)} is both {shown(given[0])} and "
                    f"{shown(given[1])}. If they are from two visits, name one with `event`."
                )
    table = Table(
        cells,
        range(1, len(study.subjects) + 1),
        separator=",",  # as in such a file, 1.234 is a decimal
        decimal=options.decimal,
        missing=options.missing_code,
    )
    return Source(
        table,
        {wanted.name: item for wanted, item in items.items()},
        meanings,
        chosen=[subject.has_event for subject in study.subjects],
        removed=[subject.is_removed for subject in study.subjects],
        keys=[subject.key for subject in study.subjects],
        unclear=unclear,
    )


def _labels_to_use(labels: dict[str, str], levels: Sequence[str]) -> dict[str, str]:
    """Codes or their labels, whichever the protocol uses. One choice holds for a whole column."""
    allowed = set(map(folded, levels))
    as_codes, as_labels = (len(allowed & set(map(folded, s))) for s in (labels, labels.values()))
    return labels if as_labels > as_codes else {}


def _check_length(rows: int) -> None:
    if rows > MAX_FILE_ROWS:
        raise TooLarge(f"The file has {rows:,} rows; allowed: {MAX_FILE_ROWS:,}. Split it.")
