"""What a file can hold that is no error, but that its user should know of."""

import shlex

import numpy as np

from gbar.analysis.dataset import Dataset
from gbar.analysis.echoes import determining, strays_from_arm
from gbar.analysis.exports import is_of_units
from gbar.analysis.levels import some
from gbar.analysis.options import Options
from gbar.analysis.repeats import suspected_repeats
from gbar.analysis.sentinels import suspected_codes
from gbar.arrays import Floats
from gbar.errors import shown
from gbar.tabular.cells import name_key


def gaps(data: Dataset, chance: Floats | None = None) -> list[str]:
    """Where the data fall short of one sound row a unit. `chance` is that of each unit's arm."""
    if chance is None:
        chance = np.bincount(data.arms)[data.arms] / len(data.arms)
    return _left_out(data) + _codes(data) + _repeats(data, chance) + _outcome_echoes(data)


def _left_out(data: Dataset) -> list[str]:
    left_out = {"no arm": data.rows_without_arm, "another arm": data.rows_in_other_arms}
    warnings = [
        f"1 row has {reason} and was left out: row {rows[0]}."
        if len(rows) == 1
        else f"{len(rows):,} rows have {reason} and were left out: rows {some(rows)}."
        for reason, rows in left_out.items()
        if rows
    ]
    warnings += [
        f"Covariate {shown(name)} has no values."
        for name, values in zip(data.names, data.covariates.T, strict=True)
        if np.isnan(values).all()
    ]
    warnings += [
        f"Covariate {shown(name)} is the arm under another name: it tells which arm each unit "
        "got. It was left out, since adjusting for it would distort the effect."
        for name in data.arm_echoes
    ]
    return warnings


def _codes(data: Dataset) -> list[str]:
    numeric = {data.outcome_name: data.outcomes} | {
        name: values
        for name, labels, values in zip(data.names, data.levels, data.covariates.T, strict=True)
        if not labels
    }
    warnings = []
    for name, values in numeric.items():
        for code, count in suspected_codes(values).items():
            row = data.table.row_numbers[data.table.first(values == code)]
            rows = (
                f"1 row (row {row})" if count == 1 else f"{count:,} rows (the first is row {row})"
            )
            entry = f"{name}={code:.15g}"
            option = shlex.quote(f'"{entry}"' if "," in entry else entry)
            warnings.append(
                f"Column {shown(name)} holds {code:.15g} in {rows}, which looks like a code for a "
                f"missing value, and was taken as a real one. If it is a code, add "
                f"--missing {option}."
            )
    return warnings


def _repeats(data: Dataset, chance: Floats) -> list[str]:
    if data.distinct:
        return []
    found = suspected_repeats(data.table, data.covariates, data.arms, chance)
    if found is None:
        return []
    shared = f"their {shown(found.column)}" if found.column else "their arm and every covariate"
    return [
        f"The {len(data.arms):,} rows look like repeats of about {found.people:,} people: rows "
        f"{some(found.rows, 5)} share {shared}. Each row counts as a person, so repeats make the "
        "standard error too small. Keep one row a person, and name the id column with --id."
    ]


def _outcome_echoes(data: Dataset) -> list[str]:
    found = determining(data.covariates, list(map(len, data.levels)), data.outcomes)
    if not found:
        return []
    names = some(data.names[column] for column in found)
    finding = (
        f"Covariates {names} determine the outcome, and so cannot all be baseline values."
        if found[1:]
        else f"Covariate {names} determines the outcome, and so cannot be a baseline value."
    )
    return [f"{finding} Leave out what was measured after randomization: it hides the effect."]


def near_arm_echoes(data: Dataset) -> list[str]:
    """Only under a fixed ratio: an adaptive design may well tie the arm to a covariate."""
    return [
        f"Covariate {shown(name)} tells the arm in all but {strays:,} of the rows, so it looks "
        "like the arm under another name, such as the treatment received. If so, leave it out."
        for name, values in zip(data.names, data.covariates.T, strict=True)
        if (strays := strays_from_arm(values, data.arms))
    ]


def misused_export(data: Dataset, options: Options) -> list[str]:
    warnings = []
    if is_of_units(data.table) and name_key(options.average_design or "") == "probability":
        warnings.append(
            "In an export of units, 'probability' is each unit's own and is not ḡ. Give it as "
            "`own_probability`, or use the analysis export."
        )
    if data.table.has("outcome_status") and "pending" in data.table.text_cells("outcome_status"):
        warnings.append(
            "Some outcomes are still pending, and were taken as missing. The analysis export "
            "leaves those units out, as the service's own estimate does."
        )
    return warnings


def lone_levels(data: Dataset) -> list[str]:
    """With no protocol to check it against, a misspelt level would pass as a new one."""
    warnings = []
    for name, labels, codes in zip(data.names, data.levels, data.covariates.T, strict=True):
        lone = [label for code, label in enumerate(labels) if np.sum(codes == code) == 1]
        if lone:
            row = data.table.row_numbers[data.table.first(codes == labels.index(lone[0]))]
            warnings.append(
                f"Covariate {shown(name)} has levels that occur only once: {some(lone, 3)} (the "
                f"first in row {row}). Check their spelling."
            )
    return warnings
