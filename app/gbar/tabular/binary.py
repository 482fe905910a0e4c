"""SAS, Stata, SPSS and .xls files. A damaged one can crash its library, so a child reads it."""

import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gbar.errors import InvalidInput, TooLarge
from gbar.tabular.cells import StoredNumber
from gbar.tabular.layout import Row, check_names
from gbar.tabular.limits import MAX_READING_SECONDS
from gbar.tabular.workbook import choose_sheet

_FORMATS = {
    "sav": ("an SPSS data set", rb"\$FL[23]"),
    "dta": ("a Stata data set", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sas7bdat": ("a SAS data set", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": ("a SAS transport file", rb"HEADER RECORD\*{7}"),
    "xls": ("an old Excel workbook (.xls)", rb"\xd0\xcf\x11\xe0"),
}
_READERS = threading.BoundedSemaphore(2)  # bounds the memory that uploads take together


def binary_format(data: bytes) -> str | None:
    return next((form for form, (_, mark) in _FORMATS.items() if re.match(mark, data)), None)


def read_old_workbook(
    data: bytes, wanted: Sequence[str], sheet: str | None, encoding: str | None
) -> list[Row]:
    sheets = {each["title"]: each for each in _extract(data, "xls", encoding)}

    def rows(title: str) -> list[Row]:
        return [list(map(_cell, row)) for row in sheets[title]["rows"]]

    visible = {title: each["visible"] for title, each in sheets.items()}
    return rows(choose_sheet(visible, rows, wanted, sheet))


def read_data_set(
    data: bytes, form: str, wanted: Sequence[str], encoding: str | None, path: Path | None
) -> tuple[dict[str, list[str]], dict[str, dict[str, str]]]:
    """Each column's cells, and the labels of its codes."""
    if find_spec("pyreadstat") is None:
        raise InvalidInput(
            f"The file is {_FORMATS[form][0]}, which needs an extra: pip install "
            "'gbar[stats-files]'. Or save its data as CSV or .xlsx."
        )
    columns = _extract(data, form, encoding, _catalog(path) if form == "sas7bdat" else None)
    check_names(dict(enumerate(column["name"] for column in columns)), wanted, "The file")
    return (
        {column["name"]: list(map(_cell, column["values"])) for column in columns},
        {
            column["name"]: {_cell(code): label for code, label in column["labels"]}
            for column in columns
        },
    )


def _catalog(path: Path | None) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if path else ()
    return next(filter(Path.is_file, beside), None)


def _extract(data: bytes, form: str, encoding: str | None, catalog: Path | None = None) -> Any:
    kind = _FORMATS[form][0]
    options = json.dumps([form, encoding, catalog and str(catalog)])
    command = [sys.executable, "-P", "-m", "gbar.tabular.extraction", options]
    # Each further thread of NumPy's would claim a share of the child's memory.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    try:
        with _READERS:
            child = subprocess.run(
                command,
                input=data,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                timeout=MAX_READING_SECONDS,
            )
    except subprocess.TimeoutExpired:
        raise TooLarge(
            f"The file is {kind} that takes over {MAX_READING_SECONDS} seconds to read, so it is "
            "damaged or too large. Save its data as CSV."
        ) from None
    reply = json.loads(child.stdout) if child.returncode == 0 else {"damage": "reading failed"}
    if "too_large" in reply:
        raise TooLarge(reply["too_large"])
    if "damage" in reply:
        its_catalog = f" Its labels were sought in {catalog.name}." if catalog else ""
        raise InvalidInput(
            f"The file looks like {kind}, but cannot be read ({reply['damage']}). It may be "
            "damaged, cut short or protected by a password, or need its `encoding` named. Save it "
            f"again, or as CSV.{its_catalog}"
        )
    return reply["content"]


def _cell(value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return StoredNumber(repr(value).removesuffix(".0"))
