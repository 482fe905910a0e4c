"""A user's file to a `Table`, whatever its format."""

from collections.abc import Collection, Sequence
from pathlib import Path

from gbar.errors import InvalidInput, shown
from gbar.files import read_file
from gbar.tabular.binary import binary_format, read_data_set, read_old_workbook
from gbar.tabular.decoding import decode
from gbar.tabular.delimited import read_delimited
from gbar.tabular.layout import split_columns
from gbar.tabular.limits import MAX_FILE_BYTES, check_limit
from gbar.tabular.table import Table
from gbar.tabular.workbook import read_workbook

_ZIP = b"PK\x03\x04"
_UNSUPPORTED = {
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF",
    b"**COMPRESSED**": "a SAS file made by PROC CPORT",
    b"<?xml": "XML",
}


def read_table(
    source: Path | bytes,
    *,
    columns: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] = (),
) -> Table:
    """Read delimited text, a workbook, or a SAS, Stata or SPSS file, as the content shows.

    `columns` are the names that the caller needs: they locate the header and the sheet, and a
    file without them is refused. `sheet`, `encoding` and `decimal` ("." or ",") settle what the
    file leaves open. `missing` adds a study's own codes for a missing value, such as "UNK",
    or "healed=9" for one column.
    """
    if decimal not in (None, ".", ","):
        raise InvalidInput(f"The decimal mark must be '.' or ',', not {shown(decimal)}.")
    data = source if isinstance(source, bytes) else read_file(source, MAX_FILE_BYTES)
    check_limit(len(data), MAX_FILE_BYTES, "bytes")
    for signature, kind in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise InvalidInput(f"The file is {kind}. Save its data as plain CSV or .xlsx.")
    form = binary_format(data)
    if form == "xls":
        rows, separator = read_old_workbook(data, columns, sheet, encoding), None
    elif form:
        path = None if isinstance(source, bytes) else source
        stored, labels = read_data_set(data, form, columns, encoding, path)
        numbers = range(1, max(map(len, stored.values()), default=0) + 1)
        return Table(
            stored, numbers, separator=",", decimal=decimal, missing=missing, labels=labels
        )
    elif data.startswith(_ZIP):
        rows, separator = read_workbook(data, columns, sheet), None
    else:
        rows, separator = read_delimited(decode(data, encoding), columns)
    cells, row_numbers = split_columns(rows, columns)
    return Table(cells, row_numbers, separator=separator, decimal=decimal, missing=missing)
