"""An archive stands alone, and one that was altered, damaged or built to exhaust us is refused."""

import csv
import io
import json
import os
import re
import subprocess
import sys
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.errors import Conflict, GbarError, InvalidInput, TooLarge
from gbar.storage import tables
from gbar.storage.chain import Head
from gbar.trials.record.archive import verify_archive, write_archive
from tests.support.trials import ok
from tests.trials.support import exported_head, lock, members, rezipped, trail


@pytest.fixture
def archive(service, tmp_path):
    def write(trial):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.zip"
        write_archive(service, trial.id, path, "a tester")
        return path

    return write


@pytest.fixture(scope="module")
def archived(http, eventful, tmp_path_factory):
    path = tmp_path_factory.mktemp("archive") / "trial.zip"
    write_archive(http.app.state.service, eventful.id, path, "a tester")
    return path


def test_an_archive_cannot_shed_its_corrections_by_posing_as_an_older_one(archived):
    problem = verify_archive(rezipped(archived, "history/identities.jsonl", None, None)).problem
    assert problem.startswith("identities") and problem.endswith("the row was deleted")


def test_an_archive_verifies_with_no_database(gbar, database_url, eventful, tmp_path):
    path, head = tmp_path / "trial.zip", exported_head(eventful)
    assert gbar(database_url, "archive", eventful.id, path)[0] == 0
    last = trail(eventful, "admin")[-1]
    assert (last["action"], last["detail"]) == ("unblinded_read", {"read": "archive"})
    assert last["actor"].endswith("(gbar archive)")
    status, printed = gbar(
        "nowhere", "verify", "--archive", path, "--head", f"{head.entry}:{head.hash}"
    )
    assert status == 0
    assert all(part in printed for part in ("looks 1", "estimates 1", "CSV files 3", "withheld"))
    assert "rewritten" in verify_archive(path, Head(head.entry, "0" * 64)).problem
    assert "is for 'other'" in gbar("nowhere", "verify", "other", "--archive", path)[1]
    assert os.name == "nt" or path.stat().st_mode & 0o077 == 0


def test_an_archive_holds_what_the_service_reports(archived, eventful):
    files = members(archived)
    assert json.loads(files["estimates.json"])[0]["result"] == eventful.estimate()
    assert list(csv.DictReader(io.StringIO(files["analysis.csv"]))) == eventful.export("analysis")
    assert not any(key in text for key in eventful.keys.values() for text in files.values())


def test_an_archive_of_several_stages_reproduces_each_regime(archive, staged):
    path = archive(staged)
    items = json.loads(members(path)["estimates.json"])[1:]
    assert len(items) == 4
    for item in items:
        assert item["result"] == staged.estimate(**item["question"])
    found = verify_archive(path)
    assert (found.problem, found.checked["estimates"], found.checked["looks"]) == (None, 5, 1)


def test_the_secret_is_archived_only_once_the_trial_is_locked(archive, new_trial):
    trial = new_trial(test=False, seed=None, disclosure="blinded")
    assert verify_archive(archive(trial)).ok
    for unit in ('=1+1, "é"', "007"):
        ok(trial.enroll(unit, age=40))
    ok(trial.post("/trial/close", "admin"))
    running = archive(trial)
    lock(trial)
    locked = archive(trial)
    secret = json.loads(members(locked)["manifest.json"])["secret"]
    assert not any(secret in text for text in members(running).values())
    assert "withheld" in verify_archive(running).unchecked[0]
    assert (verify_archive(locked).problem, verify_archive(locked).unchecked) == (None, [])
    for forged in ('"' + "0" * 64 + '"', "null"):
        with pytest.raises(InvalidInput, match="its secret"):
            verify_archive(rezipped(locked, "manifest.json", f'"{secret}"', forged))


def test_the_readme_checks_an_archive_with_the_standard_library_alone(archive, trial, tmp_path):
    trial.run(24)
    lock(trial)
    with zipfile.ZipFile(archive(trial)) as file:
        file.extractall(tmp_path)
    script = re.search(r"```python\n(.*?)```", (tmp_path / "README.md").read_text(), re.S)[1]

    def status():
        command = [sys.executable, "-IS", "-c", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True).returncode

    assert status() == 0
    outcomes = tmp_path / "history/outcomes.jsonl"
    outcomes.write_text(outcomes.read_text().replace('"sequence":2,', '"sequence":3,'))
    assert status() == 1


