"""A study's own codes for a missing value: `-99` in every column, or `healed=9` in one."""

from collections.abc import Collection, Mapping, Sequence

from gbar.errors import InvalidInput, shown
from gbar.spelling import level_key, read_number
from gbar.tabular.cells import name_key


class MissingCodes:
    def __init__(self, given: Collection[str], cells: Mapping[str, Sequence[str]]) -> None:
        self._everywhere: set[object] = set()
        self._by_column: dict[str, set[object]] = {name_key(name): set() for name in cells}
        for entry in map(str, given):
            column, _, code = entry.rpartition("=")
            if column and name_key(column) in self._by_column:
                self._by_column[name_key(column)].add(_key(code))
            elif column and not any(entry in values for values in cells.values()):
                raise InvalidInput(
                    f"missing: got {shown(entry)}, but there is no column named {shown(column)}"
                )
            else:
                self._everywhere.add(_key(entry))

    def apply_to(self, name: str) -> bool:
        return bool(self._everywhere or self._by_column[name_key(name)])

    def among(self, name: str, cells: Sequence[str], labels: Mapping[str, str]) -> set[str]:
        """The cells that are codes, or whose labels are."""
        keys = self._everywhere | self._by_column[name_key(name)]
        return {
            cell
            for cell in set(cells)
            if _key(cell) in keys or (cell in labels and _key(labels[cell]) in keys)
        }


def _key(code: str) -> object:
    """99.9 is 99.90, however many decimals the column was written with."""
    key = level_key(code)
    return (read_number(key) or key) if "." in key else key
