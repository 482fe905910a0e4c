"""`gbar verify`, `archive`, `backup` and `restore`. They work on the database, not over HTTP."""

import json
import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gbar.cli import people
from gbar.cli.database import actor, opened
from gbar.cli.encryption import ByPassphrase, Identity, Recipients, decrypting, encrypting
from gbar.errors import InvalidInput, shown
from gbar.files import read_file

if TYPE_CHECKING:
    from gbar.trials.record.trail import ChainHead
    from gbar.trials.record.verification import Verification

app = typer.Typer()
app.add_typer(people.app)

_REUSE = (
    "If anyone was randomized since, the next patient takes a sequence number that someone already "
    "had, and with it the same draw and blinded code. Enrolled again, the lost patients may get "
    "other arms. Record the arms that they were given, with `gbar import outside`."
)
_PAUSED = "The trials that were open are paused. Resume each once its lost assignments are in."
_NOT_PAUSED = "Open trials randomize as soon as the service starts. `--paused` would prevent that."

NewFile = Annotated[Path, typer.Argument(help="The zip file to write. It must not exist.")]


@app.command()
def verify(
    trial: Annotated[
        str | None, typer.Argument(help="A trial in GBAR_DATABASE_URL; _service for admin keys.")
    ] = None,
    archive: Annotated[Path | None, typer.Option(help="Check this archive instead.")] = None,
    head: Annotated[
        str | None,
        typer.Option(help="An earlier head: ENTRY:HASH, the JSON of /audit/head, or its file."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    identity: Identity = None,
) -> None:
    """Check a trial's audit chain and replay every assignment. Exits with 1 on a mismatch."""
    from gbar.storage.chain import Head
    from gbar.trials.record.archive import verify_archive
    from gbar.trials.record.verification import verify_trial

    exported = None if head is None else _read_head(head)
    earlier = Head(exported.entry, exported.hash) if exported else None
    if archive is not None:
        found = verify_archive(archive, earlier, decrypting(identity))
    elif trial is not None:
        with opened() as database:
            found = verify_trial(database, trial, earlier)
    else:
        raise InvalidInput("Name a trial, or give --archive FILE.")
    for source, named in (("TRIAL", trial), ("--head", exported and exported.trial)):
        if named and named != found.trial:
            raise InvalidInput(f"{source}: is for {shown(named)}, and this is {found.trial!r}.")
    if found.ok and earlier is None:
        found.skip("that history was not rewritten whole or cut short; that needs --head")
    if as_json:
        typer.echo(json.dumps({"ok": found.ok, **asdict(found)}, indent=2))
    else:
        _report(found)
    if not found.ok:
        raise typer.Exit(1)


@app.command()
def archive(
    trial: Annotated[str, typer.Argument(help="A trial in GBAR_DATABASE_URL.")],
    file: NewFile,
    recipients: Recipients = None,
    by_passphrase: ByPassphrase = False,
) -> None:
    """Write a whole trial, unblinded, as a zip of open formats. The audit trail records this."""
    from gbar.trials.record.archive import write_archive
    from gbar.trials.service import Service

    encrypt = encrypting(recipients, by_passphrase)
    with opened() as database:
        _report(write_archive(Service(database), trial, file, actor("archive"), encrypt))
    typer.echo(f"Wrote {file}. It holds arms and outcomes: keep it from blinded staff.")


@app.command()
def backup(
    file: NewFile, recipients: Recipients = None, by_passphrase: ByPassphrase = False
) -> None:
    """Copy all of GBAR_DATABASE_URL to one file. The service may be running."""
    from gbar.storage.backup import back_up

    encrypt = encrypting(recipients, by_passphrase)
    with opened() as database:
        rows = back_up(database, file, actor("backup"), encrypt).rows
    typer.echo(f"Wrote {file}: {rows['assignments']:,} assignments, {rows['audit']:,} entries.")
    if encrypt is None:
        typer.echo("It holds every arm and outcome and is not encrypted: guard it as the database.")
    if database.vault.has_key:
        typer.echo("Its secrets are sealed, so a restore needs today's GBAR_SECRET_KEY.")


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file from `gbar backup`.")],
    paused: Annotated[
        bool, typer.Option("--paused", help="Pause its trials, until what was lost is recorded.")
    ] = False,
    identity: Identity = None,
) -> None:
    """Load a backup into a new, empty GBAR_DATABASE_URL, and verify every trial in it."""
    from gbar.storage import backup
    from gbar.trials.record.verification import verify_trial

    with opened(exists=False) as database:
        manifest = backup.restore(database, file, actor("restore"), paused, decrypting(identity))
        typer.echo(f"Restored the backup of {shown(manifest.created_at)} to {database}.")
        results = [verify_trial(database, chain) for chain in backup.chain_ids(database)]
    for found in results:
        _report(found)
    typer.echo("Changes since the backup are lost, revocations and deactivations among them.")
    typer.echo(_REUSE)
    typer.echo(_PAUSED if paused else _NOT_PAUSED)
    if not all(found.ok for found in results):
        raise typer.Exit(1)


def _read_head(given: str) -> "ChainHead":
    """Any text that holds one head, so the saved output of `gbar verify` will do too."""
    from gbar.protocol import parse
    from gbar.trials.record.trail import ChainHead

    text = given
    if os.path.isfile(given):
        raw = read_file(Path(given), 65_536)
        text = raw.decode(json.detect_encoding(raw), errors="replace")  # PowerShell writes UTF-16
    try:
        if len(found := re.findall(r"\b([0-9]{1,10}):([0-9a-fA-F]{64})\b", text)) == 1:
            document = {"entry": found[0][0], "hash": found[0][1]}
        elif "head" in (document := json.loads(text)):
            document = {"trial": document["trial"], **document["head"]}
        head = parse(ChainHead, {"trial": "", **document, "hash": document["hash"].lower()})
        if head.entry > 0 and re.fullmatch("[0-9a-f]{64}", head.hash):
            return head
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
        pass
    raise InvalidInput(
        f"--head: got {shown(given)}; allowed: ENTRY:HASH, the JSON of GET /audit/head, or a file "
        "that holds one of these"
    )


def _report(found: "Verification") -> None:
    if not found.ok:
        typer.echo(f"{found.trial}: MISMATCH in {found.problem}.")
        return
    counts = ", ".join(f"{what} {number:,}" for what, number in found.checked.items())
    typer.echo(f"{found.trial}: verified ({counts}).")
    typer.echo(f"Head: {found.head.entry}:{found.head.hash}")
    for what in found.unchecked:
        typer.echo(f"Not checked: {what}.")
