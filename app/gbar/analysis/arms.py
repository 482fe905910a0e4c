"""Which of a file's arms are analysed, in what order, and the arms of its later stages."""

from collections.abc import Sequence

import numpy as np

from gbar.analysis import columns
from gbar.analysis.levels import ABSENT, Levels, some
from gbar.arrays import NOT_RANDOMIZED, NOT_RANDOMIZED_LABEL, NOT_REACHED, Ints
from gbar.errors import InvalidInput, shown
from gbar.protocol.design import MAX_ARMS
from gbar.tabular import Table
from gbar.tabular.by_arm import for_stage

OTHER = -2

Arms = tuple[tuple[str, ...], Ints]
"""The labels, and each row's position among them: ABSENT with no arm, OTHER if it is left out."""


def two_arms(table: Table, column: str, control: object, treatment: object, exported: bool) -> Arms:
    given = columns.levels_of(table, column, [treatment, control])
    if exported and len(given.labels) == 1:  # the control arm has a name such as "N/A"
        given = Levels.of(table.identifiers(column))
    second = given.require("treatment", treatment, column)
    if control is None:
        first = _the_other(table, column, given, second)
    elif (first := given.require("control", control, column)) == second:
        raise InvalidInput(f"control: got {shown(control)}, which is also the treatment")
    codes = np.select(
        [given.codes == code for code in (first, second, ABSENT)], [0, 1, ABSENT], OTHER
    )
    return (given.labels[first], given.labels[second]), codes


def _the_other(table: Table, column: str, arms: Levels, treatment: int) -> int:
    _require_two(column, arms)
    if len(arms.labels) > 2:
        raise table.refusal(
            arms.first_row(_rarest(arms)),
            column,
            f"{shown(arms.labels[_rarest(arms)])} is one of {len(arms.labels):,} arms "
            f"({some(arms.labels)}), and a comparison takes two. Correct it if it is a slip, "
            "name the `control` level to leave the other arms out, or choose `all_arms`.",
        )
    return 1 - treatment


def found_arms(
    table: Table, column: str, ratio: Sequence[str], named: Sequence[object]
) -> list[str]:
    """Every arm as the file spells it, in the order of `ratio` if that is given."""
    given = columns.levels_of(table, column, [*ratio, *named])
    _require_two(column, given)
    if len(given.labels) > MAX_ARMS:
        raise InvalidInput(
            f"arm: column {shown(column)} has {len(given.labels):,} different values "
            f"({some(given.labels, 3)}); allowed: at most {MAX_ARMS} arms"
        )
    listed = [given.require("ratio", arm, column) for arm in ratio]
    return [given.labels[arm] for arm in dict.fromkeys([*listed, *range(len(given.labels))])]


def listed_arms(table: Table, column: str, labels: Sequence[str]) -> Arms:
    """No row may have another arm, though an arm may have no row."""
    given = columns.levels_of(table, column, labels)
    codes = columns.recoded(given, labels)
    if (unknown := np.isnan(codes) & (given.codes != ABSENT)).any():
        row = table.first(unknown)
        got = shown(given.labels[given.codes[row]])
        raise table.refusal(row, column, f"got {got}; allowed: {some(labels, MAX_ARMS)}.")
    return tuple(labels), np.nan_to_num(codes, nan=ABSENT).astype(int)


def position(table: Table, column: str, labels: Sequence[str], label: object) -> int | None:
    """That in `labels` of the arm that a user names, by its label or by its code in the file."""
    known = Levels.of(labels)
    if (found := known.find(label)) is None:
        given = columns.levels_of(table, column, labels)
        found = None if (code := given.find(label)) is None else known.find(given.labels[code])
    return None if found is None else known.first_row(found)


def later_arms(table: Table, stem: str, stages: Sequence[Sequence[str]]) -> Ints:
    """Units × later stages. An empty cell is a stage that the unit did not reach."""
    arms = np.empty((len(table), len(stages)), dtype=int)
    for stage, labels in enumerate(stages):
        codes = listed_arms(table, for_stage(stem, stage + 1), [*labels, NOT_RANDOMIZED_LABEL])[1]
        special = [codes == ABSENT, codes == len(labels)]
        arms[:, stage] = np.select(special, [NOT_REACHED, NOT_RANDOMIZED], codes)
        if stage and (skips := (arms[:, stage - 1] == NOT_REACHED) & (codes != ABSENT)).any():
            cause = f"has no value, yet the unit reached stage {stage + 2}."
            raise table.refusal(table.first(skips), for_stage(stem, stage), cause)
    return arms


def _require_two(column: str, arms: Levels) -> None:
    if not arms.labels:
        raise InvalidInput(f"Column {shown(column)} is empty, so no unit has an arm.")
    if len(arms.labels) < 2:
        raise InvalidInput(
            f"Column {shown(column)} holds only {some(arms.labels)}, so there is no control."
        )


def _rarest(arms: Levels) -> int:
    return int(np.argmin(np.bincount(arms.codes[arms.codes != ABSENT])))
