"""`gbar validate` passes on a sound installation. Each check fails when its subject is broken."""

import json
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from gbar.design import chance, draws
from gbar.design.draws.blocks import Blocks
from gbar.inference import sequential
from gbar.settings import Settings
from gbar.storage import backup, tables
from gbar.storage.chain import Head
from gbar.trials.access.roles import Caller
from gbar.trials.kits.stock import Stock
from gbar.trials.record.verification import Verification
from gbar.trials.results.cut import Cut
from gbar.trials.service import Change
from gbar.trials.state import TrialState
from gbar.validation import records, report
from gbar.validation.bench import open_bench
from gbar.validation.requirements import CHECKS
from tests.operations.test_secrets import everything
from tests.support.trials import Trial
from tests.trials.conftest import gbar as gbar
from tests.trials.support import serving


def test_it_passes_beside_a_real_database_and_leaves_that_as_it_was(
    new_database, gbar, tmp_path, monkeypatch
):
    with serving(url := new_database("postgres")) as http:
        Trial(http).run(2)
        before, database = everything(url), http.app.state.service.database
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("GBAR_SECRET_KEY", "a key that the real database is not under")
        status, said = gbar(url, "validate", "--json")
        assert status == 0 and everything(url) == before, said
        with database.reading() as connection:
            left = "SELECT count(*) FROM pg_namespace WHERE starts_with(nspname, 'gbar')"
            assert connection.exec_driver_sql(left).scalar() == 0
    found = json.JSONDecoder().raw_decode(said)[0]
    assert {one["result"] for one in found["findings"][1:]} == {"passed"}
    (file,) = tmp_path.iterdir()
    html = file.read_text()
    assert found["started_at"][:10] in html and f"{datetime.now(UTC):%Y}" in file.name
    assert all(one.requirement in html and one.source in html for one in CHECKS)
    assert "fsync is off" in html and url.split(":")[2].split("@")[0] not in html


def test_a_failure_is_in_the_report_and_the_exit_status(new_database, gbar, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "gbar.validation.requirements.CHECKS", [replace(CHECKS[1], run=lambda _: 1 / 0)]
    )
    status, said = gbar(new_database("sqlite"), "validate", "--out", tmp_path / "r.html")
    assert status == 1 and "ZeroDivisionError" in said
    assert "installation: FAILED" in (tmp_path / "r.html").read_text()


def _shift_estimates(patch, _):
    usual = Cut.annotated
    patch.setattr(
        Cut,
        "annotated",
        lambda cut, found: usual(cut, found.model_copy(update={"estimate": found.estimate + 1e-3})),
    )


def _change_a_file(patch, tmp_path):
    folder = tmp_path / "gbar-0.dist-info"
    for path, text in {
        folder / "RECORD": "gbar/__init__.py,sha256=AAAA,1\n",
        tmp_path / "gbar/__init__.py": "#",
    }.items():
        path.parent.mkdir()
        path.write_text(text)
    patch.setattr(
        records.metadata, "files", lambda _: records.metadata.PathDistribution(folder).files
    )


def _sets(*target_and_value):
    return lambda patch, _: patch.setattr(*target_and_value)


def _append_all_but_unblindings(change, action, *rows, **entry):
    return action == "unit_unblinded" or _APPEND(change, action, *rows, **entry)


def _verify_nothing(patch, _):
    sound = Verification("any", Head(), checked={"assignments": 60})
    patch.setattr(records, "verify_archive", lambda _: sound)


_DRAW, _PLAN, _PICK = chance.draw, sequential.plan_boundaries, Stock.pick
_APPEND, _STREAM = Change.append, backup.stream
_ASSIGNING = "gbar.trials.conduct.assignments"
BREAKS = [
    ("I1", "has changed", _change_a_file),
    *((name, "against", _shift_estimates) for name in ("K1", "K2", "K3", "K4")),
    ("K2", "Neyman's", _sets("gbar.design.engine.fit_variances", lambda *_: 1 / 0)),
    (
        "K5",
        "boundary",
        _sets(
            "gbar.planning.classical.plan_boundaries", lambda f, _, *rest: _PLAN(f, "pocock", *rest)
        ),
    ),
    ("D1", "Uniform", _sets(chance, "draw", lambda *at: _DRAW(*at) ** 1.05)),
    (
        "D1",
        "Independent",
        _sets(chance, "draw", lambda secret, n, _: _DRAW(secret, (n + 1) // 2, 1)),
    ),
    ("D2", "Ratio", _sets(f"{_ASSIGNING}.pick", lambda _, draw: draws.pick([1 / 3] * 3, draw))),
    ("D2", "same 40 arms", _sets("gbar.trials.conduct.lifecycle.new_secret", lambda _: bytes(32))),
    ("D3", "uneven", _sets(Blocks, "add", lambda *_: None)),
    ("D4", "Conflict", _sets(TrialState, "holder", lambda *_: None)),
    ("B1", "told an arm", _sets(Caller, "sees_arms", lambda *_: True)),
    ("B1", "told an outcome", _sets("gbar.trials.record.trail._blinded", lambda _, entry: entry)),
    ("B2", "not refused", _sets(Caller, "may", lambda *_: True)),
    ("B2", "another site", _sets(Caller, "covers", lambda *_: True)),
    ("B3", "trail lacks", _sets(Change, "append", _append_all_but_unblindings)),
    ("B4", "no consent", _sets("gbar.trials.conduct.enrolment.require_eligible", lambda *_: None)),
    (
        "B4",
        "another arm",
        _sets(
            Stock,
            "pick",
            lambda stock, secret, row, site, _, at: _PICK(
                stock, secret, row, site, "first-remedy", at
            ),
        ),
    ),
    (
        "T2",
        "cut short passed",
        _sets("gbar.trials.record.verification.check_chain", lambda *_: None),
    ),
    ("T3", "changed arm passed", _verify_nothing),
    (
        "R1",
        "restored trial failed",
        _sets(
            backup,
            "stream",
            lambda connection, table: (
                iter(()) if table is tables.outcomes else _STREAM(connection, table)
            ),
        ),
    ),
]


@pytest.fixture(scope="module")
def bench(new_database):
    with open_bench(Settings(database_url=new_database("sqlite"))) as opened:
        yield opened


def finding(name, bench):
    return report.run_check(next(check for check in CHECKS if check.id == name), bench)


@pytest.mark.parametrize(("name", "evidence", "sabotage"), BREAKS)
def test_a_check_fails_when_its_subject_is_broken(
    bench, monkeypatch, tmp_path, name, evidence, sabotage
):
    sabotage(monkeypatch, tmp_path)
    found = finding(name, bench)
    assert found.result == "failed" and evidence in found.evidence, found


def test_a_database_without_its_guards_fails(new_database):
    with open_bench(Settings(database_url=new_database("sqlite"))) as bench:
        with bench.service.database.writing() as connection:
            connection.exec_driver_sql("DROP TRIGGER outcomes_no_delete")
        assert finding("T1", bench).evidence == "The database let outcomes be changed."
    assert {"T1", *(name for name, *_ in BREAKS)} == {check.id for check in CHECKS}
