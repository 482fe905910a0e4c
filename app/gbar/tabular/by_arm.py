"""The names of columns that hold one value for each arm or stage, such as `initial.low`."""

from collections.abc import Iterable

from gbar.tabular.cells import name_key


def for_arm(stem: str, arm: str) -> str:
    return f"{stem}.{arm}"


def for_stage(stem: str, stage: int) -> str:
    """`stage` counts from 0."""
    return f"{stem}_{stage + 1}" if stage else stem


def arms_under(stem: str, columns: Iterable[str]) -> list[str]:
    """The arms that have a column under this stem, in the columns' order."""
    depth = stem.count(".") + 1
    split = (column.split(".", depth) for column in columns)
    return [
        parts[depth]
        for parts in split
        if len(parts) > depth and name_key(".".join(parts[:depth])) == name_key(stem)
    ]
