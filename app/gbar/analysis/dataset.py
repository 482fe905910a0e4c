"""The units of an analysis, taken from a table."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gbar.analysis import columns
from gbar.analysis.arms import OTHER, Arms, later_arms, two_arms
from gbar.analysis.echoes import is_the_arm
from gbar.analysis.levels import ABSENT, Levels
from gbar.analysis.order import canonical_order, enrolment_order, sort_keys
from gbar.analysis.repeats import require_distinct_ids
from gbar.analysis.results import Results
from gbar.arrays import Flags, Floats, Ints
from gbar.errors import InvalidInput, TooLarge, shown
from gbar.protocol import Covariate, Outcome
from gbar.protocol.trial import MAX_COVARIATES, MAX_LEVELS_IN_ALL
from gbar.tabular import Table, read_table
from gbar.tabular.by_arm import arms_under
from gbar.tabular.cells import name_key

_OF_KINDS = ("outcome_type", "event_column", "horizon", "levels", "exposure")
_CODING = ("control", "event", "categorical", "id")


@dataclass(frozen=True)
class Dataset:
    """The units stand in an order that does not depend on the order of the file's rows."""

    covariates: Floats  # units × columns: a number, a level's position, or NaN
    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]  # each covariate's labels; none for a number
    arms: Ints  # positions in `arm_labels`
    arm_name: str
    arm_labels: tuple[str, ...]  # the control first
    later_arms: Ints  # units × later stages
    later_labels: Sequence[Sequence[str]]
    offered: Flags | None  # units × arms, in a platform trial
    sites: Ints | None  # for the outcome model, numbered from 0
    outcomes: Floats  # NaN where missing
    outcome_name: str
    binary: bool
    declared: Outcome | None  # unless it is a plain number
    extents: Floats | None  # the days followed, or the exposure
    order: Floats | None  # of enrolment
    table: Table  # these units' rows, for any further column
    rows_without_arm: tuple[int, ...]  # numbered as in the file
    rows_in_other_arms: tuple[int, ...]
    arm_echoes: tuple[str, ...]  # covariates that were left out, because they give the arm away
    distinct: bool  # whether ids have shown that nobody comes twice

    @property
    def all_arms(self) -> Ints:
        """Units × stages."""
        return np.column_stack([self.arms, self.later_arms])


def read_dataset(
    path: Path | str,
    *,
    arm: str,
    treatment: object,
    outcome: str,
    covariates: Sequence[str] = (),
    arms: Callable[[Table, str], Arms] | None = None,
    stated: Outcome | None = None,
    **reading: Any,
) -> Dataset:
    """`reading` holds the options of `read_table`, and those of `gbar.analyze` for the coding.

    `arms` finds the arms in the table's column, in place of `treatment` and `control`. `stated` is
    the outcome as a protocol has it.
    """
    kind = {name: reading.pop(name, None) for name in _OF_KINDS}
    coding = {name: reading.pop(name) for name in _CODING if name in reading}
    table = read_table(Path(path), columns=[arm, outcome, *covariates], **reading)
    found = arms(table, arm) if arms and len(table) else None
    fields = stated.model_dump(exclude_none=True) if stated else {}
    coding["results"] = Results.of(table, outcome, fields, event=coding.get("event"), **kind)
    return take_dataset(table, arm, treatment, outcome, covariates, arms=found, **coding)


def take_dataset(
    table: Table,
    arm: str,
    treatment: object,
    outcome: str,
    covariates: Sequence[str],
    *,
    control: object = None,
    arms: Arms | None = None,
    later: Sequence[Sequence[str]] = (),
    event: object = None,
    results: Results | None = None,
    categorical: Collection[str] = (),
    declared: Sequence[Covariate] = (),
    exported: bool = False,
    id: str | None = None,
    order: str | None = None,
    site: str | None = None,
    further: Sequence[str] = (),
) -> Dataset:
    """`declared` gives covariates their types. `exported` says that the service wrote the table.

    `arms` takes the place of `treatment` and `control`, and `later` has the later stages' arms.
    `further` names every other column that the analysis will read, to break ties in the order.
    """
    _check_roles(arm, outcome, covariates, categorical)
    table.require(arm, outcome, *covariates)
    if not len(table):
        raise InvalidInput("The data have column names, but no rows.")
    labels, codes = arms or two_arms(table, arm, control, treatment, exported)
    compared = codes >= 0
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
    if sum(len(levels) for _, levels in encoded) > MAX_LEVELS_IN_ALL:
        raise TooLarge(f"covariates: at most {MAX_LEVELS_IN_ALL} levels in all")
    outcomes, extents = (
        results.read(units) if results else (columns.outcomes(units, outcome, event), None)
    )
    got, got_later = codes[compared], later_arms(units, arm, later)
    kept = {
        name: (values, levels)
        for name, (values, levels) in zip(covariates, encoded, strict=True)
        if exported or later or not is_the_arm(values, got, categorical=bool(levels))
    }
    matrix = np.array([values for values, _ in kept.values()]).reshape(-1, len(units)).T
    enrolment = None if order is None else enrolment_order(units, order)
    sites = None if site is None else _sites(units, site, exported)
    offered = _offered(units, labels, got)
    keys = [
        got,
        outcomes,
        *([] if extents is None else [extents]),
        *got_later.T,
        *sort_keys(units, further),
    ]
    placed = canonical_order(matrix, keys + ([] if offered is None else [*offered.T]), enrolment)
    return Dataset(
        covariates=matrix[placed],
        names=tuple(kept),
        levels=tuple(levels for _, levels in kept.values()),
        arms=got[placed],
        arm_name=arm,
        arm_labels=labels,
        later_arms=got_later[placed],
        later_labels=later,
        offered=None if offered is None else offered[placed],
        sites=None if sites is None else sites[placed],
        outcomes=outcomes[placed],
        outcome_name=outcome,
        binary=bool(np.isin(outcomes[~np.isnan(outcomes)], (0, 1)).all()),
        declared=results.outcome if results else None,
        extents=None if extents is None else extents[placed],
        order=None if enrolment is None else enrolment[placed],
        table=units.take(placed.tolist()),
        arm_echoes=tuple(name for name in covariates if name not in kept),
        distinct=exported or id is not None,
        rows_without_arm=tuple(rows[codes == ABSENT].tolist()),
        rows_in_other_arms=tuple(rows[codes == OTHER].tolist()),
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


def _sites(table: Table, name: str, exported: bool) -> Ints | None:
    """Units without a site form one of their own."""
    sites = Levels.of(table.identifiers(name)) if exported else columns.levels_of(table, name)
    if not exported:
        columns.require_sites(name, sites, len(table) / 2)
    return np.unique(sites.codes, return_inverse=True)[1] if sites.labels else None


def _offered(table: Table, labels: Sequence[str], arms: Ints) -> Flags | None:
    if len(labels) == 2 or not arms_under("offered", table.columns):
        return None
    offered = np.empty((len(table), len(labels)), dtype=bool)
    for arm, name in enumerate(columns.by_arm(table, "offered", labels)):
        flags = table.outcomes(name)
        columns.require(table, name, flags, np.isin(flags, (0, 1)), "0 or 1")
        columns.require(table, name, flags, (flags == 1) | (arms != arm), "1, for the unit's arm")
        offered[:, arm] = flags
    return offered
