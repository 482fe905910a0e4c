"""What a file can hold that is no error, but that its user should know of."""

import numpy as np

from gbar.analysis.dataset import Dataset
from gbar.analysis.levels import some
from gbar.analysis.options import Options
from gbar.errors import shown
from gbar.tabular.cells import name_key


def gaps(data: Dataset) -> list[str]:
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
    return warnings


def misused_export(data: Dataset, options: Options) -> list[str]:
    warnings = []
    if data.table.has("design_version") and name_key(options.average_design or "") == "probability":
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
            row = data.table.row_numbers[int(np.argmax(codes == labels.index(lone[0])))]
            warnings.append(
                f"Covariate {shown(name)} has levels that occur only once: {some(lone, 3)} (the "
                f"first in row {row}). Check their spelling."
            )
    return warnings
