"""An .xlsx workbook to a grid of cells."""

import io
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, time
from itertools import repeat
from typing import Any

from gbar.errors import GbarError, InvalidInput, TooLarge, shown
from gbar.tabular.cells import UNCALCULATED, StoredNumber, name_key
from gbar.tabular.layout import Row, find_header
from gbar.tabular.limits import (
    MAX_CELLS,
    MAX_PACKING_RATIO,
    MAX_UNPACKED_BYTES,
    check_limit,
    check_shape,
)

_FORMULA_WITHOUT_RESULT = re.compile(rb"</f>\s*(?:<v\s*/>|<v></v>|</c>)")
_RESAVE = "Open it in a spreadsheet program and save it as .xlsx or CSV."


def read_workbook(data: bytes, wanted: Sequence[str], sheet: str | None) -> list[Row]:
    """The rows of `sheet`, or of the one visible sheet that has the wanted columns."""
    import openpyxl  # slow to import, and most files are CSV

    try:
        unpacked = _unpack(data)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it drops. Only values matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            options = {"read_only": True, "keep_links": False}
            book = openpyxl.load_workbook(io.BytesIO(unpacked), data_only=True, **options)
            visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
            chosen = book[choose_sheet(visible, lambda title: _rows(book[title]), wanted, sheet)]
            formulas = None
            if _FORMULA_WITHOUT_RESULT.search(unpacked):
                formulas = openpyxl.load_workbook(io.BytesIO(unpacked), **options)[chosen.title]
            rows = list(_rows(chosen, formulas))
    except GbarError:
        raise
    except Exception as error:  # openpyxl reports damage with whatever exception it meets
        raise InvalidInput(
            f"The file is a damaged workbook, or some other kind of zip archive. {_RESAVE}"
        ) from error
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) if row else () for row in rows]


def _unpack(data: bytes) -> bytes:
    """The same archive without compression, which can hold no surprise for openpyxl."""
    plain = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(plain, "w") as copy:
        parts = {part.filename: part for part in source.infolist()}
        size = sum(part.file_size for part in parts.values())
        check_limit(len(parts), 10_000, "parts")
        check_limit(size, MAX_UNPACKED_BYTES, "bytes when unpacked")
        if size > MAX_PACKING_RATIO * len(data):
            raise TooLarge(
                f"The file unpacks to more than {MAX_PACKING_RATIO} times its size. Save it as CSV."
            )
        for name, part in parts.items():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InvalidInput(f"The file is not compressed as a workbook is. {_RESAVE}")
            # Reading in pieces stops at the declared size, even if that is a lie.
            with source.open(part) as packed, copy.open(name, "w") as target:
                shutil.copyfileobj(packed, target)
    unpacked = plain.getvalue()
    if b"<!ENTITY" in unpacked:  # defusedxml, which openpyxl uses, stops other spellings
        raise InvalidInput(f"The workbook declares XML entities, which are not read. {_RESAVE}")
    return unpacked


def choose_sheet(
    visible: Mapping[str, bool],
    rows: Callable[[str], Iterable[Row]],
    wanted: Sequence[str],
    name: str | None,
) -> str:
    """`visible` has every sheet's title."""
    sheets = list(visible)
    if name is not None:
        for sheet in sheets:
            if name_key(sheet) == name_key(name):
                return sheet
        raise InvalidInput(f"The workbook has no sheet {shown(name)}. It has {_titles(sheets)}.")
    if not sheets:
        raise InvalidInput(f"The workbook has no sheet of data. {_RESAVE}")
    matches = {
        sheet: header.matches
        for sheet in sheets
        if visible[sheet] and (header := find_header(rows(sheet), wanted))
    }
    most = max(matches.values(), default=0)
    best = [sheet for sheet, count in matches.items() if count == most]
    if len(best) > 1 and most == len(set(map(name_key, wanted))):
        raise InvalidInput(
            f"The data could be in any of the sheets {_titles(best)}. "
            "Say which sheet to read, or save that one alone."
        )
    return (best or sheets)[0]


def _titles(sheets: Sequence[str]) -> str:
    return ", ".join(map(shown, sheets[:20]))


def _rows(sheet: Any, formulas: Any = None) -> Iterator[list[str]]:
    """Each row up to its last value. `formulas` is the same sheet, read without its results."""
    sources = _stored_rows(formulas) if formulas else repeat(())
    width = visited = 0
    for number, (cells, source) in enumerate(zip(_stored_rows(sheet), sources, strict=False), 1):
        row = [_text(cell.value) for cell in cells]
        for place, cell in enumerate(source):
            # A formula whose result is the empty text has the type "str".
            if cell.data_type == "f" and not row[place] and cells[place].data_type == "n":
                row[place] = UNCALCULATED
        while row and not row[-1]:
            row.pop()
        # Formatting can add empty cells up to the sheet's edges. They take time, but no memory.
        width, visited = max(width, len(row)), visited + len(cells)
        check_limit(visited, MAX_CELLS, "cells")
        check_shape(number, width if row else 0)
        yield row


def _stored_rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs declare too few rows, and openpyxl believes them
    return sheet.iter_rows()


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int() | float():
            return StoredNumber(repr(value).removesuffix(".0"))
        case datetime() if value.time() == time():
            return value.date().isoformat()
        case date() | time():
            return value.isoformat()
    return str(value)
