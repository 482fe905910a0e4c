"""Array types, and how the statistics know a unit's arms."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

# An arm is its position in the protocol, and 0 is the control. A later stage may have these.
NOT_RANDOMIZED = -1
NOT_REACHED = -2
NOT_RANDOMIZED_LABEL = "(not randomized)"  # as a file has it
NO_SITE = -1
NO_ARMS: Ints = np.empty((0, 0), dtype=int)  # what comes before the first stage


def given(by_arm: Floats, arm: Ints) -> Floats:
    """From units × arms, the value of the arm that each unit got; the first's if it got none."""
    return by_arm.take(by_arm.shape[1] * np.arange(len(arm)) + np.maximum(arm, 0))


class Growing:
    """An array that takes new rows in amortised constant time."""

    def __init__(self, *row_shape: int, fill: float = np.nan, dtype: type = np.float64) -> None:
        self.fill = fill
        self._store: NDArray[Any] = np.empty((0, *row_shape), dtype=dtype)
        self.rows = self._store

    @classmethod
    def of(cls, rows: NDArray[Any], fill: float = np.nan) -> Self:
        """One that starts with a copy of these rows."""
        growing = cls(*rows.shape[1:], fill=fill, dtype=rows.dtype.type)
        growing.rows = growing._store = rows.copy()
        return growing

    def add(self, count: int) -> NDArray[Any]:
        """Append `count` rows of the fill value, and return them for the caller to set."""
        start, end = len(self.rows), len(self.rows) + count
        if end > len(self._store):
            self._store = np.empty_like(self._store, shape=(end * 3 // 2, *self.rows.shape[1:]))
            self._store[:start] = self.rows
        self.rows = self._store[:end]
        self.rows[start:] = self.fill
        return self.rows[start:]
