"""The statistician's commands: estimates and exports."""

import os
from pathlib import Path
from typing import Annotated, Literal

import typer

from gbar.cli import views
from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Url, connect
from gbar.cli.tables import print_comparisons, print_estimate
from gbar.errors import InvalidInput, shown

app = typer.Typer()

_PANEL = "Results"

Estimator = Annotated[str, typer.Option(help="adl_tmle, ad_tmle, adl_aipw or ad_aipw.")]
Estimand = Annotated[
    str | None,
    typer.Option(help="Such as ate, risk_ratio or rmst_difference. The outcome's own by default."),
]
Outcome = Annotated[str | None, typer.Option(help="A secondary outcome's name.")]
AsOf = Annotated[str | None, typer.Option(help="For a rehearsal: a date to cut the data at.")]
Alpha = Annotated[float | None, typer.Option(help="The protocol's by default.")]
Subgroup = Annotated[str | None, typer.Option(help="One named in the protocol.")]


@app.command(rich_help_panel=_PANEL)
def estimate(
    estimand: Estimand = None,
    outcome: Outcome = None,
    as_of: AsOf = None,
    estimator: Estimator = "adl_tmle",
    alpha: Alpha = None,
    subgroup: Subgroup = None,
    regime: Annotated[
        str | None, typer.Option(help="A policy's name, or one arm a stage, with commas.")
    ] = None,
    arm: Annotated[str | None, typer.Option(help="The second by default.")] = None,
    versus: Annotated[
        str | None,
        typer.Option(help="The arm in place of the control, or what regime_contrast subtracts."),
    ] = None,
    contrast: Annotated[str | None, typer.Option(help="One named in the protocol.")] = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Show a running trial's estimate, intervals and diagnostics."""
    with connect(url, key) as client:
        result = client.estimate(
            estimand=estimand,
            estimator=estimator,
            alpha=alpha,
            subgroup=subgroup,
            regime=regime,
            arm=arm,
            versus=versus,
            contrast=contrast,
            outcome=outcome,
            as_of=as_of,
        )
    views.show(result, as_json, print_estimate)


@app.command(rich_help_panel=_PANEL)
def comparisons(
    estimand: Estimand = None,
    outcome: Outcome = None,
    as_of: AsOf = None,
    estimator: Estimator = "adl_tmle",
    alpha: Alpha = None,
    subgroup: Subgroup = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Compare each arm with the control, or show the protocol's contrasts, all at once."""
    with connect(url, key) as client:
        result = client.comparisons(
            estimand=estimand,
            estimator=estimator,
            alpha=alpha,
            subgroup=subgroup,
            outcome=outcome,
            as_of=as_of,
        )
    views.show(result, as_json, print_comparisons)


@app.command(rich_help_panel=_PANEL)
def rerandomization(
    replications: Annotated[
        int | None, typer.Option(help="999 by default, or fewer if each takes long.")
    ] = None,
    arm: Annotated[str | None, typer.Option(help="All the comparisons by default.")] = None,
    versus: Annotated[str | None, typer.Option(help="The arm in place of the control.")] = None,
    contrast: Annotated[str | None, typer.Option(help="One named in the protocol.")] = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Test for any effect, by rerunning the trial's own design with new draws."""
    with connect(url, key) as client:
        result = client.rerandomization(replications, arm=arm, versus=versus, contrast=contrast)
    views.show(result, as_json, views.rerandomized)


@app.command(rich_help_panel=_PANEL)
def export(
    view: Annotated[
        Literal["units", "analysis"],
        typer.Option(help="Every unit, or what reproduces the estimate."),
    ] = "units",
    outcome: Outcome = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A new file to write. Standard output by default."),
    ] = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Download a trial's unblinded data as CSV."""
    with connect(url, key) as client:
        content = client.export(view, outcome=outcome)
    if output is None:
        typer.echo(content, nl=False)
    else:
        _save(output, content)
        views.say(f"Wrote {output}.", err=True)


def _save(path: Path, content: bytes) -> None:
    """To a new file that only its owner can read, and whole or not at all."""
    created = False
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            created = True
            file.write(content)
    except OSError as error:
        if created:
            path.unlink()
        raise InvalidInput(f"Cannot write {shown(str(path), 200)}: {error.strerror}.") from None