@pytest.mark.parametrize(
    "name, old, new, named",
    [
        ("history/assignments.jsonl", '"arm":0', '"arm":1', "assignments (entry"),
        ("history/outcomes.jsonl", '"value":1.25', '"value":1.5', "outcomes (entry"),
        ("history/audit.jsonl", "misread", "misheard", "audit (entry"),
        ("units.csv", ",control,", ",treatment,", "units.csv (line"),
        ("units.csv", ",1.25,", ",1.250000001,", "units.csv (line 5)"),
        ("analysis.csv", ",1.25,", ",1.5,", "analysis.csv (line 5)"),
        ("average_design.csv", "\n1,1,0.", "\n1,1,1.", "average_design.csv (line 2)"),
        ("estimates.json", '"p_value": ', '"p_value": -', "estimates.json"),
        ("protocol.json", '"burn_in": 20', '"burn_in": 21', "protocol.json"),
        ("manifest.json", '"trial": "', '"trial": "x', "audit (entry 1)"),
    ],
)
def test_an_edit_to_any_file_of_an_archive_is_named(archived, name, old, new, named):
    assert verify_archive(rezipped(archived, name, old, new)).problem.startswith(named)


@pytest.mark.parametrize(
    "name, old, new, named",
    [
        ("manifest.json", '"format_version": 1', '"format_version": 2', "Upgrade gbar"),
        ("manifest.json", "gbar archive", "gbar backup", "is no gbar archive"),
        ("manifest.json", '"audit_salt": "', '"audit_salt": "z', "a bad audit_salt."),
        ("history/flags.jsonl", "{", "[" * 100_000, "line 1 of history/flags.jsonl is not JSON"),
        ("history/flags.jsonl", "{", '{"value":false,', "is not JSON"),
        ("history/flags.jsonl", "{", '{"note":1,', "is no row of that table"),
        ("history/flags.jsonl", None, None, "it has no 'history/flags.jsonl'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_malformed_archive_is_refused_with_its_cause(archived, name, old, new, named):
    with pytest.raises(InvalidInput, match=named):
        verify_archive(rezipped(archived, name, old, new))


@settings(max_examples=30)
@given(place=st.integers(0, 10**6), cut=st.booleans())
def test_a_damaged_archive_never_passes_with_other_contents(archived, place, cut):
    data, damaged = bytearray(archived.read_bytes()), archived.with_name("damaged.zip")
    place = -(place % len(data)) - 1  # from the end, where the zip's directory is
    data[place] ^= 0xFF
    damaged.write_bytes(data[:place] if cut else data)
    try:
        passed = verify_archive(damaged).ok
    except GbarError:
        passed = False
    if passed:
        names = {name for name, text in members(archived).items() if text} - {"README.md"}
        assert members(damaged, names) == members(archived, names)


def test_an_archive_bomb_is_refused_before_it_is_unpacked(archived):
    with pytest.raises(TooLarge, match="over 100 times"):
        verify_archive(rezipped(archived, "units.csv", "u1", " " * 20_000_000))
    with pytest.raises(TooLarge, match="a record in history/flags"):
        verify_archive(rezipped(archived, "history/flags.jsonl", "{", " " * 9_000_000))
    with pytest.raises(InvalidInput, match="another method"):
        verify_archive(rezipped(archived, "units.csv", "u1", "u1", zipfile.ZIP_BZIP2))


def test_a_refused_archive_leaves_no_file_and_replaces_none(service, intruder, tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(Conflict, match="exists already"):
        write_archive(service, intruder.trial_id, tmp_path / "taken", "a tester")
    with pytest.raises(InvalidInput, match="Cannot write"):
        write_archive(service, intruder.trial_id, tmp_path / "no/folder", "a tester")
    intruder.edit(tables.outcomes, 5, value=0.0)
    with pytest.raises(Conflict, match="does not verify"):
        write_archive(service, intruder.trial_id, tmp_path / "new", "a tester")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"taken": "mine"}
