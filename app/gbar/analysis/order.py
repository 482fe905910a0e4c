"""An order of the units that follows from their values, and not from where their rows stood."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gbar.analysis import columns
from gbar.analysis.levels import Levels
from gbar.arrays import Floats, Ints
from gbar.errors import InvalidInput
from gbar.tabular import Table
from gbar.tabular.dates import days


def enrolment_order(table: Table, name: str) -> Floats:
    """Numbers as they are, and dates as their ranks."""
    if not isinstance(table.values(name), list):
        return columns.numbers(table, name)
    ranks = days(table, name, ranked=True)
    columns.require(table, name, ranks, ~np.isnan(ranks), "a number or a date in every row")
    return ranks


def canonical_order(
    covariates: Floats, further: Sequence[NDArray[Any]], enrolment: Floats | None
) -> Ints:
    """Sorted by value, shuffled in one fixed way, and then sorted by `enrolment` if it is known.

    Folds are dealt along this order. After the shuffle they are as good as random, and only ranks
    count, so a change of units moves nobody.
    """
    keys = [*sorted(covariates.T, key=_precedence), *further]
    sorted_rows = np.lexsort((keys if enrolment is None else [*keys, enrolment])[::-1])
    # NumPy promises that this generator's stream will never change.
    rows = sorted_rows[np.random.RandomState(0).permutation(len(sorted_rows))]
    return rows if enrolment is None else rows[np.argsort(enrolment[rows], kind="stable")]


def sort_keys(table: Table, names: Iterable[str]) -> list[NDArray[Any]]:
    """Those of these columns that the table has. Whoever needs a column reports its faults."""
    keys: list[NDArray[Any]] = []
    for name in filter(table.has, names):
        try:
            keys.append(table.numbers(name))
        except InvalidInput:
            keys.append(Levels.of(table.cells(name)).codes)
    return keys


def _precedence(values: Floats) -> tuple[int, list[int], list[float]]:
    """The finest covariate leads, so that its name and the coding of levels seldom matter."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return -len(distinct), sorted(counts.tolist()), distinct.tolist()
