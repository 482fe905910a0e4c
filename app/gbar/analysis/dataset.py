"""The units of a two-arm comparison, taken from a table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gbar.analysis import columns
from gbar.analysis.echoes import is_the_arm
from gbar.analysis.levels import ABSENT, Levels, some
from gbar.analysis.order import canonical_order, enrolment_order, sort_keys
from gbar.analysis.repeats import require_distinct_ids
from gbar.arrays import Floats, Ints
from gbar.errors import InvalidInput, TooLarge, shown
from gbar.protocol import Covariate
from gbar.protocol.trial import MAX_COVARIATES, MAX_LEVELS_IN_ALL
from gbar.tabular import Table, read_table
from gbar.tabular.cells import name_key

_CODING = ("control", "event", "categorical", "id")


@dataclass(frozen=True)
class Dataset:
    """The units stand in an order that does not depend on the order of the file's rows."""

    covariates: Floats  # units × columns: a number, a level's position, or NaN
    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]  # each covariate's labels; none for a number
    arms: Ints  # 0 for control, 1 for treatment
    arm_name: str
    arm_labels: tuple[str, str]
    outcomes: Floats  # NaN where missing
    outcome_name: str
    binary: bool
    order: Floats | None  # of enrolment
    table: Table  # these units' rows, for any further column
    rows_without_arm: tuple[int, ...]  # numbered as in the file
    rows_in_other_arms: tuple[int, ...]
    arm_echoes: tuple[str, ...]  # covariates that were left out, because they give the arm away
    distinct: bool  # whether ids have shown that nobody comes twice


def read_dataset(
    path: Path | str,
    *,
    arm: str,
    treatment: object,
    outcome: str,
    covariates: Sequence[str] = (),
    **reading: Any,
) -> Dataset:
    """`reading` holds the options of `read_table`, and control, event, categorical and id."""
    coding = {name: reading.pop(name) for name in _CODING if name in reading}
    table = read_table(Path(path), columns=[arm, outcome, *covariates], **reading)
    return take_dataset(table, arm, treatment, outcome, covariates, **coding)


def take_dataset(
    table: Table,
    arm: str,
    treatment: object,
    outcome: str,
    covariates: Sequence[str],
    *,
    control: object = None,
    event: object = None,
    categorical: Collection[str] = (),
    declared: Sequence[Covariate] = (),
    exported: bool = False,
    id: str | None = None,
    order: str | None = None,
    further: Sequence[str] = (),
) -> Dataset:
    """`declared` gives covariates their types. `exported` says that the service wrote the table.

    `further` names every other column that the analysis will read, to break ties in the order.
    """
    _check_roles(arm, outcome, covariates, categorical)
    table.require(arm, outcome, *covariates)
    if not len(table):
        raise InvalidInput("The data have column names, but no rows.")
    given = columns.levels_of(table, arm, [treatment, control])
    if exported and len(given.labels) == 1:  # the control arm has a name such as "N/A"
        given = Levels.of(table.identifiers(arm))
    first, second = _two_arms(table, arm, given, control, treatment)
    compared = np.isin(given.codes, (first, second))
    rows, units = np.array(table.row_numbers), table.take(np.flatnonzero(compared).tolist())
    if id is not None:
        require_distinct_ids(units, id)

    types = {name_key(covariate.name): covariate for covariate in declared}
    forced = set(map(name_key, categorical))
    encoded = [
        columns.declared_covariate(units, types[key])
        if (key := name_key(name)) in types
        else columns.covariate(units, name, categorical=key in forced, exported=exported)
        for name in covariates
    ]
    if sum(len(labels) for _, labels in encoded) > MAX_LEVELS_IN_ALL:
        raise TooLarge(f"covariates: at most {MAX_LEVELS_IN_ALL} levels in all")
    outcomes = columns.outcomes(units, outcome, event)
    arms = (given.codes[compared] == second).astype(int)
    kept = {
        name: (values, labels)
        for name, (values, labels) in zip(covariates, encoded, strict=True)
        if exported or not is_the_arm(values, arms, categorical=bool(labels))
    }
    matrix = np.array([values for values, _ in kept.values()]).reshape(-1, len(units)).T
    enrolment = None if order is None else enrolment_order(units, order)
    placed = canonical_order(matrix, [arms, outcomes, *sort_keys(units, further)], enrolment)
    return Dataset(
        covariates=matrix[placed],
        names=tuple(kept),
        levels=tuple(labels for _, labels in kept.values()),
        arms=arms[placed],
        arm_name=arm,
        arm_labels=(given.labels[first], given.labels[second]),
        outcomes=outcomes[placed],
        outcome_name=outcome,
        binary=bool(np.isin(outcomes[~np.isnan(outcomes)], (0, 1)).all()),
        order=None if enrolment is None else enrolment[placed],
        table=units.take(placed.tolist()),
        arm_echoes=tuple(name for name in covariates if name not in kept),
        distinct=exported or id is not None,
        rows_without_arm=tuple(rows[given.codes == ABSENT].tolist()),
        rows_in_other_arms=tuple(rows[~compared & (given.codes != ABSENT)].tolist()),
    )


def _check_roles(
    arm: str, outcome: str, covariates: Sequence[str], categorical: Collection[str]
) -> None:
    if len(covariates) > MAX_COVARIATES:
        raise TooLarge(f"covariates: got {len(covariates):,}; allowed: at most {MAX_COVARIATES}")
    roles: dict[str, str] = {}
    named = [("the arm", arm), ("the outcome", outcome), *(("a covariate", c) for c in covariates)]
    for role, name in named:
        if earlier := roles.get(name_key(name)):
            raise InvalidInput(f"Column {shown(name)} is given as {earlier} and again as {role}.")
        roles[name_key(name)] = role
    for name in categorical:
        if roles.get(name_key(name)) != "a covariate":
            raise InvalidInput(f"categorical: got {shown(name)}, which is not among the covariates")


def _two_arms(
    table: Table, column: str, arms: Levels, control: object, treatment: object
) -> tuple[int, int]:
    second = arms.require("treatment", treatment, column)
    if control is not None:
        first = arms.require("control", control, column)
        if first == second:
            raise InvalidInput(f"control: got {shown(control)}, which is also the treatment")
        return first, second
    others = [position for position in range(len(arms.labels)) if position != second]
    if not others:
        raise InvalidInput(
            f"Column {shown(column)} holds only {shown(arms.labels[0])}, so there is no control."
        )
    if len(others) > 1:
        rarest = int(np.argmin(np.bincount(arms.codes[arms.codes != ABSENT])))
        raise table.refusal(
            arms.first_row(rarest),
            column,
            f"{shown(arms.labels[rarest])} is one of {len(arms.labels):,} arms "
            f"({some(arms.labels)}), and a comparison takes two. Correct it if it is a slip, or "
            "name the `control` level to leave the other arms out.",
        )
    return others[0], second
