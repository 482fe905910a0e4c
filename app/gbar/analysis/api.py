"""`gbar.analyze`."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from gbar.analysis.frames import Frame, named_columns
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.analysis.run import Comparisons, Result, run
from gbar.errors import InvalidInput
from gbar.inference.estimands import AskedEstimand, EstimatorName
from gbar.protocol import parse
from gbar.protocol.kinds import KindName
from gbar.tabular import read_table

Column = Any
"""The name of a column of `data`, or an array with one value a unit."""

_COLUMNS = (
    "arm",
    "outcome",
    "order",
    "id",
    "average_design",
    "own_probability",
    "site",
    "event_column",
    "exposure",
)


@overload
def analyze(data: Any = None, *, all_arms: Literal[True], **options: Any) -> Comparisons: ...
@overload
def analyze(data: Any = None, *, all_arms: Literal[False] = False, **options: Any) -> Result: ...
def analyze(  # type: ignore[misc]
    data: Any = None,
    *,
    arm: Column,
    treatment: object = None,
    outcome: Column,
    covariates: Any = None,
    all_arms: bool = False,
    contrast: str | Mapping[Any, float] | None = None,
    probability: float | None = None,
    ratio: Mapping[Any, float] | None = None,
    average_design: Column = None,
    own_probability: Column = None,
    site: Column = None,
    site_probabilities: Mapping[Any, float | Column] | None = None,
    estimator: EstimatorName | None = None,
    estimand: AskedEstimand = "default",
    alpha: float | None = None,
    protocol: Mapping[str, Any] | str | PathLike[str] | None = None,
    subgroup: str | None = None,
    regime: str | None = None,
    versus: str | None = None,
    planned_size: int | None = None,
    outcome_model: Any = None,
    initial: Any = None,
    refit: bool = False,
    order: Column = None,
    id: Column = None,
    control: object = None,
    event: object = None,
    categorical: Sequence[str | int] = (),
    outcome_type: KindName | None = None,
    event_column: Column = None,
    horizon: float | None = None,
    levels: Sequence[object] | None = None,
    exposure: Column = None,
    outcome_min: float | None = None,
    outcome_max: float | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[object] | Mapping[Any, object] = (),
) -> Result | Comparisons:
    """Estimate a treatment's effect from one trial's data, as the service would.

    `data` is a file's path, a data frame, a mapping of columns or a list of records. `arm`,
    `outcome` and the other columns are names in it or, unless it is a file, arrays. `covariates`
    is a list of names, a data frame, a mapping or a matrix. `treatment` is a level of `arm`.

    With `all_arms`, each arm is compared with `control`, and the result is `Comparisons`.
    `contrast` is the name of one in `protocol`, or a weight for each arm.

    Say how arms were assigned, as chances of the treatment, with one of:

    - `probability`: one constant for every unit.
    - `ratio`: each arm's part, as in {"placebo": 2, "low": 1, "high": 1}.
    - `average_design`: ḡ at each unit's covariates.
    - `site`: each site's mechanism is estimated, unless `site_probabilities` gives them.
    - `own_probability`: each unit's own. Alone, it allows only the AD estimators.

    Beside any of the others, `site` is a covariate. With more than two arms, `average_design`,
    `own_probability` and `initial` each give the NAME of columns NAME.ARM.

    An `outcome_type` of "time_to_event" takes the days as `outcome`, with `event_column` and
    `horizon`. "ordinal" takes `levels`, the worst first, and "count" an `exposure`.

    `outcome_model` is "spline", "glm", "super_learner" or a scikit-learn estimator, which is
    cloned and cross-fitted. `initial` gives a fit instead: the predicted outcome under control and
    under treatment, as two columns. `subgroup`, `regime` and `versus` name rules in `protocol`,
    which is a whole protocol or its `analysis` part. The other arguments are the options of
    `gbar analyze`; docs/analyze.md describes each.

    Raises `InvalidInput` for a bad argument or cell, counting rows from 1, and `NotEstimable` if
    the data cannot give the estimate.
    """
    given = dict(locals())
    frame = None if isinstance(data, str | PathLike) else Frame(data)
    plan = Plan.of(protocol)
    options = _options(given, frame, plan)
    codes = _codes(missing)
    if frame is None:
        wanted = options.columns
        table = read_table(
            Path(data),
            columns=wanted,
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
            missing=codes,
        )
    else:
        table = frame.table(decimal, codes)
    names = {"subgroup": subgroup, "regime": regime, "versus": versus}
    rules = {field: str(name) for field, name in names.items() if name is not None}
    return run(table, options, plan, {"estimand": estimand, "alpha": alpha, **rules})


def _options(given: dict[str, Any], frame: Frame | None, plan: Plan) -> Options:
    """Put every array into the frame, so that from here on a column is a name."""

    def named(name: str, column: Column) -> str | None:
        if column is None or isinstance(column, str):
            return column
        if _is_label(column):
            return str(column)
        if frame is None:
            raise InvalidInput(f"{name}: must be a column's name when `data` is a file")
        return frame.add(name, column)

    rows = frame.rows if frame is not None and given["data"] is not None else None
    fields = {name: given[name] for name in Options.model_fields}
    if np.ndim(fields["probability"]) or isinstance(fields["probability"], str):
        raise InvalidInput(
            "probability: must be one number. Give a column as `average_design` if it holds ḡ, or "
            "as `own_probability` if it holds the chance that each unit had."
        )
    for name in ("ratio", "contrast"):
        if hasattr(fields[name], "items"):
            fields[name] = {str(arm): number for arm, number in fields[name].items()}
    if fields["levels"] is not None:
        fields["levels"] = [str(level) for level in _listed(fields["levels"])]
    for name in _COLUMNS:
        fields[name] = named(name, fields[name])
    if isinstance(pair := fields["initial"], tuple | list) and len(pair) == 2:
        fields["initial"] = dict(zip(("given control", "given treatment"), pair, strict=True))
    for name in ("covariates", "initial"):
        if fields[name] is not None:
            fields[name] = [named(*column) for column in _several(name, fields[name], rows)]
    if isinstance(by_site := fields["site_probabilities"], Mapping):
        fields["site_probabilities"] = {
            str(site): float(chance) if isinstance(chance, Real) else named(f"site {site}", chance)
            for site, chance in by_site.items()
        }
    fields["categorical"] = [str(n) if _is_label(n) else n for n in _listed(fields["categorical"])]
    if frame is not None:
        fields["categorical"] += filter(
            frame.is_categorical, fields["covariates"] or plan.covariates
        )
    return parse(Options, fields)


def _several(field: str, columns: Any, rows: int | None) -> list[tuple[str, Column]]:
    """Names, or the columns of a frame, a mapping or a matrix, each with a name to go by."""
    is_structured = getattr(getattr(columns, "dtype", None), "names", None)
    if isinstance(columns, Mapping) or hasattr(columns, "columns") or is_structured:
        return named_columns(field, columns)
    if hasattr(columns, "name") and hasattr(columns, "iloc"):  # one pandas series
        return [(str(columns.name or "x1"), columns)]
    if rows is not None and getattr(columns, "ndim", 1) == 1:
        columns = _listed(columns)
        # Integers are a frame's labels, unless there is one for each unit.
        if len(columns) != rows and all(map(_is_label, columns)):
            return [(field, name) for name in columns]
    if not isinstance(columns, np.ndarray) or columns.dtype.kind in "OU":
        columns = _listed(columns)
        if all(isinstance(name, str) for name in columns):
            return [(field, name) for name in columns]
        columns = np.array(columns, dtype=object)
    matrix = columns[:, None] if columns.ndim == 1 else columns
    return [(f"x{place}", values) for place, values in enumerate(np.atleast_2d(matrix).T, 1)]


def _is_label(value: object) -> bool:
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def _codes(missing: Any) -> list[str]:
    if isinstance(missing, Mapping):
        return [f"{name}={code}" for name, codes in missing.items() for code in _listed(codes)]
    return [str(code) for code in _listed(missing)]


def _listed(values: Any) -> list[Any]:
    """One value stands for a list of one."""
    if values is None:
        return []
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]
