"""`gbar kits`."""

from typing import Annotated

import typer

from gbar.cli import views
from gbar.cli.changes import Reason
from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Url, Why, connect

app = typer.Typer(help="Count, move and replace numbered kits.", no_args_is_help=True)

Kits = Annotated[list[str], typer.Argument(help="Their numbers.", show_default=False)]


@app.command()
def stock(url: Url = DEFAULT_URL, key: Key = None, as_json: AsJson = False) -> None:
    """Show each site's stock by arm. With --json, every kit too."""
    with connect(url, key) as client:
        views.show(client.kits(), as_json, views.stock)


@app.command()
def assign(
    kits: Kits,
    site: Annotated[str, typer.Option(help="Where they now are.")],
    reason: Why = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Say that kits have reached a site."""
    with connect(url, key) as client:
        views.say(f"Kits moved: {client.assign_kits(kits, site, reason=reason)['changed']:,}.")


@app.command()
def withdraw(
    kits: Kits,
    reason: Reason,
    undo: Annotated[bool, typer.Option("--undo", help="Put them back.")] = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Take kits that nobody has been given out of use."""
    with connect(url, key) as client:
        changed = client.withdraw_kits(kits, reason=reason, undo=undo)["changed"]
    views.say(f"Kits {'put back' if undo else 'withdrawn'}: {changed:,}.")


@app.command()
def replace(
    unit_id: Annotated[str, typer.Argument(help="Who has it.", show_default=False)],
    kit: Annotated[str, typer.Argument(help="The damaged one.", show_default=False)],
    reason: Reason,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Give a unit another kit of the same arm."""
    with connect(url, key) as client:
        replaced = client.replace_kit(unit_id, kit, reason=reason)
    views.say(f"{replaced['unit_id']} now has the kit {replaced['kit']}.", "bold")
