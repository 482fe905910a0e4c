"""The child process of `binary`: a file on standard input, and its values as JSON on output."""

import io
import json
import math
import sys
import unicodedata
from contextlib import redirect_stdout, suppress
from datetime import date, datetime, time
from typing import Any

import numpy as np

from gbar.errors import TooLarge, shown
from gbar.tabular.limits import (
    MAX_CELLS,
    MAX_READING_BYTES,
    MAX_READING_SECONDS,
    MAX_ROWS,
    MAX_UNPACKED_BYTES,
    check_limit,
    check_shape,
)


def main() -> None:
    _confine()
    form, encoding, catalog = json.loads(sys.argv[1])
    data = sys.stdin.buffer.read()
    try:
        with redirect_stdout(sys.stderr):
            content = (
                _sheets(data, encoding)
                if form == "xls"
                else _columns(data, form, encoding, catalog)
            )
        reply: dict[str, Any] = {"content": content}
    except TooLarge as error:
        reply = {"too_large": str(error)}
    except Exception as error:  # the libraries report damage with whatever exception they meet
        reply = {"damage": shown(str(error) or type(error).__name__, 120)}
    sys.stdout.write(json.dumps(reply))


def _confine() -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a dump would hold patients' data
        resource.setrlimit(resource.RLIMIT_CPU, (2 * MAX_READING_SECONDS,) * 2)
        resource.setrlimit(resource.RLIMIT_AS, (MAX_READING_BYTES,) * 2)


def _columns(data: bytes, form: str, encoding: str | None, catalog: str | None) -> list[Any]:
    import pyreadstat

    if form == "xport":
        _check_transport(data)
    options: dict[str, Any] = {"output_format": "dict", "encoding": encoding}
    read = getattr(pyreadstat, f"read_{form}")
    _, about = read(io.BytesIO(data), metadataonly=True, **options)
    width = max(about.number_columns, 1)
    check_shape(about.number_rows or 0, width)
    # Not every file declares its length, so one row past the limit is read.
    most = min(MAX_ROWS, MAX_CELLS // width) + 1
    columns, about = read(io.BytesIO(data), row_limit=most, **options)
    check_shape(max(map(len, columns.values()), default=0), width)
    _check_text(columns.values())

    labels = about.variable_value_labels
    if catalog:
        formats = pyreadstat.read_sas7bcat(catalog, **options)[1].value_labels
        labels = {name: formats.get(key, {}) for name, key in about.variable_to_label.items()}
    extracted = []
    for name, values in columns.items():
        if about.readstat_variable_types[name] == "float":  # or 0.1 would be 0.10000000149
            values = [None if value is None else float(str(np.float32(value))) for value in values]
        pairs = [(_plain(code), _plain(label)) for code, label in labels.get(name, {}).items()]
        extracted.append({"name": name, "values": list(map(_plain, values)), "labels": pairs})
    return extracted


def _check_transport(data: bytes) -> None:
    """The format has no count of rows, so the library would read either fault as data."""
    if len(data) % 80:
        raise ValueError("it ends in the middle of a record")
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise ValueError("it holds several data sets, and one is needed")


def _sheets(data: bytes, encoding: str | None) -> list[Any]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, encoding_override=encoding, ragged_rows=True, logfile=sys.stderr
    )

    def value(cell: Any) -> object:
        match cell.ctype:
            case xlrd.XL_CELL_BOOLEAN:
                return "TRUE" if cell.value else "FALSE"
            case xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            case xlrd.XL_CELL_DATE:
                with suppress(OverflowError):
                    moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                    return _plain(moment.time() if 0 <= cell.value < 1 else moment)
        return _plain(cell.value)

    check_limit(sum(sheet.nrows * sheet.ncols for sheet in book.sheets()), MAX_CELLS, "cells")
    _check_text(sheet.row_values(row) for sheet in book.sheets() for row in range(sheet.nrows))
    return [
        {
            "title": sheet.name,
            "visible": not sheet.visibility,
            "rows": [[*map(value, row), *[""] * (sheet.ncols - len(row))] for row in sheet],
        }
        for sheet in book.sheets()
    ]


def _check_text(groups: Any) -> None:
    size = sum(len(value) for values in groups for value in values if isinstance(value, str))
    check_limit(size, MAX_UNPACKED_BYTES, "bytes when unpacked")


def _plain(value: object) -> object:
    match value:
        case str():
            return unicodedata.normalize("NFC", value)
        case float() if math.isnan(value):
            return None
        case datetime() if value.time() == time():
            return value.date().isoformat()
        case date() | time():
            return value.isoformat()
    return value


if __name__ == "__main__":
    main()
