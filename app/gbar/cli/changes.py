"""The commands that change a running trial, or put it right."""

import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gbar.cli import views
from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Trial, Url, Yes, confirm, connect
from gbar.errors import InvalidInput, shown

Reason = Annotated[str, typer.Option(help="Goes into the audit trail.")]


def amend(
    reason: Reason,
    changes: Annotated[
        Path | None,
        typer.Argument(help="A JSON file with the fields that change.", show_default=False),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="As in covariates.age.min=16. Repeats."),
    ] = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    trial: Trial = None,
    as_json: AsJson = False,
) -> None:
    """Amend a trial's protocol: widen a range, add a level or a site, or settle the plan."""
    from pydantic import RootModel

    from gbar.protocol.files import read_model

    if changes is None and not settings:
        raise InvalidInput("Give a JSON file of changes, or --set FIELD=VALUE.")
    patch = read_model(RootModel[dict[str, Any]], changes).root if changes else {}
    for field, text in _pairs("--set", settings).items():
        *path, name = field.split(".")
        inner = patch
        for part in path:
            if not isinstance(inner := inner.setdefault(part, {}), dict):
                raise InvalidInput(f"--set: {shown(part)} is given both whole and in part")
        inner[name] = _value(text)
    with connect(url, key, trial) as client:
        views.show(client.amend_trial(patch, reason=reason), as_json, views.amended)


def arms(
    opened: Annotated[
        str | None, typer.Option("--open", metavar="ARM", help="A new arm, or a closed one.")
    ] = None,
    closed: Annotated[
        str | None, typer.Option("--close", metavar="ARM", help="Its units stay in the trial.")
    ] = None,
    ratio: Annotated[
        float | None, typer.Option(help="A new arm's part in the ratio. The last arm's by default.")
    ] = None,
    reason: Annotated[str | None, typer.Option(help="Goes into the audit trail.")] = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    trial: Trial = None,
    as_json: AsJson = False,
    yes: Yes = False,
) -> None:
    """Show a trial's arms, open one, or close one to new units."""
    changes = (opened, closed, ratio, reason) != (None,) * 4
    if changes and ((opened is None) == (closed is None) or reason is None):
        raise InvalidInput("Give either --open ARM or --close ARM, with --reason.")
    if ratio is not None and not (opened and math.isfinite(ratio)):
        raise InvalidInput("--ratio: allowed: a number, with --open")
    with connect(url, key, trial) as client:
        if opened is not None and reason is not None:
            confirm(f"Open {shown(opened)}? An arm can be closed, but not removed or renamed.", yes)
            overview = client.open_arm(opened, reason=reason, ratio=ratio)
        elif closed is not None and reason is not None:
            overview = client.close_arm(closed, reason=reason)
        else:
            overview = client.status()
    views.show(overview, as_json, views.arms)


def site(
    name: Annotated[str, typer.Argument(help="One of the protocol's sites.", show_default=False)],
    reason: Reason,
    is_open: Annotated[
        bool | None, typer.Option("--open/--close", help="To new units.", show_default=False)
    ] = None,
    target: Annotated[int | None, typer.Option(min=0, help="0 removes it.")] = None,
    cap: Annotated[
        int | None, typer.Option(min=0, help="The most it may enroll. 0 removes it.")
    ] = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    trial: Trial = None,
    as_json: AsJson = False,
) -> None:
    """Open or close a site, or set its target or its cap."""
    sizes = {n: size or None for n, size in (("target", target), ("cap", cap)) if size is not None}
    with connect(url, key, trial) as client:
        overview = client.change_site(name, reason=reason, open=is_open, **sizes)
    views.show(overview, as_json, views.status)


def outside(
    unit_id: Annotated[str, typer.Argument(help="The unit's id.", show_default=False)],
    source: Annotated[Literal["lost", "envelope"], typer.Option(help="How it came about.")],
    at: Annotated[str, typer.Option(help="When it was made, as in 2024-03-31T14:05Z.")],
    reason: Reason,
    arm: Annotated[str | None, typer.Option(help="The one that it was given.")] = None,
    kit: Annotated[str | None, typer.Option(help="In a trial with kits.")] = None,
    code: Annotated[str | None, typer.Option(help="The blinded code that it was given.")] = None,
    site: Annotated[str | None, typer.Option(help="Where.")] = None,
    covariates: Annotated[
        list[str] | None, typer.Option("--covariate", metavar="NAME=VALUE", help="Repeats.")
    ] = None,
    stage: Annotated[int, typer.Option(help="2 or more for a later stage.")] = 1,
    distinct: Annotated[
        bool, typer.Option("--distinct", help="A likely twin of the id is someone else.")
    ] = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
    yes: Yes = False,
) -> None:
    """Record an assignment that was lost with a database, or made from an envelope."""
    given = {"arm": arm, "kit": kit, "code": code, "site": site, "stage": stage}
    values = _pairs("--covariate", covariates)
    with connect(url, key) as client:
        confirm("An assignment cannot be taken back. Record it?", yes)
        recorded = client.record_outside(
            unit_id,
            values,
            source=source,
            enrolled_at=at,
            reason=reason,
            distinct=distinct,
            **given,
        )
    views.show(recorded, as_json, views.recorded)


def correct(
    unit_id: Annotated[str, typer.Argument(help="The unit's id on record.", show_default=False)],
    reason: Reason,
    covariates: Annotated[
        list[str] | None,
        typer.Option("--covariate", metavar="NAME=VALUE", help="No value clears it. Repeats."),
    ] = None,
    stage: Annotated[int, typer.Option(help="That of the covariates.")] = 1,
    site: Annotated[str | None, typer.Option(help="The right site.")] = None,
    new_unit_id: Annotated[
        str | None, typer.Option(help="The right id. The old one stays taken.")
    ] = None,
    distinct: Annotated[
        bool, typer.Option("--distinct", help="A likely twin of the new id is someone else.")
    ] = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Correct a unit's covariates, site or id. Its assignment stands."""
    if not (covariates or site or new_unit_id):
        raise InvalidInput("Give --covariate NAME=VALUE, --site or --new-unit-id.")
    values = _pairs("--covariate", covariates)
    with connect(url, key) as client:
        receipt = client.correct(
            unit_id,
            values,
            reason=reason,
            stage=stage,
            site=site,
            new_unit_id=new_unit_id,
            distinct=distinct,
        )
    views.show(receipt, as_json, views.corrected)


def _pairs(option: str, given: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for pair in given or ():
        name, equals, value = pair.partition("=")
        if not (name and equals) or name in pairs:
            raise InvalidInput(f"{option}: got {shown(pair)}; allowed: NAME=VALUE, once for a name")
        pairs[name] = value
    return pairs


def _value(text: str) -> Any:
    """JSON where it is that, and otherwise the text, which then needs no quotes."""
    try:
        return json.loads(text, parse_constant=str)
    except (ValueError, RecursionError):
        return text
