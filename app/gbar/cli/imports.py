"""`gbar import`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gbar.cli import views
from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Url, Yes, at_terminal, confirm, connect
from gbar.cli.options import Text, Texts, in_panel
from gbar.errors import InvalidInput, shown
from gbar.files import read_file

app = typer.Typer(
    help="Import enrolments, outcomes or kits from a data file or CDISC ODM.", no_args_is_help=True
)

MAX_UPLOAD_BYTES = 16_000_000  # the service's own limit, which it would cut an upload short at

_reading = partial(in_panel, "Reading the file")


def _add_import(
    kind: Literal["enrolments", "outcomes", "kits", "outside"], description: str
) -> None:
    assigns = kind in ("enrolments", "outside")

    @app.command(kind, help=description)
    def run(
        file: Annotated[Path, typer.Argument(help="CSV, Excel, SAS, Stata, SPSS or CDISC ODM.")],
        dry_run: Annotated[
            bool, typer.Option("--dry-run", help="Check the file, and change nothing.")
        ] = False,
        reason: Annotated[
            str | None,
            typer.Option(
                help="Needed to correct or to record. Goes into the audit trail.",
                hidden=kind == "enrolments",
            ),
        ] = None,
        outcome: Annotated[
            str | None,
            typer.Option(help="The secondary outcome that it holds.", hidden=kind != "outcomes"),
        ] = None,
        stage: Annotated[
            int | None,
            typer.Option(help="A later stage to randomize at.", hidden=not assigns),
        ] = None,
        distinct: Annotated[
            bool,
            typer.Option(
                "--distinct", help="Likely twins are different people.", hidden=not assigns
            ),
        ] = False,
        screened: Annotated[
            bool,
            typer.Option(
                "--screened",
                help="Count rows that fail the checklist as screening failures.",
                hidden=kind != "enrolments",
            ),
        ] = False,
        source: Annotated[
            str | None, typer.Option(help="lost or envelope.", hidden=kind != "outside")
        ] = None,
        columns: Annotated[
            Texts, _reading("FIELD=NAME", "As in unit_id=record_id. Repeats.", "--column")
        ] = None,
        recodings: Annotated[
            Texts, _reading("FIELD:CODE=VALUE", "As in smoker:1=yes. Repeats.", "--code")
        ] = None,
        codes: Annotated[
            Texts, _reading("CODE", "A code for an empty cell. Repeats.", "--missing-code")
        ] = None,
        event: Annotated[
            Text, _reading("NAME", "One visit: a StudyEventOID or a redcap_event_name.", "--event")
        ] = None,
        sheet: Annotated[Text, _reading("NAME", "A workbook's sheet.", "--sheet")] = None,
        encoding: Annotated[Text, _reading("NAME", "Such as cp1250.", "--encoding")] = None,
        decimal: Annotated[Text, _reading("MARK", "The mark: '.' or ','.", "--decimal")] = None,
        unfinished: Annotated[
            bool,
            typer.Option(
                "--unfinished",
                help="Read REDCap's checkboxes and calculations on forms that are not Complete.",
                rich_help_panel="Reading the file",
            ),
        ] = False,
        url: Url = DEFAULT_URL,
        key: Key = None,
        as_json: AsJson = False,
        yes: Yes = False,
    ) -> None:
        from gbar.client import BadRows

        given = {
            "stage": stage,
            "outcome": outcome,
            "distinct": distinct or None,
            "screened": screened or None,
            "source": source,
            "code": recodings,
            "unfinished": unfinished or None,
        }
        options: dict[str, Any] = {
            name: value for name, value in given.items() if value is not None
        }
        with connect(url, key) as client:
            send = partial(
                client.import_file,
                kind,
                _read(file),
                columns=_mapping(columns or []),
                missing_codes=codes or [],
                reason=reason,
                event=event,
                sheet=sheet,
                encoding=encoding,
                decimal=decimal,
                **options,
            )
            try:
                if assigns and not (dry_run or yes) and at_terminal():
                    preview = send(dry_run=True)
                    if preview["new"]:
                        views.imported(preview, err=True)
                        verb = "Record" if kind == "outside" else "Randomize"
                        confirm(f"An assignment cannot be taken back. {verb} them?", yes)
                views.show(send(dry_run=dry_run), as_json, views.imported)
            except BadRows as error:
                refusal = {"detail": str(error), "problems": (problems := error.problems)}
                views.show(refusal, as_json, lambda _: views.bad_rows(problems))
                raise


_add_import("enrolments", "Randomize a file's units in its order, all or none.")
_add_import("outcomes", "Record a file's outcomes, all or none.")
_add_import("kits", "List numbered kits with their arms and sites, all or none.")
_add_import("outside", "Record assignments that were lost, or made from envelopes, all or none.")


def _mapping(pairs: list[str]) -> dict[str, str]:
    mapping = {field: name for field, _, name in (pair.partition("=") for pair in pairs)}
    if len(mapping) < len(pairs) or not all(mapping.values()):
        raise InvalidInput("--column: allowed: FIELD=NAME, once for each field, as in unit_id=ID")
    return mapping


def _read(path: Path) -> bytes:
    if content := read_file(path, MAX_UPLOAD_BYTES):
        return content
    raise InvalidInput(f"{shown(str(path), 200)} is empty.")
