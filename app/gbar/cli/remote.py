"""The commands that talk to a running service, and the check that goes before the first of them."""

from pathlib import Path
from typing import Annotated

import typer

from gbar.cli import changes, imports, keys, kits, looks, results, views
from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Trial, Url, Why, Yes, confirm, connect

app = typer.Typer()

_PANEL = "Run a trial"
ProtocolFile = Annotated[Path, typer.Argument(help="A protocol, as JSON.", show_default=False)]

_STEPS = {
    "pause": ("Stop randomizing for now. Outcomes still arrive.", None),
    "resume": ("Take up randomizing again after a pause.", None),
    "close": ("End enrolment for good. Outcomes still arrive.", "End enrolment for good?"),
    "lock": ("Freeze a closed trial's data for good.", "Freeze the trial's data for good?"),
}


@app.command(rich_help_panel=_PANEL)
def check(
    protocol: ProtocolFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print it with every default.")] = False,
) -> None:
    """Check a protocol file, and show how it reads. Needs no server."""
    from gbar.protocol import advice
    from gbar.protocol.files import read_protocol

    checked = read_protocol(protocol)
    views.show(checked.model_dump(mode="json"), as_json, lambda _: views.protocol(checked))
    views.warn(advice.warnings(checked))
    for suggestion in advice.suggestions(checked):
        views.say(f"Suggestion: {suggestion}", err=as_json)


@app.command(rich_help_panel=_PANEL)
def create(
    protocol: ProtocolFile, url: Url = DEFAULT_URL, key: Key = None, as_json: AsJson = False
) -> None:
    """Create a trial from a protocol file, and get its first keys."""
    from gbar.protocol.files import read_protocol

    document = read_protocol(protocol).model_dump(mode="json", exclude_unset=True)
    with connect(url, key) as client:
        views.show(client.create_trial(document), as_json, views.created)


@app.command(rich_help_panel=_PANEL)
def trials(url: Url = DEFAULT_URL, key: Key = None, as_json: AsJson = False) -> None:
    """List the service's trials."""
    with connect(url, key) as client:
        views.show(client.trials(), as_json, views.trials)


@app.command(rich_help_panel=_PANEL)
def status(
    url: Url = DEFAULT_URL, key: Key = None, trial: Trial = None, as_json: AsJson = False
) -> None:
    """Show a trial's status, and its counts by site."""
    with connect(url, key, trial) as client:
        views.show(client.status(), as_json, views.status)


def _add_step(verb: str, description: str, question: str | None) -> None:
    @app.command(verb, help=description, rich_help_panel=_PANEL)
    def step(
        reason: Why = None,
        url: Url = DEFAULT_URL,
        key: Key = None,
        trial: Trial = None,
        as_json: AsJson = False,
        yes: Yes = False,
    ) -> None:
        with connect(url, key, trial) as client:
            if question:
                confirm(question, yes)
            views.show(getattr(client, f"{verb}_trial")(reason), as_json, views.status)


for _verb, _step in _STEPS.items():
    _add_step(_verb, *_step)


app.command(rich_help_panel=_PANEL)(changes.amend)
app.command(rich_help_panel=_PANEL)(changes.arms)
app.command(rich_help_panel=_PANEL)(changes.site)
app.command(rich_help_panel=_PANEL)(changes.correct)
app.command(rich_help_panel=_PANEL)(changes.outside)
app.add_typer(kits.app, name="kits", rich_help_panel=_PANEL)
app.add_typer(keys.app, name="keys", rich_help_panel=_PANEL)
app.add_typer(imports.app, name="import", rich_help_panel=_PANEL)
app.add_typer(results.app)
app.add_typer(looks.app)
