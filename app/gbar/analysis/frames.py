"""Data frames, mappings and arrays as a `Table`, so that they are read by the rules for files."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gbar.errors import InvalidInput, shown
from gbar.tabular import Table
from gbar.tabular.cells import StoredNumber, name_key

_ABSENT_TYPES = ("NoneType", "NAType", "NaTType")  # by name, since pandas may not be installed


class Frame(Mapping[str, Sequence[str]]):
    """Named columns. Each becomes cells when it is first read, so an unused one costs nothing."""

    def __init__(self, data: Any) -> None:
        self._columns: dict[str, Any] = {}
        self._cells: dict[str, list[str]] = {}
        self._index: Any = None
        for name, values in [] if data is None else named_columns("data", data):
            self._put(name, values)

    def __getitem__(self, name: str) -> Sequence[str]:
        if name not in self._cells:
            self._cells[name] = _cells(name, self._columns[name])
        return self._cells[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def add(self, name: str, values: Any) -> str:
        """Returns the column's name, which is `name` unless other values have that name."""
        own = name
        while name_key(own) in map(name_key, self._columns):
            own += "_"
        self._put(own, values)
        if own != name and name in self._columns and self[own] == self[name]:
            del self._cells[own]
            self._columns[name] = self._columns.pop(own)
            return name
        return own

    @property
    def rows(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def is_categorical(self, name: str) -> bool:
        return any(
            str(getattr(values, "dtype", "")).casefold().startswith(("categor", "enum"))
            for own, values in self._columns.items()
            if name_key(own) == name_key(name)
        )

    def table(self, decimal: str | None, missing: Sequence[str]) -> Table:
        return Table(self, range(1, self.rows + 1), separator=",", decimal=decimal, missing=missing)

    def _put(self, name: str, values: Any) -> None:
        is_column = hasattr(values, "__len__") and getattr(values, "ndim", 1) == 1
        if not is_column or isinstance(values, str | bytes | Mapping | set):
            raise InvalidInput(
                f"{shown(name)}: got {_kind(values)}; allowed: a column's name, or one value a unit"
            )
        for other, column in self._columns.items():
            if name_key(other) == name_key(name):
                raise InvalidInput(f"Two columns are named {shown(name)}. Rename one of them.")
            if len(column) != len(values):
                raise InvalidInput(
                    f"{shown(name)} has {len(values):,} values, but {shown(other)} has "
                    f"{len(column):,}. Every column needs one value a unit."
                )
        if hasattr(index := getattr(values, "index", None), "equals"):
            if self._index is not None and not self._index.equals(index):
                raise InvalidInput(
                    f"{shown(name)} has another index than the columns before it, and rows are "
                    "matched by position. Align them first."
                )
            self._index = index
        self._columns[name] = values


def named_columns(field: str, data: Any) -> list[tuple[str, Any]]:
    """The columns of a mapping, a data frame, a structured array or a list of records."""
    if isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items")):
        return [(str(name), values) for name, values in data.items()]
    names = getattr(data, "columns", None) or getattr(getattr(data, "dtype", None), "names", None)
    if names:
        return [(str(name), data[name]) for name in names]
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        return [(str(key), [row.get(key) for row in data]) for key in keys]
    raise InvalidInput(
        f"{field}: got {_kind(data)}; allowed: a path, a data frame, a mapping of names to "
        "columns, or a list of records"
    )


def _kind(value: Any) -> str:
    shape = getattr(value, "shape", None)
    return f"an array of shape {shape}" if shape else f"a value of type {type(value).__name__}"


def _cells(name: str, values: Any) -> list[str]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        values = values.astype("datetime64[us]")  # nanoseconds would come out as integers
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    if any(isinstance(value, list | tuple) for value in listed[:1]):
        raise InvalidInput(f"{shown(name)}: got rows of values; allowed: one value a unit")
    return list(map(_cell, listed))


def _cell(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return "" if math.isnan(value) else StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if type(value).__name__ in _ABSENT_TYPES else str(value)
