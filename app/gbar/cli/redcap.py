"""`gbar redcap`: from a data dictionary to a connected project."""

import json
import os
import secrets
import time
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import urlencode

import typer

from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Trial, Url, Why
from gbar.cli.connection import connect as open_client
from gbar.cli.options import Texts, split_commas
from gbar.cli.views import say
from gbar.errors import Conflict, InvalidInput, NotFound, shown
from gbar.files import write_text

if TYPE_CHECKING:
    from gbar.client import Client
    from gbar.edc.redcap.draft import LaterStage

TOKEN_VARIABLE = "REDCAP_API_TOKEN"

app = typer.Typer()
commands = typer.Typer(help="Connect a trial to a REDCap project.", no_args_is_help=True)
app.add_typer(commands, name="redcap")

MappingFile = Annotated[
    Path | None, typer.Argument(help="The field mapping. Left out, the present one stays.")
]
Api = Annotated[
    str | None,
    typer.Option(help=f"REDCap's API address. The token is read from {TOKEN_VARIABLE}, or asked."),
]


def _option(text: str) -> Any:
    return typer.Option(help=text, show_default=False)


@commands.command()
def draft(
    dictionary: Annotated[Path, typer.Argument(help="The data dictionary, as CSV or .xlsx.")],
    trial: Annotated[str, _option("The new trial's id.")],
    outcome: Annotated[str, _option("The field that holds the outcome.")],
    arm_field: Annotated[str, _option("The field that receives the arm or the blinded code.")],
    covariates: Annotated[Texts, _option("Fields, as A,B. Default: the form's.")] = None,
    form: Annotated[str | None, _option("The form whose completion enrols a record.")] = None,
    arms: Annotated[Texts, _option("The arms, control first, as A,B,C.")] = None,
    event: Annotated[Texts, _option("The form's event, if it is at several.")] = None,
    outcome_event: Annotated[Texts, _option("Likewise for the outcome.")] = None,
    only_if: Annotated[Texts, _option("Eligibility, as FIELD=CODE. Repeatable.")] = None,
    checklist: Annotated[Texts, _option("Yes/no fields that must say yes, as A,B.")] = None,
    kit_field: Annotated[str | None, _option("Receives the kit's number, with kits.")] = None,
    groups_as_sites: Annotated[bool, _option("Take data access groups as sites.")] = False,
    distinct_field: Annotated[
        str | None, _option("A yes/no field that says a likely twin is someone else.")
    ] = None,
    later_stage: Annotated[
        Texts, _option("As FORM=ARM_FIELD, or FORM@EVENT=ARM_FIELD. Once for each later stage.")
    ] = None,
    later_arms: Annotated[Texts, _option("A later stage's arms, as A,B. Once for each.")] = None,
    disclosure: Annotated[str, typer.Option(help="open, concealed or blinded.")] = "open",
    encoding: Annotated[str | None, _option("The file's encoding, such as cp1252.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the two files.")] = Path(),
) -> None:
    """Draft protocol.json and mapping.json from a data dictionary. Needs no server."""
    from gbar.edc.redcap.dictionary import read_dictionary
    from gbar.edc.redcap.draft import Choices, Draft

    choices = Choices(
        id=trial,
        outcome=outcome,
        arm_field=arm_field,
        covariates=None if covariates is None else split_commas(covariates),
        form=form,
        arms=split_commas(arms),
        events=split_commas(event),
        outcome_events=split_commas(outcome_event),
        only_if=only_if or (),
        checklist=split_commas(checklist),
        kit_field=kit_field,
        groups_as_sites=groups_as_sites,
        disclosure=disclosure,
        distinct_field=distinct_field,
        later_stages=_later_stages(later_stage or [], later_arms or []),
    )
    drafted = Draft(read_dictionary(dictionary, encoding), choices)
    protocol, mapping = out / "protocol.json", out / "mapping.json"
    _write_new({protocol: drafted.protocol, mapping: drafted.mapping})
    say(f"Wrote {protocol} and {mapping}. Read them, and confirm:")
    for note in drafted.notes:
        say(f"  - {note}")
    say("Then, with an admin key:")
    say(f"  gbar create {protocol}")
    say(f"  gbar redcap connect {mapping} --trial {trial} --api https://YOUR-REDCAP/api/")


@commands.command()
def check(
    mapping: MappingFile = None,
    api: Api = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    trial: Trial = None,
    as_json: AsJson = False,
) -> None:
    """Try a connection, changing nothing. Exits with 1 if it would not work."""
    with open_client(url, key, trial) as client:
        _check(client, _candidate(mapping, api), as_json)


@commands.command()
def connect(
    mapping: MappingFile = None,
    api: Api = None,
    reconcile_minutes: Annotated[
        int | None, _option("Between reconciliations; 15 at first.")
    ] = None,
    new_trigger: Annotated[bool, _option("Replace the trigger's address.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Go on despite warnings.")] = False,
    reason: Why = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    trial: Trial = None,
) -> None:
    """Check a connection, then make or change it."""
    with open_client(url, key, trial) as client:
        setup = _candidate(mapping, api)
        if _check(client, setup)["warnings"] and not yes:
            typer.confirm("Connect all the same?", abort=True)
        is_new = new_trigger or not _is_connected(client)
        secret = secrets.token_urlsafe(32) if is_new else None
        setup |= {"trigger_secret": secret, "reconcile_minutes": reconcile_minutes}
        client.request("POST", "/redcap/connect", json=setup | {"reason": reason}, idempotent=True)
    if secret is None:
        say("Connected. The trigger's address stays as it was.")
        return
    say("Connected. In REDCap, under Project Setup > Additional customizations, set the Data")
    say("Entry Trigger to this address. It holds a secret, and is shown only this once:")
    say(f"  {client.url}/redcap/trigger?{urlencode({'trial': trial, 'secret': secret})}")
    say("If REDCap reaches gbar by another name, change the start of the address to match.")


