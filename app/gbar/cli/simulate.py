"""`gbar simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from gbar.cli.views import grid, heading, progress_bar, say
from gbar.files import require_place, write_text

if TYPE_CHECKING:
    from gbar.simulation.report import Report

app = typer.Typer()

_TRIAL, _PATIENTS, _PILOT, _RUN = "The trial", "The patients", "A pilot's file", "Run and output"


@app.command()
def simulate(
    *,
    scenario: Annotated[
        Text, typer.Argument(help="A built-in scenario or a JSON file. Give nothing to list them.")
    ] = None,
    protocol: Annotated[
        Path | None, in_panel(_TRIAL, "JSON", "In place of the scenario's.", "--protocol")
    ] = None,
    design: Annotated[
        Texts,
        in_panel(
            _TRIAL,
            "KIND",
            "fixed, neyman, gbar_neyman, benefit, oracle, oracle_neyman or oracle_gbar_neyman. "
            "Repeatable.",
        ),
    ] = None,
    estimator: Annotated[
        Texts,
        in_panel(_TRIAL, "NAME", "adl_tmle, ad_tmle, adl_aipw, ad_aipw or ancova. Repeatable."),
    ] = None,
    estimand: Annotated[Texts, in_panel(_TRIAL, "NAME", "Such as risk_ratio. Repeatable.")] = None,
    size: Annotated[Texts, in_panel(_TRIAL, "N,N", "The sample sizes to analyse at.")] = None,
    refit_every: Annotated[
        int | None, in_panel(_TRIAL, "M", "Larger is quicker to simulate.")
    ] = None,
    strata: Annotated[
        Texts, in_panel(_TRIAL, "A,B", "Best practice's. The site, or else the first covariate.")
    ] = None,
    mean: Annotated[
        Text, in_panel(_PATIENTS, "FORMULA", "Such as '10 + 2 * arm'.", "--mean")
    ] = None,
    sd: Annotated[
        Text, in_panel(_PATIENTS, "FORMULA", "Such as '1 + arm * age / 50'.", "--sd")
    ] = None,
    sites: Annotated[
        Texts, in_panel(_PATIENTS, "N,N", "Each site's size or share, such as 4,2,1,1.")
    ] = None,
    site_effects: Annotated[
        Texts, in_panel(_PATIENTS, "D,D", "What each site adds to the mean outcome.")
    ] = None,
    null: Annotated[
        bool, in_panel(_PATIENTS, None, "Give every arm the control's outcomes.", "--null")
    ] = False,
    delay: Annotated[
        int | None, in_panel(_PATIENTS, "N", "Enrolments until an outcome arrives.")
    ] = None,
    dropout: Annotated[
        Text, in_panel(_PATIENTS, "FORMULA", "The chance of no outcome, such as 0.2.")
    ] = None,
    drift: Annotated[
        float | None, in_panel(_PATIENTS, "D", "The outcome's rise over the trial.")
    ] = None,
    drift_step_after: Annotated[
        int | None, in_panel(_PATIENTS, "N", "Make the drift one step, after this many units.")
    ] = None,
    pilot: Annotated[
        Path | None, in_panel(_PILOT, "FILE", "A real trial's data, to resample.")
    ] = None,
    arm: Annotated[str, in_panel(_PILOT, "COL", "The arm that each unit got.")] = "arm",
    treatment: Annotated[
        Text, in_panel(_PILOT, "LEVEL", "The protocol's second arm by default.")
    ] = None,
    control: Annotated[Text, in_panel(_PILOT, "LEVEL", "Other arms are left out.")] = None,
    all_arms: Annotated[
        bool, in_panel(_PILOT, None, "Take every arm, beside --control.", "--all-arms")
    ] = False,
    id: Annotated[
        Text, in_panel(_PILOT, "COL", "Each unit's id. A file that repeats one is refused.")
    ] = None,
    outcome: Annotated[str, in_panel(_PILOT, "COL", "Numbers, or yes and no.")] = "outcome",
    event: Annotated[
        Text, in_panel(_PILOT, "LEVEL", "The outcome's level that counts as 1.")
    ] = None,
    outcome_type: OutcomeType = None,
    event_column: EventColumn = None,
    horizon: Horizon = None,
    levels: Levels = None,
    exposure: Exposure = None,
    covariates: Annotated[Texts, in_panel(_PILOT, "A,B", "The protocol's by default.")] = None,
    categorical: Annotated[
        Texts, in_panel(_PILOT, "A,B", "Covariates whose numbers are codes.")
    ] = None,
    sheet: Annotated[Text, in_panel(_PILOT, "NAME", "The Excel sheet.")] = None,
    encoding: Annotated[Text, in_panel(_PILOT, "NAME", "Such as cp1250.")] = None,
    decimal: Annotated[Text, in_panel(_PILOT, "MARK", "A point or a comma.")] = None,
    missing: Annotated[
        Texts, in_panel(_PILOT, "A,B", "The study's codes for a missing value.")
    ] = None,
    replications: Annotated[int, in_panel(_RUN, "N", "Trials for each design.")] = 1000,
    seed: Annotated[
        int, in_panel(_RUN, "S", "The results depend on this, not on the workers.")
    ] = 1,
    workers: Annotated[int | None, in_panel(_RUN, "N", "Every core by default.")] = None,
    scheduler: Annotated[Text, in_panel(_RUN, "ADDRESS", "Run on this Dask cluster.")] = None,
    as_json: Annotated[bool, in_panel(_RUN, None, "Print JSON, not tables.", "--json")] = False,
    html: Annotated[Path | None, in_panel(_RUN, "FILE", "Also write a report with plots.")] = None,
    show: Annotated[
        bool, in_panel(_RUN, None, "Print the scenario's JSON, to edit.", "--show")
    ] = False,
) -> None:
    """Measure a design's operating characteristics, with the service's own code."""
    from gbar.simulation import run
    from gbar.simulation.html import html_report
    from gbar.simulation.setup import Pilot, set_up

    if not (scenario or protocol or pilot):
        _list_scenarios()
        return
    require_place("--html", html)
    reading: dict[str, Any] = {"arm": arm, "outcome": outcome, "control": control, "sheet": sheet}
    reading |= {"event": event, "encoding": encoding, "decimal": decimal, "id": id}
    reading |= {"outcome_type": outcome_type, "event_column": event_column, "horizon": horizon}
    reading |= {"levels": split_commas(levels) or None, "exposure": exposure}
    reading["missing"] = split_commas(missing)
    columns = split_commas(covariates), split_commas(categorical)
    source = Pilot(pilot, treatment, *columns, reading, all_arms) if pilot else None
    changes: dict[str, Any] = {
        "designs": split_commas(design) or None,
        "estimators": split_commas(estimator) or None,
        "estimands": [{"estimand": name} for name in split_commas(estimand)] or None,
        "sizes": split_commas(size) or None,
        "strata": split_commas(strata) or None,
        "sites": split_commas(sites) or None,
        "site_effects": split_commas(site_effects) or None,
        "mean": mean,
        "sd": sd,
        "null": null or None,
        "delay": delay,
        "dropout": dropout,
        "drift": drift,
        "drift_step_after": drift_step_after,
    }
    chosen, population = set_up(scenario, protocol, source, changes, refit_every)
    if show:
        typer.echo(chosen.model_dump_json(indent=2, exclude_defaults=True))
        return

    with progress_bar(replications) as advance:
        report = run.simulate(
            chosen,
            replications,
            seed,
            population,
            workers=workers,
            scheduler=scheduler,
            advance=advance,
        )
    if as_json:
        typer.echo(report.model_dump_json(indent=2))
    else:
        _print_report(report)
    if html:
        write_text(html, html_report(report, population))
    typer.echo(f"Wrote {html}" if html else "For the plots, add --html report.html", err=True)


def _list_scenarios() -> None:
    from gbar.simulation.scenario import built_in_scenarios, read_scenario

    typer.echo("Give a scenario, --protocol FILE or --pilot FILE. The built-in scenarios:\n")
    for name in built_in_scenarios():
        typer.echo(f"  {name:12} {read_scenario(name).description}")


def _print_report(report: "Report") -> None:
    from gbar.simulation.tables import text_tables

    say(report.scenario.description)
    if report.best_practice:
        heading(report.verdicts[0])
    for table in text_tables(report):
        heading(table.title)
        grid(table.header, table.rows, numeric=table.header[table.labels :])
    typer.echo(
        f"\n{report.replications:,} trials a design, seed {report.seed}. "
        "Brackets hold Monte Carlo standard errors.\n"
    )
    for verdict in report.verdicts:
        say(verdict, "bold")
