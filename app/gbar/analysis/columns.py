"""A table's columns in the forms that the statistics take."""

from collections.abc import Iterable, Sequence

import numpy as np

from gbar.analysis.levels import ABSENT, Levels, some
from gbar.arrays import Flags, Floats
from gbar.errors import InvalidInput, shown
from gbar.protocol import Covariate
from gbar.protocol.design import MAX_SITES
from gbar.protocol.values import LARGEST_NUMBER
from gbar.protocol.variables import MAX_LEVELS
from gbar.spelling import level_key
from gbar.tabular import Table
from gbar.tabular.by_arm import for_arm
from gbar.tabular.dates import days, has_dates

Encoded = tuple[Floats, tuple[str, ...]]
"""Numbers or levels' positions, with NaN where missing, and the levels if there are any."""

_FEW_LEVELS = 10


def require(table: Table, name: str, values: Floats, good: Flags, allowed: str) -> None:
    """Refuse the first row that is not `good`."""
    if not good.all():
        row = table.first(~good)
        got = "has no value" if np.isnan(values[row]) else f"got {values[row]:.10g}"
        raise table.refusal(row, name, f"{got}; allowed: {allowed}.")


def levels_of(table: Table, name: str, expected: Iterable[object] = ()) -> Levels:
    """An `expected` level is one even if it looks like a missing value, as the region "NA" does."""
    keys = {level_key(label) for label in expected if label is not None}
    if labels := table.labels(name):
        return Levels.of(table.identifiers(name), labels)
    kept = [cell for cell in set(table.identifiers(name)) if cell and level_key(cell) in keys]
    return Levels.of(table.text(name, keep=kept))


def numbers(table: Table, name: str) -> Floats:
    """A number in every row."""
    values = table.numbers(name)
    require(table, name, values, ~np.isnan(values), "a number in every row with an arm")
    return _moderate(table, name, values)


def probabilities(table: Table, name: str) -> Floats:
    values = table.numbers(name)
    require(table, name, values, (values >= 0) & (values <= 1), "a probability from 0 to 1")
    return values


def by_arm(table: Table, stem: str, arms: Sequence[str]) -> list[str]:
    """The names of the columns STEM.ARM, all of which must be there."""
    names = [for_arm(stem, arm) for arm in arms]
    if absent := [name for name in names if not table.has(name)]:
        raise InvalidInput(
            f"Each of the {len(arms)} arms needs its own column under {shown(stem)}, and the data "
            f"lack {some(absent)}."
        )
    return names


def require_sites(name: str, sites: Levels, most: float) -> None:
    if len(sites.labels) > min(most, MAX_SITES):
        raise InvalidInput(
            f"site: column {shown(name)} has {len(sites.labels):,} different values in "
            f"{len(sites.codes):,} rows ({some(sites.labels, 3)}), so it does not look like a site."
        )


def outcomes(table: Table, name: str, event: object = None) -> Floats:
    """With `event`, 1 for that level and 0 for the column's other one."""
    if event is None:
        try:
            return _moderate(table, name, table.outcomes(name))
        except InvalidInput as error:
            if len(Levels.of(table.text(name)).labels) != 2:
                raise
            raise InvalidInput(f"{error} For a binary outcome, name its `event` level.") from None
    levels = levels_of(table, name, [event])
    position = levels.require("event", event, name)
    if len(levels.labels) > 2:
        raise InvalidInput(
            f"event: needs an outcome with two levels; column {shown(name)} holds "
            f"{some(levels.labels)}. Recode them, or declare those that mean `missing`."
        )
    return np.where(levels.codes == ABSENT, np.nan, levels.codes == position)


def covariate(table: Table, name: str, *, categorical: bool, exported: bool) -> Encoded:
    """A covariate of undeclared type. In an `exported` file, no cell is a slip of the hand."""
    labels = table.labels(name)
    is_labelled = bool(labels) and labels.keys() >= set(table.cells(name)) - {""}
    values: Floats | list[str | None] = []
    if not (categorical or is_labelled):
        try:
            values = table.values(name)
        except InvalidInput as error:
            if not exported:
                hint = "If the column holds levels, name it as `categorical`."
                raise InvalidInput(f"{error} {hint}") from None
        else:
            if not isinstance(values, list):
                return _moderate(table, name, values), ()
    levels = Levels.of(table.identifiers(name)) if exported else levels_of(table, name)
    count, filled = len(levels.labels), int(np.sum(levels.codes != ABSENT))
    too_many = count > MAX_LEVELS or (not exported and count > max(_FEW_LEVELS, filled / 2))
    if not exported and isinstance(values, list) and has_dates(values):
        try:
            return days(table, name), ()
        except InvalidInput:
            if too_many:  # a few unclear dates still serve as levels
                raise
    if too_many:
        raise InvalidInput(
            f"covariates: column {shown(name)} has {count:,} different values in {filled:,} rows "
            f"({some(levels.labels, 3)}), so it looks like an id or free text. Leave it out, "
            f"or recode it as numbers, as dates such as 2024-03-31, or "
            f"as a few levels (at most {MAX_LEVELS})."
        )
    return np.where(levels.codes == ABSENT, np.nan, levels.codes), levels.labels


def declared_covariate(table: Table, declared: Covariate) -> Encoded:
    name = declared.name
    if not declared.levels:
        return _moderate(table, name, table.numbers(name)), ()
    levels = levels_of(table, name, declared.levels)
    codes = recoded(levels, declared.levels)
    unknown = np.isnan(codes) & (levels.codes != ABSENT)
    if unknown.any():
        row = table.first(unknown)
        got = shown(levels.labels[levels.codes[row]])
        raise table.refusal(row, name, f"got {got}; the protocol allows {some(declared.levels)}.")
    return codes, declared.levels


def recoded(levels: Levels, labels: Sequence[str]) -> Floats:
    """Each row's position in `labels`, or NaN."""
    codes = np.full(len(levels.codes), np.nan)
    for position, label in enumerate(labels):
        if (found := levels.find(label)) is not None:
            codes[levels.codes == found] = position
    return codes


def _moderate(table: Table, name: str, values: Floats) -> Floats:
    allowed = f"a number at most {LARGEST_NUMBER:g} in size"
    require(table, name, values, ~(np.abs(values) > LARGEST_NUMBER), allowed)
    return values
