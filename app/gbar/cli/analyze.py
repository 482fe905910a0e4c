"""`gbar analyze`."""

import json
import re
from pathlib import Path
from typing import Annotated

import typer

from gbar.cli.options import (
    EventColumn,
    Exposure,
    Horizon,
    Levels,
    OutcomeType,
    Text,
    Texts,
    in_panel,
    split_commas,
)
from gbar.errors import InvalidInput, shown

app = typer.Typer()

_COLUMNS, _DESIGN = "Columns", "How arms were assigned (give one)"
_PAIRS = {
    "site_probabilities": "each site once, as in leeds=0.5,york=0.25",
    "ratio": "each arm once, as in placebo=2,low=1,high=1",
    "contrast": "each arm once, as in placebo=-1,low=0.5,high=0.5",
}
_QUESTION, _MODEL, _FILE = "What to estimate", "Outcome model", "Reading the file"


@app.command()
def analyze(
    *,
    file: Annotated[
        Path, typer.Argument(help="CSV, Excel, SAS, Stata or SPSS, with one row a unit.")
    ],
    arm: Annotated[str, in_panel(_COLUMNS, "COL", "The arm that each unit got.")],
    treatment: Annotated[
        Text, in_panel(_COLUMNS, "LEVEL", "The level to compare with the control.")
    ] = None,
    outcome: Annotated[str, in_panel(_COLUMNS, "COL", "Numbers, or yes and no.")],
    covariates: Annotated[Texts, in_panel(_COLUMNS, "A,B", "Baseline covariates.")] = None,
    categorical: Annotated[
        Texts, in_panel(_COLUMNS, "A,B", "Covariates whose numbers are codes for levels.")
    ] = None,
    control: Annotated[Text, in_panel(_COLUMNS, "LEVEL", "The control's level.")] = None,
    all_arms: Annotated[
        bool,
        in_panel(
            _QUESTION, None, "Each arm against the control, or the plan's contrasts.", "--all-arms"
        ),
    ] = False,
    contrast: Annotated[
        Text, in_panel(_QUESTION, "NAME", "A contrast in the plan, or weights as ARM=W,...")
    ] = None,
    event: Annotated[
        Text, in_panel(_COLUMNS, "LEVEL", "The level of a two-level outcome that counts as 1.")
    ] = None,
    order: Annotated[
        Text, in_panel(_COLUMNS, "COL", "Enrolment order or date, to adjust for drift.")
    ] = None,
    id: Annotated[
        Text, in_panel(_COLUMNS, "COL", "Each unit's id. A file that repeats one is refused.")
    ] = None,
    probability: Annotated[
        float | None, in_panel(_DESIGN, "P", "Every unit's chance of the treatment.")
    ] = None,
    ratio: Annotated[
        Texts, in_panel(_DESIGN, "ARM=N,...", "Each arm's part, as in placebo=2,low=1,high=1.")
    ] = None,
    average_design: Annotated[
        Text, in_panel(_DESIGN, "COL", "The average design at each unit's covariates.")
    ] = None,
    own_probability: Annotated[
        Text,
        in_panel(_DESIGN, "COL", "Each unit's own chance. Alone, it allows AD estimators only."),
    ] = None,
    site: Annotated[
        Text,
        in_panel(_DESIGN, "COL", "Alone: pool the sites' mechanisms. With another: a covariate."),
    ] = None,
    site_probabilities: Annotated[
        Texts, in_panel(_DESIGN, "SITE=P,...", "With --site: known mechanisms. P may be a column.")
    ] = None,
    estimator: Annotated[
        Text, in_panel(_QUESTION, "NAME", "adl_tmle (the default), ad_tmle, adl_aipw or ad_aipw.")
    ] = None,
    estimand: Annotated[
        Text,
        in_panel(_QUESTION, "NAME", "Such as ate or risk_ratio. The outcome's own by default."),
    ] = None,
    alpha: Annotated[
        float | None, in_panel(_QUESTION, "A", "The protocol's by default, or else 0.05.")
    ] = None,
    protocol: Annotated[
        Path | None,
        in_panel(_QUESTION, "JSON", "A protocol, or its analysis plan.", "--protocol", "--plan"),
    ] = None,
    subgroup: Annotated[Text, in_panel(_QUESTION, "NAME", "A subgroup in the plan.")] = None,
    regime: Annotated[Text, in_panel(_QUESTION, "NAME", "A policy in the plan, or an arm.")] = None,
    versus: Annotated[Text, in_panel(_QUESTION, "NAME", "The arm or regime to subtract.")] = None,
    planned_size: Annotated[
        int | None, in_panel(_QUESTION, "N", "Tunes the interval that is valid at any time.")
    ] = None,
    outcome_model: Annotated[
        Text, in_panel(_MODEL, "NAME", "spline (the default), glm or super_learner.")
    ] = None,
    outcome_type: OutcomeType = None,
    event_column: EventColumn = None,
    horizon: Horizon = None,
    levels: Levels = None,
    exposure: Exposure = None,
    outcome_min: Annotated[
        float | None, in_panel(_MODEL, "X", "The lowest possible value.")
    ] = None,
    outcome_max: Annotated[float | None, in_panel(_MODEL, "X", "The highest.")] = None,
    initial: Annotated[
        Texts, in_panel(_MODEL, "COL,COL", "Your own fit, under control and under treatment.")
    ] = None,
    refit: Annotated[
        bool, in_panel(_MODEL, None, "Fit again instead of using an export's fit.", "--refit")
    ] = False,
    sheet: Annotated[Text, in_panel(_FILE, "NAME", "The workbook's sheet.")] = None,
    encoding: Annotated[Text, in_panel(_FILE, "NAME", "Such as cp1251 or shift_jis.")] = None,
    decimal: Annotated[Text, in_panel(_FILE, "MARK", "The decimal mark, '.' or ','.")] = None,
    missing: Annotated[
        Texts, in_panel(_FILE, "A,B", "Codes for a missing value: -99, or COL=9 for one column.")
    ] = None,
    as_json: Annotated[
        bool,
        typer.Option(
            "--json", help="Print the result in the shape of GET /estimate, or /comparisons."
        ),
    ] = False,
) -> None:
    """Analyse a trial's data file, without a server."""
    given = {name: value for name, value in locals().items() if value is not None}
    from gbar.analysis import api
    from gbar.cli.tables import print_comparisons, print_estimate

    del given["file"], given["as_json"]
    for name in (
        "covariates",
        "categorical",
        "initial",
        "missing",
        "site_probabilities",
        "ratio",
        "levels",
    ):
        if name in given:
            given[name] = split_commas(given[name])
    if site_probabilities:
        given["site_probabilities"] = _pairs("site_probabilities", given["site_probabilities"])
    if ratio:
        given["ratio"] = _pairs("ratio", given["ratio"])
    if contrast and re.search(r"=\s*[-+.\d]+\s*,", contrast):
        given["contrast"] = _pairs("contrast", split_commas([contrast]))
    result = api.analyze(file, **given)
    if as_json:
        typer.echo(json.dumps(result.model_dump(mode="json"), indent=2))
    else:
        (print_comparisons if all_arms else print_estimate)(
            result.model_dump(mode="json"), result.notes
        )


def _pairs(field: str, pairs: list[str]) -> dict[str, float | str]:
    known: dict[str, float | str] = {}
    for pair in pairs or [""]:
        name, _, value = (part.strip() for part in pair.rpartition("="))
        refusal = InvalidInput(f"{field}: got {shown(pair)}; allowed: {_PAIRS[field]}")
        if not (name and value) or name in known:
            raise refusal
        try:
            known[name] = float(value)
        except ValueError:
            if field != "site_probabilities":
                raise refusal from None
            known[name] = value  # a column's name
    return known
