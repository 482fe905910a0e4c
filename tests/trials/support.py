"""Trials with a full history, and the ways in which someone with the database could alter one."""

import zipfile
from contextlib import closing, contextmanager

import numpy as np
from anyio.from_thread import start_blocking_portal
from fastapi.testclient import TestClient
from sqlalchemy import update

from gbar.server.app import create_app, prepare
from gbar.settings import Settings
from gbar.storage import tables
from gbar.storage.chain import GENESIS, Head, audit_salt, entry_hash, read_head, row_digest
from gbar.storage.snapshot import snapshot, stream
from gbar.trials.record.verification import verify_trial
from tests.support.trials import ADMIN_KEY, Trial, ok

LOOKS = {"planned_size": 60, "analysis": {"looks": {"fractions": [0.5, 1]}}}
SECOND_STAGE = {
    "arms": ["stay", "switch"],
    "covariates": [{"name": "responded", "type": "category", "levels": ["no", "yes"]}],
    "randomize_if": [{"covariate": "responded", "levels": ["no"]}],
}


def run(trial, count, start=0, shift=0, ratio=20):
    """Enroll units whose spread so depends on arm and age that even a small trial adapts."""
    replies = []
    for index in range(start, start + count):
        rng, unit = np.random.default_rng([0, index]), f"u{index}"
        age = int(rng.choice([25, 75]) + rng.integers(5))
        replies.append(ok(trial.enroll(unit, age=age)))
        if "later_stages" in trial.protocol:
            responded = "yes" if index % 4 == 0 else "no"
            ok(trial.post("/advance", unit_id=unit, stage=2, covariates={"responded": responded}))
        told = replies[-1:]
        if "arm" not in told[0]:
            told = ok(trial.post("/dispense", "pharmacy", unit_id=unit))["arms"]
        second = told[-1]["arm"] in ("switch", trial.protocol.get("arms", ["treatment"])[-1])
        spread = ratio if second == (age > 50) else 1
        ok(trial.outcome(unit, 50 + spread * (-1) ** index + rng.uniform(-1, 1) + shift))
    return replies


def eventful_trial(http, **fields):
    """Writes to every history table but those of screening and kits, and stores an estimate."""
    trial = Trial(http, **LOOKS | fields)
    run(trial, 30)
    ok(trial.post("/looks", "statistician"))
    ok(trial.outcome("u3", 1.25, reason="misread"))
    ok(trial.post("/correct", unit_id="u4", covariates={"age": 33}, reason="typo"))
    ok(trial.post("/correct", unit_id="u6", site="york", reason="wrong site"))
    ok(trial.post("/withdraw", unit_id="u5", reason="moved away"))
    ok(trial.post("/trial/pause", "admin"))
    ok(trial.post("/trial/resume", "admin"))
    ok(trial.post("/trial/amend", "admin", changes={"title": "Étude"}, reason="a name"))
    ok(trial.post(f"/keys/{trial.issue_key('monitor')['id']}/revoke", "admin"))
    run(trial, 6, start=30)
    trial.estimate()
    return trial


def staged_trial(http, count=48, **fields):
    """Two stages, where only those who did not respond are randomized again."""
    trial = Trial(http, later_stages=[SECOND_STAGE], **fields)
    run(trial, count, ratio=2)  # mild, or every probability would sit at the clip
    return trial


def lock(trial):
    ok(trial.post("/trial/close", "admin"))
    ok(trial.post("/trial/lock", "admin"))


def trail(trial, role="statistician", **query):
    return ok(trial.get("/audit", role, limit=1000, **query))["entries"]


def exported_head(trial):
    head = ok(trial.get("/audit/head", "admin"))
    return Head(head["entry"], head["hash"])


def members(path, names=None):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name).decode() for name in names or file.namelist()}


def rezipped(path, name, old, new, method=zipfile.ZIP_DEFLATED):
    """A copy of a zip with one replacement in one member or, given none, without that member."""
    files, copy = members(path), path.with_name("edited.zip")
    text = files.pop(name)
    if old is not None:
        assert old in text
        files[name] = text.replace(old, new, 1)
    with zipfile.ZipFile(copy, "w", method) as file:
        for member, content in files.items():
            file.writestr(member, content)
    return copy


@contextmanager
def serving(url, admin_key=ADMIN_KEY):
    """A service of its own, with no background work."""
    settings = Settings(database_url=url, admin_key=admin_key)
    prepare(settings)
    app = create_app(settings)
    client = TestClient(app)
    # With no event loop of its own, the client would start one for every request.
    with closing(app.state.service.database), start_blocking_portal() as client.portal:
        yield client


class Intruder:
    """Owns the database, and so can switch its triggers off."""

    def __init__(self, database, trial_id):
        self.database, self.trial_id = database, trial_id
        self._original = {table: self.rows(table) for table in _TABLES}
        self._trial = self._trial_row()

    def _trial_row(self):
        with snapshot(self.database) as connection:
            return list(stream(connection, tables.trials, id=self.trial_id))[0]  # noqa: RUF015

    def rows(self, table, **where):
        with snapshot(self.database) as connection:
            return list(stream(connection, table, trial_id=self.trial_id, **where))

    @contextmanager
    def unguarded(self):
        with self.database.writing() as connection:
            run = connection.exec_driver_sql
            if not self.database.is_sqlite:
                run("SET LOCAL session_replication_role = replica")
                yield connection
                return
            triggers = run("SELECT name, sql FROM sqlite_master WHERE type = 'trigger'").all()
            for name, _ in triggers:
                run(f"DROP TRIGGER {name}")
            yield connection
            for _, definition in triggers:
                run(definition)

    def edit(self, table, entry, /, **values):
        with self.unguarded() as connection:
            own = update(table).filter_by(trial_id=self.trial_id, entry=entry)
            assert connection.execute(own.values(values)).rowcount

    def delete(self, table, *conditions):
        with self.unguarded() as connection:
            own = table.delete().filter_by(trial_id=self.trial_id)
            assert connection.execute(own.where(*conditions)).rowcount

    def insert(self, table, row):
        with self.database.writing() as connection:
            connection.execute(table.insert(), row)

    def set_trial(self, **values):
        with self.database.writing() as connection:
            connection.execute(update(tables.trials).filter_by(id=self.trial_id).values(values))

    def reseal(self):
        """Recompute every digest and hash, and drop the stored results that would give it away."""
        entries, previous = self.rows(tables.audit), GENESIS
        with self.database.reading() as connection:
            salt = audit_salt(read_head(connection, self.trial_id)[1])
        rows = [(table.name, row) for table in tables.HISTORY for row in self.rows(table)]
        for entry in entries:
            written = (pair for pair in rows if pair[1]["entry"] == entry["entry"])
            entry["records"] = {name: row_digest(salt, row) for name, row in written}
            previous = entry["hash"] = entry_hash(salt, previous, entry)
        self._replace({tables.audit: entries, tables.average_designs: [], tables.estimates: []})
        self.set_trial(head_entry=entries[-1]["entry"], head_hash=previous)

    def put_back(self):
        self._replace(self._original)
        self.set_trial(**self._trial)

    def _replace(self, contents):
        with self.unguarded() as connection:
            for table, rows in contents.items():
                connection.execute(table.delete().filter_by(trial_id=self.trial_id))
                if rows:
                    connection.execute(table.insert(), rows)

    def problem(self, head=None):
        return verify_trial(self.database, self.trial_id, head).problem


_TABLES = (tables.audit, *tables.HISTORY, tables.average_designs, tables.estimates)