@commands.command()
def status(
    url: Url = DEFAULT_URL, key: Key = None, trial: Trial = None, as_json: AsJson = False
) -> None:
    """Show the connection's health, and the records that need attention."""
    with open_client(url, key, trial) as client:
        _show_health(client, as_json)


@commands.command()
def reconcile(
    url: Url = DEFAULT_URL, key: Key = None, trial: Trial = None, as_json: AsJson = False
) -> None:
    """Compare every record now, wait for the end, and show what was found."""
    with open_client(url, key, trial) as client:
        health = client.request("POST", "/redcap/reconcile", json={}, idempotent=True)
        asked_at = health["retry_at"]  # an earlier failure is not this one's
        while health["reconciling"] and health["retry_at"] in (None, asked_at):
            time.sleep(0.5)
            health = client.request("GET", "/redcap")
        _show_health(client, as_json)


@commands.command()
def disconnect(
    reason: Why = None, url: Url = DEFAULT_URL, key: Key = None, trial: Trial = None
) -> None:
    """End the connection and forget the token. Assignments and outcomes stay."""
    with open_client(url, key, trial) as client:
        client.request("POST", "/redcap/disconnect", json={"reason": reason})
    say("Disconnected. Remove the Data Entry Trigger in REDCap too.")


def _later_stages(stages: list[str], arms: list[str]) -> list["LaterStage"]:
    from gbar.edc.redcap.draft import LaterStage

    if arms and len(arms) != len(stages):
        raise InvalidInput("--later-arms: give it once for each --later-stage, or not at all")
    parsed = []
    for text, own in zip_longest(stages, arms, fillvalue=""):
        place, _, field = (part.strip() for part in text.partition("="))
        form, _, events = place.partition("@")
        if not (form and field):
            raise InvalidInput(
                f"--later-stage: got {shown(text)}; allowed: FORM=ARM_FIELD or FORM@EVENT=ARM_FIELD"
            )
        parsed.append(LaterStage(form, field, split_commas([events]), split_commas([own])))
    return parsed


def _write_new(documents: dict[Path, Any]) -> None:
    if taken := [path for path in documents if path.exists()]:
        raise Conflict(f"{taken[0]} exists already. Move it, or give --out another folder.")
    for path, document in documents.items():
        write_text(path, json.dumps(document, indent=2, ensure_ascii=False) + "\n")


def _candidate(mapping: Path | None, api: str | None) -> dict[str, Any]:
    """No option takes the token, which would leave it in the shell's history."""
    from gbar.protocol.files import read_json

    candidate = {"mapping": mapping and read_json(mapping), "url": api}
    if api:
        token = os.environ.get(TOKEN_VARIABLE)
        candidate["token"] = token or typer.prompt("REDCap API token", hide_input=True, err=True)
    return candidate


def _is_connected(client: "Client") -> bool:
    try:
        client.request("GET", "/redcap")
    except NotFound:
        return False
    return True


def _check(client: "Client", candidate: dict[str, Any], as_json: bool = False) -> Any:
    report = client.request("POST", "/redcap/check", json=candidate, idempotent=True)
    if as_json:
        typer.echo(json.dumps(report, indent=2))
    else:
        for part, label, style in (
            ("passed", "ok", ""),
            ("warnings", "warning", "yellow"),
            ("failures", "FAILED", "bold red"),
        ):
            for finding in report[part]:
                say(f"{label:<8} {finding}", style)
    if not report["ok"]:
        raise typer.Exit(1)
    return report


def _show_health(client: "Client", as_json: bool) -> None:
    """Exits with 1 if the connection is failing."""
    health = client.request("GET", "/redcap")
    while health["next_after"] is not None:
        page = client.request("GET", "/redcap", params={"after": health["next_after"]})
        health = page | {"attention": health["attention"] + page["attention"]}
    if as_json:
        typer.echo(json.dumps(health, indent=2))
    else:
        _print_health(health)
    if health["error"]:
        raise typer.Exit(1)


def _print_health(health: dict[str, Any]) -> None:
    def when(name: str) -> str:
        return f"{health[name][:19].replace('T', ' ')} UTC" if health[name] else "never"

    say(f"{health['project_title']} (project {health['project_id']}, {health['url']})", "bold")
    for label, value in {
        "State": f"failing: {health['error']}" if health["error"] else "working",
        "Last contact": when("last_contact_at"),
        "Last trigger": when("last_trigger_at"),
        "Last reconciliation": when("last_reconciled_at"),
        "Waiting reads": health["waiting_reads"],
        "Waiting write-backs": health["waiting_write_backs"],
        "Need attention": health["attention_total"],
    }.items():
        say(f"  {label:<21}{value}")
    for warning in health.get("warnings", ()):
        say(f"Warning: {warning}", "yellow")
    for record in health["attention"]:
        say(f"Record {record['record']}" + (f" at {record['site']}" if record["site"] else ""))
        for problem in record["problems"]:
            detail = f" ({problem['detail']})" if problem["detail"] else ""
            say(f"  {problem['kind'].replace('_', ' ')}: {problem['reason']}{detail}")
