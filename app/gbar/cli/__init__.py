"""The `gbar` command. Each command imports what it needs when it runs, so --help stays quick."""

import sys
from typing import Annotated

import typer

from gbar.cli import analyze, demo, plan, records, redcap, remote, serve, simulate, validate
from gbar.cli.help import PlainHelp
from gbar.errors import GbarError

app = typer.Typer(
    cls=PlainHelp,
    help="Live randomization and inference for adaptive trials.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks can show keys and patient data
)
for _module in (serve, demo, plan, simulate, analyze, remote, redcap, records, validate):
    app.add_typer(_module.app)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"gbar {version('gbar')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console's code page may lack ḡ
    try:
        app()
    except GbarError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(1)
