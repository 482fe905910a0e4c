"""How to tell a file that the service wrote, and what it holds unasked."""

from gbar.analysis.options import Options
from gbar.protocol.trial import RESERVED
from gbar.tabular import Table
from gbar.tabular.by_arm import arms_under
from gbar.tabular.cells import name_key

INITIAL = ("initial_control", "initial_treatment")
RESIDUAL_SCALE = "initial_residual_scale"
SEQUENCE = "sequence"
TYPE = "outcome_type"  # unless the values leave no doubt
NAME, REACH = "outcome_name", "outcome_reach"
BESIDE = {"event_column": "outcome_event", "exposure": "outcome_exposure"}
_OUTSIDE = "assigned_outside"
_BY_ARM = ("average_design", "initial", "response", "offered")


def is_export(table: Table, options: Options) -> bool:
    """An export's fit is of its own outcome and arm, and says nothing of a column added since."""
    is_own = (name_key(options.arm), name_key(options.outcome)) == ("arm", "outcome")
    has_fit = all(map(table.has, INITIAL)) or bool(exported_arms(table, "initial"))
    has_none = has_stages(table) or (table.has(TYPE) and table.has(SEQUENCE))
    return is_own and options.event is None and (has_fit or has_none)


def constant(table: Table, name: str) -> str | None:
    """The one value of a column that says something of the whole export."""
    values = set(table.identifiers(name)) if table.has(name) else set()
    return values.pop() if len(values) == 1 else None


def is_of_units(table: Table) -> bool:
    return table.has("design_version")


def has_stages(table: Table) -> bool:
    return bool(exported_arms(table, "average_design_2"))


def exported_arms(table: Table, stem: str) -> list[str]:
    """The arms under `stem`, the control first. Two arms have no such columns."""
    is_ours = table.has("average_design") or bool(arms_under("average_design", table.columns))
    return arms_under(stem, table.columns) if is_ours or is_of_units(table) else []


def count_outside(table: Table) -> int:
    """The units that either view marks as assigned outside the record."""
    marks = table.cells(_OUTSIDE) if table.has(_OUTSIDE) else []
    return sum(mark in ("lost", "envelope") for mark in marks)


def exported_covariates(table: Table) -> list[str]:
    own = {*RESERVED, TYPE, NAME, REACH, *BESIDE.values(), RESIDUAL_SCALE, _OUTSIDE}
    return [
        name
        for name in table.columns
        if name_key(name) not in own
        and not name.startswith("average_design_interval_")
        and not any(arms_under(s, [name]) for s in _BY_ARM)
    ]
