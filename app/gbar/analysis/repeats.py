"""Several rows for one person, which would count as several people."""

import re
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gbar.analysis.levels import ABSENT, Levels, some
from gbar.arrays import Floats, Ints
from gbar.errors import InvalidInput, shown
from gbar.spelling import level_key
from gbar.tabular import Table

_PERSON = "u?subj|subject|pat|patient|pt|participant|person|record"
_ID_NAME = re.compile(rf"(study|unit|case|p|s)?id|(study)?({_PERSON})(id|no|nr|num|number|code)?")
_LEADING_COLUMNS = 5  # where an id of any other name is looked for
_LEAST_PEOPLE = 8
_MOSTLY = 0.9
_BY_CHANCE = 1e-6


class Repeats(NamedTuple):
    column: str | None  # None if only the covariates show them
    people: int
    rows: list[int]  # of one person, numbered as in the file


def require_distinct_ids(table: Table, name: str) -> None:
    rows: dict[str, list[int]] = defaultdict(list)
    spelt: dict[str, str] = {}
    for row, cell in zip(table.row_numbers, table.identifiers(name), strict=True):
        if cell is not None:
            rows[key := level_key(cell)].append(row)
            spelt.setdefault(key, cell)
    if repeated := [key for key in rows if len(rows[key]) > 1]:
        named = "; ".join(f"{shown(spelt[key])} in rows {some(rows[key])}" for key in repeated[:5])
        more = f"; and {len(repeated) - 5:,} more ids" if len(repeated) > 5 else ""
        raise InvalidInput(
            f"id: column {shown(name)} repeats {named}{more}. The analysis takes one row a unit: "
            "keep one visit, or sum up each unit's visits in one row."
        )


def suspected_repeats(
    table: Table, covariates: Floats, arms: Ints, chance: Floats
) -> Repeats | None:
    """`chance` is each unit's chance of the arm that it got."""
    profiles = np.unique(np.nan_to_num(covariates, nan=np.inf), axis=0, return_inverse=True)[1]
    profiles = profiles.reshape(-1)
    names = {name: re.sub("[^a-z]", "", name.casefold()) for name in table.columns}
    ids = [name for name in names if _ID_NAME.fullmatch(names[name])]
    for name in dict.fromkeys([*ids[:_LEADING_COLUMNS], *table.columns[:_LEADING_COLUMNS]]):
        with suppress(InvalidInput):  # an unused column may hold anything
            cells = table.cells(name)
            if len(set(cells)) == len(cells) and name not in ids:
                continue
            codes = Levels.of(table.text(name)).codes
            groups = _Groups(np.where(codes == ABSENT, -1 - np.arange(len(codes)), codes))
            if codes.max() + 1 < _LEAST_PEOPLE or not groups.repeated.any():
                continue
            same_arm, same_profile = groups.share_alike(arms), groups.share_alike(profiles)
            if name in ids:  # but numbers that start again at each site are no repeats
                has_profiles = profiles.max() > 0
                agree = max(same_arm, same_profile * has_profiles, len(groups.sizes) / len(arms))
                found = agree >= _MOSTLY
            else:
                found = min(same_arm, same_profile) >= _MOSTLY and groups.keep_arms(arms, chance)
            if found:
                return groups.describe(table, name)
    if _Groups(profiles).keep_arms(arms, chance):
        return _Groups(profiles * (arms.max() + 1) + arms).describe(table, None)
    return None


class _Groups:
    """The rows that share a key."""

    def __init__(self, keys: Ints) -> None:
        _, self.first, self.codes, self.sizes = np.unique(keys, True, True, True)
        self.repeated = self.sizes > 1

    def share_alike(self, values: Ints) -> float:
        """The share of groups of several rows in which `values` has one value."""
        differing = np.bincount(self.codes, values != values[self.first][self.codes])
        return float(np.mean(differing[self.repeated] == 0))

    def keep_arms(self, arms: Ints, chance: Floats) -> bool:
        """Whether groups stay in one arm far more often than strangers would."""
        count = int(self.repeated.sum())
        in_arms = np.unique(arms[self.first][self.repeated])
        if count < _LEAST_PEOPLE or len(in_arms) < 2:
            return False
        # The chance that the others follow the group's first row.
        own = np.clip(chance[self.first], 1e-9, 1 - 1e-9)
        expected = np.mean((own ** (self.sizes - 1))[self.repeated]).clip(1e-12)
        seen = np.clip(self.share_alike(arms), 1e-12, 1 - 1e-12)
        # Chernoff's bound on the chance of as many.
        surprise = seen * np.log(seen / expected) + (1 - seen) * np.log((1 - seen) / (1 - expected))
        return bool(seen > (1 + expected) / 2 and count * surprise > -np.log(_BY_CHANCE))

    def describe(self, table: Table, column: str | None) -> Repeats:
        example = self.codes == self.codes[table.first(self.repeated[self.codes])]
        return Repeats(
            column, len(self.sizes), sorted(np.array(table.row_numbers)[example].tolist())
        )
