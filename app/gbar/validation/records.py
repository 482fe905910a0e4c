"""That the record cannot be changed unseen, and that it survives a restore."""

import zipfile
from base64 import urlsafe_b64encode
from contextlib import closing
from functools import partial
from hashlib import sha256
from importlib import metadata

import pyrage
from sqlalchemy import delete, exc, update

from gbar.storage import backup, encryption
from gbar.storage.chain import Head
from gbar.storage.database import Database
from gbar.storage.tables import assignments, audit, outcomes, trials
from gbar.trials.access.authentication import authenticate
from gbar.trials.conduct.enrolment import Enrolment, screen_and_enroll
from gbar.trials.record.archive import verify_archive, write_archive
from gbar.trials.record.verification import verify_trial
from gbar.trials.service import Service
from gbar.validation.bench import Bench, Failed, Inapplicable, Trial, require

_ACTOR = "gbar validate"


def files_are_intact(_: Bench) -> str:
    """Compares each installed file of gbar with the hash that its installer recorded."""
    files = [file for file in metadata.files("gbar") or () if file.hash and file.parts[0] == "gbar"]
    for file in files:
        digest = urlsafe_b64encode(sha256(file.read_binary()).digest()).rstrip(b"=").decode()
        require(file.hash and file.hash.value == digest, f"{file} has changed.")
    if "gbar/__init__.py" not in map(str, files):
        raise Inapplicable("gbar runs from a checkout, so there are no hashes to compare.")
    return f"All {len(files):,} files are as they were installed."


def _running(bench: Bench) -> Trial:
    trial = bench.trial(design={"burn_in": 20, "refit_every": 5, "balance": {"method": "lean"}})
    for start in (0, 30):
        told = trial.enroll(30, start)
        values = [(n % 7) * (1 + 2 * (one["arm"] == "control")) for n, one in enumerate(told)]
        trial.report(start, outcome=values)
    return trial


def history_is_append_only(bench: Bench) -> str:
    """Asks the database itself to change and to delete assignments, outcomes and audit entries."""
    trial = _running(bench)
    for table in (assignments, outcomes, audit):
        for statement in (update(table).values(entry=table.c.entry), delete(table)):
            try:
                with bench.service.database.writing() as connection:
                    connection.execute(statement.where(table.c.trial_id == trial.id))
                    raise Failed(f"The database let {table.name} be changed.")
            except exc.IntegrityError:
                pass
    return "All six statements were refused."


def tampering_is_found(bench: Bench) -> str:
    """Copies the scratch database, and removes its guards as its owner could. Cuts a trial's last
    entry off, and then changes an arm. Verification must pass before, and fail after each."""
    trial = _running(bench)
    with closing(_restored(bench)) as copy:
        verify = partial(verify_trial, copy, trial.id)
        require((before := verify()).ok, f"An untouched trial failed: {before.problem}.")
        last = trial.admin.audit_head()
        with copy.writing() as connection:
            for name in (audit.name, assignments.name):
                guards = [f"{name}_no_update", f"{name}_no_delete"]
                for guard in guards if copy.is_sqlite else [f"{name}_append_only ON {name}"]:
                    connection.exec_driver_sql(f"DROP TRIGGER {guard}")
            connection.execute(delete(audit).filter_by(trial_id=trial.id, entry=before.head.entry))
            moved = update(trials).filter_by(id=trial.id)
            connection.execute(moved.values(head_entry=last["entry"], head_hash=last["hash"]))
        cut = verify(Head(before.head.entry, before.head.hash)).problem
        require(cut, "A trail that was cut short passed.")
        with copy.writing() as connection:
            one = update(assignments).filter_by(trial_id=trial.id, sequence=7)
            connection.execute(one.values(arm=1 - assignments.c.arm))
        changed = verify().problem
        require(changed and "p6" in changed, "A changed arm was not named.")
    return f"Found: {cut}. Found: {changed}."


def archive_stands_alone(bench: Bench) -> str:
    """Archives a trial, and verifies the file with no database. A copy in which one arm is changed
    must fail."""
    path, edited = bench.folder / "archive.zip", bench.folder / "edited.zip"
    write_archive(bench.service, _running(bench).id, path, _ACTOR)
    require((found := verify_archive(path)).ok, f"The archive failed: {found.problem}.")
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(edited, "w") as copy:
        for name in original.namelist():
            copy.writestr(name, original.read(name).replace(b'"arm":1', b'"arm":0', 1))
    require(problem := verify_archive(edited).problem, "An archive with a changed arm passed.")
    return f"{found.checked['assignments']} assignments verified. In the copy, found: {problem}."


def backup_restores(bench: Bench) -> str:
    """Makes an encrypted backup, and restores it to new storage. The trial must verify there, and
    give its next ten participants the arms and chances that the original gives them."""
    trial = _running(bench)
    key = trial.key("enroller")
    with closing(_restored(bench)) as copy:
        found = verify_trial(copy, trial.id)
        require(found.ok, f"The restored trial failed: {found.problem}.")
        require(found.checked["assignments"] == 60, "The restored trial has lost assignments.")
        service = Service(copy)
        for original in trial.enroll(10, 60):
            request = Enrolment(unit_id=original["unit_id"])
            again = screen_and_enroll(service, authenticate(service, key), request)[0]
            is_same = (again.arm, again.probability) == (original["arm"], original["probability"])
            require(is_same, f"After the restore, {again.unit_id} got another arm or chance.")
    return "60 assignments came back, and the next 10 agree."


def _restored(bench: Bench) -> Database:
    identity, source = pyrage.x25519.Identity.generate(), bench.service.database
    path = bench.folder / f"{identity.to_public()}.age"
    backup.back_up(source, path, _ACTOR, encryption.to_recipients([str(identity.to_public())]))
    require(encryption.is_encrypted(path.read_bytes()), "The backup is not encrypted.")
    copy = Database(bench.new_storage(), source.vault)
    backup.restore(
        copy, path, _ACTOR, decrypt=partial(encryption.with_identities, text=str(identity))
    )
    return copy
