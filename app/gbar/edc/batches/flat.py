"""The forms in a REDCap export that is a table. Each form's columns end with its status."""

from functools import cached_property
from itertools import dropwhile

from gbar.edc.meaning import COMPLETE, STATUS_SUFFIX, Variable, field_of
from gbar.spelling import level_key
from gbar.tabular import Table


class FlatExport:
    """Any other table passes as one with no forms."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._names = [name.strip().lower() for name in table.columns]
        self._read: dict[str, list[str]] = {}

    def texts(self, column: str) -> list[str]:
        """Empty where there is no value, as in a column that the file lacks."""
        if column not in self._read:
            has = self._table.has(column)
            cells = self._table.text_cells(column) if has else [None] * len(self._table)
            self._read[column] = [str(cell or "") for cell in cells]
        return self._read[column]

    def variable(self, column: str) -> Variable:
        column = column.strip().lower()
        is_field = not (column.startswith("redcap_") or column in self._statuses)
        after = dropwhile(lambda name: name != column, self._names if is_field else [])
        status = next((name for name in after if name in self._statuses), "")
        return Variable(
            column=column, field=field_of(column), form=status.removesuffix(STATUS_SUFFIX)
        )

    def rows(self, variable: Variable) -> list[dict[str, str]]:
        """As much of each row as it takes to read the variable."""
        boxes = [name for name in self._names if field_of(name) == variable.field]
        names = [variable.column, variable.status_column, *boxes]
        cells = zip(*map(self.texts, names), strict=True)
        return [dict(zip(names, row, strict=True)) for row in cells]

    def unopened(self, variable: Variable, id_column: str) -> list[bool]:
        """Where the form is Incomplete and holds only zeros, as a blank form's calculations do."""
        if not variable.form:
            return [False] * len(self._table)
        end = start = self._names.index(variable.status_column)
        while start and self._names[start - 1] not in self._statuses:
            start -= 1
        own = [n for n in self._names[start:end] if not n.startswith("redcap_") and n != id_column]
        rows = zip(*map(self.texts, [variable.status_column, *own]), strict=True)
        return [set(map(level_key, row)) <= {"", "0"} for row in rows]

    @cached_property
    def _statuses(self) -> set[str]:
        values = {
            name: set(map(level_key, set(self.texts(name))))
            for name in self._names
            if name.endswith(STATUS_SUFFIX)
        }
        statuses = {name for name, held in values.items() if held <= {"", "0", "1", COMPLETE}}
        # Elsewhere, `visit_complete` is more likely a yes or no.
        is_redcaps = any(n.startswith("redcap_") or field_of(n) != n for n in self._names)
        return statuses if is_redcaps or any(COMPLETE in values[n] for n in statuses) else set()
