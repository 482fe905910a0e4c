"""A column of labels as codes, however each label was spelled."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gbar.arrays import Ints
from gbar.errors import InvalidInput, shown
from gbar.spelling import ANSWERS, level_key

ABSENT = -1


@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]  # each as it was first spelled
    codes: Ints  # each row's position in `labels`, or ABSENT
    keys: tuple[str, ...]

    @classmethod
    def of(cls, cells: Sequence[str | None]) -> Self:
        keys = {cell: level_key(cell) for cell in dict.fromkeys(cells) if cell is not None}
        # Y is yes among answers, but not among the levels X, Y and Z.
        if all(ANSWERS.get(key, key) in ("0", "1") for key in keys.values()):
            keys = {cell: ANSWERS.get(key, key) for cell, key in keys.items()}
        spelled = {key: cell for cell, key in reversed(keys.items())}
        positions = {key: position for position, key in enumerate(sorted(spelled))}
        codes = [ABSENT if cell is None else positions[keys[cell]] for cell in cells]
        return cls(
            tuple(map(spelled.__getitem__, positions)), np.array(codes, int), tuple(positions)
        )

    def find(self, label: object) -> int | None:
        key = level_key(label)
        if set(self.keys) <= {"0", "1"}:
            key = ANSWERS.get(key, key)
        return self.keys.index(key) if key in self.keys else None

    def require(self, field: str, label: object, column: str) -> int:
        position = self.find(label)
        if position is None:
            raise InvalidInput(
                f"{field}: got {shown(label)}; column {shown(column)} holds {some(self.labels)}"
            )
        return position

    def first_row(self, position: int) -> int:
        return int(np.argmax(self.codes == position))


def some(values: Iterable[object], most: int = 10) -> str:
    """The first few of a user's values, for a message."""
    listed = list(values)
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(map(shown, listed[:most])) + rest or "nothing"
