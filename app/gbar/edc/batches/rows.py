"""A file's rows as requests, checked against the protocol. No lock is needed for this."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gbar.edc.batches.options import EnrolmentOptions, FileOptions
from gbar.edc.batches.report import BadFile, ImportReport, RowProblem
from gbar.edc.batches.source import Source, Wanted, open_source
from gbar.edc.meaning import read_criterion
from gbar.errors import (
    Conflict,
    Forbidden,
    InvalidInput,
    NotFound,
    TooLarge,
    about,
    first_few,
    shown,
)
from gbar.protocol import Covariate, Label, Protocol, Value, parse
from gbar.protocol.values import folded, listed
from gbar.spelling import read_yes_or_no
from gbar.tabular import Problem, Table, dates
from gbar.trials.access.roles import Caller
from gbar.trials.conduct.assignments import Assignment
from gbar.trials.conduct.enrolment import Advance, Enrolment


class _Identified(Value):
    unit_id: Label


@dataclass
class Row:
    number: int
    cells: dict[str, Any]  # by field; one that cannot be read is left out, and is a fault
    unit_id: str | None = None
    request: Any = None
    faults: list[str] = field(default_factory=list)
    key: str = ""  # the subject's internal one, in ODM
    is_coded_missing: bool = False  # its outcome
    unfinished: set[str] = field(default_factory=set)  # fields held back by their form's status

    @contextmanager
    def noting_faults(self) -> Iterator[None]:
        try:
            yield
        except (InvalidInput, Conflict, NotFound, Forbidden) as error:
            self.faults.append(str(error))

    def problems(self) -> list[RowProblem]:
        return [RowProblem(row=self.number, unit_id=self.unit_id, detail=f) for f in self.faults]


@dataclass(frozen=True)
class Batch:
    source: Source
    rows: list[Row]  # without those that are skipped
    warnings: list[str]

    def require_sound(self, writes: int, limit: int) -> None:
        if problems := [problem for row in self.rows for problem in row.problems()]:
            raise BadFile(problems)
        if writes > limit:
            raise TooLarge(
                f"The file has {writes:,} rows that are not on record yet; allowed in one import: "
                f"{limit:,}. Split it."
            )

    def report(
        self,
        options: FileOptions,
        new: int,
        corrected: int = 0,
        screened_out: int = 0,
        assignments: Sequence[Assignment] = (),
    ) -> ImportReport:
        total = len(self.source.table)
        return ImportReport(
            dry_run=options.dry_run,
            rows=total,
            new=new,
            corrected=corrected,
            unchanged=len(self.rows) - new - corrected - screened_out,
            screened_out=screened_out or None,
            skipped=total - len(self.rows),
            columns=self.source.columns,
            warnings=self.warnings,
            assignments=list(assignments),
        )


def read_enrolments(
    data: bytes, protocol: Protocol, caller: Caller, options: EnrolmentOptions
) -> Batch:
    sites, covariates = protocol.known_sites, protocol.covariates
    fields = [
        Wanted("unit_id", required=True),
        Wanted(
            "site", bool(sites) and caller.site is None, sites or tuple(filter(None, [caller.site]))
        ),
        *(Wanted(c.name, c.required, c.levels) for c in covariates),
        Wanted("arm"),
    ]
    takes_distinct = all(folded(c.name) != "distinct" for c in protocol.all_covariates)
    fields += [Wanted("distinct")] * takes_distinct
    taken = {folded(wanted.name) for wanted in fields}
    criteria = {f"eligibility.{c.name}": c.name for c in protocol.eligibility}
    criteria |= {name: name for name in criteria.values() if folded(name) not in taken}
    fields += [Wanted(column, levels=("no", "yes")) for column in criteria]
    source = open_source(data, fields, options)
    rows = identify(rows_of(source, fields, number_readers(source, covariates)))
    for row in rows:
        site, answer = row.cells.get("site"), row.cells.get("distinct") if takes_distinct else None
        with row.noting_faults():
            if site is not None and not caller.covers(site):
                raise caller.elsewhere("site", site, caller.site)
            protocol.check_site(caller.site or site)
        answers = _answers(row, criteria)
        # Someone who was turned away may have had nothing measured.
        values = {} if False in answers.values() else checked_covariates(row, covariates)
        distinct = options.distinct or bool(read_yes_or_no(answer))
        request(
            row, Enrolment, site=site, eligibility=answers, covariates=values, distinct=distinct
        )

    warnings = _absent(source, covariates) + _removed(source) + _unfinished(rows)
    later = [c.name for c in protocol.all_covariates[len(covariates) :] if source.table.has(c.name)]
    if later:
        warnings.append(
            f"Not read, since they belong to a later stage: {listed(later)}. "
            "Import each later stage by itself, with `stage`."
        )
    return Batch(source, rows, warnings + unused_columns(source, later))


def read_later_stage(data: bytes, protocol: Protocol, options: EnrolmentOptions) -> Batch:
    """A row that leaves all of the stage's columns blank has not reached it, and is skipped."""
    number, covariates = options.stage, protocol.stage(options.stage).covariates
    own = [Wanted(c.name, c.required, c.levels, comes_later=True) for c in covariates]
    fields = [Wanted("unit_id", required=True), *own, Wanted(f"arm_{number}")]
    source = open_source(data, fields, options)
    given = [name for name in source.columns if name != "unit_id"]
    every = rows_of(source, fields, number_readers(source, covariates))
    rows = identify(
        [r for r in every if r.faults or not given or any(r.cells[n] is not None for n in given)]
    )
    for row in rows:
        request(row, Advance, stage=number, covariates=checked_covariates(row, covariates))
    return Batch(source, rows, _absent(source, covariates) + warnings_of(source, every))


