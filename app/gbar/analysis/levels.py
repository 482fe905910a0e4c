"""A column of labels as codes, however each label was spelled."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gbar.arrays import Ints
from gbar.errors import InvalidInput, first_few, shown
from gbar.spelling import ANSWERS, level_key

ABSENT = -1


@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]  # each as it is most often spelled
    codes: Ints  # each row's position in `labels`, or ABSENT
    keys: tuple[str, ...]
    aliases: Mapping[str, int]  # the position of each labelled code

    @classmethod
    def of(cls, cells: Sequence[str | None], labels: Mapping[str, str] | None = None) -> Self:
        """`labels` gives names to codes. Either then finds the level."""
        named = {
            code: labels[code] for code in filter(None, set(cells)) if labels and code in labels
        }
        if named:
            cells = [cell and named.get(cell, cell) for cell in cells]
        counts = Counter(cell for cell in cells if cell is not None)
        keys = {cell: level_key(cell) for cell in sorted(counts, key=lambda c: (-counts[c], c))}
        # Y is yes among answers, but not among the levels X, Y and Z.
        if all(ANSWERS.get(key, key) in ("0", "1") for key in keys.values()):
            keys = {cell: ANSWERS.get(key, key) for cell, key in keys.items()}
        spelled = {key: cell for cell, key in reversed(keys.items())}
        positions = {key: position for position, key in enumerate(sorted(spelled))}
        codes = [ABSENT if cell is None else positions[keys[cell]] for cell in cells]
        aliases = {level_key(code): positions[keys[label]] for code, label in named.items()}
        spellings = tuple(map(spelled.__getitem__, positions))
        return cls(spellings, np.array(codes, int), tuple(positions), aliases)

    def find(self, label: object) -> int | None:
        key = level_key(label)
        coded = self.aliases.get(key)
        if set(self.keys) <= {"0", "1"} and coded is None:
            key = ANSWERS.get(key, key)
        if key not in self.keys:
            return coded
        position = self.keys.index(key)
        if coded is not None and level_key(self.labels[position]) == key and coded != position:
            raise InvalidInput(
                f"{shown(label)} is the label of one level, and the code of another, "
                f"{shown(self.labels[coded])}. Change the value labels so that they differ."
            )
        return position if coded is None else coded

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
    return first_few([shown(value) for value in values], most) or "nothing"
