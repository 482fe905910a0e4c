"""`gbar validate`."""

import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gbar.cli.database import actor, opened, stop_as_on_ctrl_c
from gbar.cli.views import say
from gbar.files import require_place, write_text

if TYPE_CHECKING:
    from gbar.validation.report import Finding

app = typer.Typer()


@app.command()
def validate(
    out: Annotated[
        Path | None, typer.Option(help="The HTML report. By default it is named by the date.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check this installation on scratch storage, and write a report. Exits with 1 on a failure."""
    from gbar.settings import load_settings
    from gbar.validation import report
    from gbar.validation.requirements import CHECKS

    out = out or Path(f"gbar-validation-{datetime.now(UTC):%Y-%m-%d-%H%M%S}.html")
    require_place("--out", out, may_replace=False)

    def tell(finding: "Finding") -> None:
        line = f"{finding.result:<8}{finding.id}  {finding.requirement}"
        is_failed = finding.result == "failed"
        say(f"{line}. {finding.evidence}" if is_failed else line, "bold red" * is_failed, as_json)

    stop_as_on_ctrl_c()
    with opened(exists=False):
        found = report.validate(load_settings(), CHECKS, actor("validate"), tell)
    write_text(out, found.html())
    if as_json:
        typer.echo(json.dumps({"ok": found.ok, **asdict(found)}, indent=2, default=str))
    say(f"The installation {'passed' if found.ok else 'FAILED'}. Wrote {out}", "bold", as_json)
    if not found.ok:
        raise typer.Exit(1)