def warnings_of(source: Source, rows: Sequence[Row]) -> list[str]:
    return _removed(source) + _unfinished(rows) + unused_columns(source)


def number_readers(source: Source, covariates: Sequence[Covariate]) -> dict[str, Any]:
    return {c.name: source.table.number_cells for c in covariates if not c.levels}


def date_reader(table: Table) -> Callable[[str], object]:
    return partial(dates.time_cells, table)


def _answers(row: Row, criteria: dict[str, str]) -> dict[str, bool]:
    """`criteria` has each criterion's name, by the field that may hold it."""
    answers: dict[str, bool] = {}
    for column, name in criteria.items():
        if (text := row.cells.get(column)) is not None:
            with row.noting_faults(), about(f"eligibility.{name}"):
                answers[name] = read_criterion(text) and answers.get(name, True)
    return answers


def checked_covariates(row: Row, covariates: Sequence[Covariate]) -> dict[str, Any]:
    """One at a time, so that every fault is reported."""
    values = {c.name: row.cells[c.name] for c in covariates if c.name in row.cells}
    for covariate in covariates:
        with row.noting_faults():
            if values.get(covariate.name) is not None:
                covariate.check(values[covariate.name])
            elif covariate.required and covariate.name in values:
                cause = "has no value"
                if covariate.name in row.unfinished:
                    cause = "its form is not marked Complete. `unfinished` reads it"
                raise InvalidInput(f"covariates.{covariate.name}: is required, and {cause}")
    return values


def rows_of(source: Source, fields: Sequence[Wanted], readers: dict[str, Any]) -> list[Row]:
    """The chosen rows. A field with no reader is text."""
    rows = [
        Row(number, {}, faults=source.unclear.get(position, []))
        for position, number in enumerate(source.table.row_numbers)
    ]
    for row, key in zip(rows, source.keys, strict=False):
        row.key = key
    for wanted in fields:
        if (column := source.columns.get(wanted.name)) is None:
            continue
        if read := readers.get(wanted.name):
            cells = read(column)
        else:
            cells = source.table.text_cells(column, keep=wanted.levels)
        for row, cell, meaning in zip(rows, cells, source.meanings[wanted.name], strict=True):
            if meaning is not None:
                row.cells[wanted.name] = meaning.text
                row.unfinished |= {wanted.name} if meaning.unfinished else set()
                if meaning.coded_missing and wanted.name in ("outcome", "event"):
                    row.is_coded_missing = True
            elif isinstance(cell, Problem):
                row.faults.append(f"column {shown(cell.column)}: {cell.cause}")
            else:
                row.cells[wanted.name] = cell
    kept = zip(rows, source.chosen, source.removed, strict=True)
    return [row for row, is_chosen, is_removed in kept if is_chosen and not is_removed]


def identify(rows: list[Row]) -> list[Row]:
    for row in rows:
        if "unit_id" in row.cells:
            with row.noting_faults():
                if row.cells["unit_id"] is None:
                    raise InvalidInput("unit_id: is required, and has no value")
                row.unit_id = parse(_Identified, {"unit_id": row.cells["unit_id"]}).unit_id
    return rows


def request(row: Row, kind: type[Value], **fields: Any) -> None:
    if not row.faults:
        with row.noting_faults():
            row.request = parse(kind, {"unit_id": row.unit_id, **fields})


def _absent(source: Source, covariates: Sequence[Covariate]) -> list[str]:
    absent = [c.name for c in covariates if c.name not in source.columns]
    return [f"No column gives {listed(absent)}, so no unit has a value."] if absent else []


def _removed(source: Source) -> list[str]:
    ids = source.table.text_cells(source.columns["unit_id"])
    removed = [shown(unit_id) for unit_id, gone in zip(ids, source.removed, strict=True) if gone]
    if not removed:
        return []
    return [
        f"Skipped, since the file marks them as removed: {first_few(removed)}. "
        "Any that is enrolled stays so, until it is flagged."
    ]


def unused_columns(source: Source, explained: Sequence[str] = ()) -> list[str]:
    used = set(map(folded, (*source.columns.values(), *explained)))
    unused = [shown(name) for name in source.table.columns if folded(name) not in used]
    return [f"These columns are not used: {first_few(unused)}."] if unused else []


def _unfinished(rows: Sequence[Row]) -> list[str]:
    numbers = [str(row.number) for row in rows if row.unfinished]
    if not numbers:
        return []
    return [
        f"Not read, since REDCap fills in checkboxes and calculations by itself, and the file does "
        f"not mark their form Complete: {listed(sorted({n for r in rows for n in r.unfinished}))} "
        f"in row{'s' * (len(numbers) > 1)} {first_few(numbers)}. `unfinished` reads them."
    ]
