"""A whole trial as one zip of open formats, which verifies with no server or database."""

from collections.abc import Iterator
from importlib import metadata, resources
from pathlib import Path

from pydantic import Field
from sqlalchemy import Table

from gbar.errors import Conflict, NotFound, shown
from gbar.method import METHOD
from gbar.protocol import Value
from gbar.storage.bundle import MANIFEST, BundleWriter, read_bundle, write_bundle
from gbar.storage.chain import SERVICE_CHAIN, Action, Chain, Head, Row, audit_salt
from gbar.storage.encryption import Cipher
from gbar.storage.snapshot import snapshot
from gbar.storage.tables import HISTORY, audit, identities, kit_issues, kit_lists, screen_failures
from gbar.trials.record.archive.views import check_views, write_views
from gbar.trials.record.verification import Verification, verify_records
from gbar.trials.record.verification.records import Records
from gbar.trials.record.verification.results import Results
from gbar.trials.service import Service
from gbar.trials.state import TrialState

__all__ = ["verify_archive", "write_archive"]

FORMAT, FORMAT_VERSION = "gbar archive", 1
_TABLES = (audit, *HISTORY)
# An older archive lacks these, and its chain vouches for no such row.
_LATER_TABLES = (identities, screen_failures, kit_lists, kit_issues)
_HEX = r"^[0-9a-f]{64}$"


class Manifest(Value):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    gbar_version: str
    method: int
    trial: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")
    created_at: str
    head_entry: int
    head_hash: str = Field(pattern=_HEX)
    audit_salt: str = Field(pattern=_HEX)
    secret: str | None = Field(pattern=_HEX)


def write_archive(
    service: Service, trial_id: str, path: Path, actor: str, encrypt: Cipher | None = None
) -> Verification:
    """An audited read of unblinded data. A trial that does not verify is not archived."""
    if trial_id == SERVICE_CHAIN:
        raise NotFound(f"trial: there is no trial {shown(trial_id)}")
    with write_bundle(path, encrypt) as bundle:
        with service.database.writing() as connection:
            chain = Chain(connection, trial_id)
            chain.append(service.now(), actor, Action.UNBLINDED_READ, detail={"read": "archive"})
        with snapshot(service.database) as connection:
            records, at = Records.of(connection, trial_id), service.now()
            found = verify_records(
                records, then=lambda state, results: _write(bundle, records, at, state, results)
            )
        if not found.ok:
            raise Conflict(
                f"The trial does not verify, so it was not archived: {found.problem}. "
                "`gbar backup` keeps the database as it is."
            )
    return found


def _write(
    bundle: BundleWriter, records: Records, at: str, state: TrialState, results: Results
) -> None:
    # Until the lock, the secret would foretell assignments still to come.
    secret = records.secret if state.status == "locked" else None
    manifest = Manifest(
        gbar_version=metadata.version("gbar"),
        method=METHOD,
        trial=records.trial_id,
        created_at=at,
        head_entry=records.head.entry,
        head_hash=records.head.hash,
        audit_salt=records.salt.hex(),
        secret=secret.hex() if secret else None,
    )
    bundle.document(MANIFEST, manifest.model_dump())
    bundle.text("README.md", [(resources.files(__name__) / "README.md").read_text("utf-8")])
    write_views(bundle, state, at, results)
    for table in _TABLES:
        bundle.rows(_member(table), records.rows(table))


def verify_archive(
    path: Path, head: Head | None = None, decrypt: Cipher | None = None
) -> Verification:
    with read_bundle(path, decrypt) as bundle:
        manifest = bundle.manifest(Manifest, FORMAT, FORMAT_VERSION)
        salt = bytes.fromhex(manifest.audit_salt)
        secret = bytes.fromhex(manifest.secret) if manifest.secret else None
        if secret and audit_salt(secret) != salt:
            raise bundle.damaged("its secret is not the one that its audit salt comes from")

        def rows(table: Table) -> Iterator[Row]:
            predates = table in _LATER_TABLES and _member(table) not in bundle.names
            is_held = table in _TABLES and not predates
            return bundle.rows(_member(table), table) if is_held else iter(())

        def views(state: TrialState, results: Results) -> None:
            if state.status == "locked" and secret is None:
                raise bundle.damaged("the trial is locked, but its secret is absent")
            check_views(bundle, state, manifest.created_at, manifest.method, results)

        own_head = Head(manifest.head_entry, manifest.head_hash)
        return verify_records(Records(manifest.trial, own_head, salt, secret, rows), head, views)


def _member(table: Table) -> str:
    return f"history/{table.name}.jsonl"
