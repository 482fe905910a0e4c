"""Keeps what a release stores and offers: `python -m tests.operations.releases.make`.

Run it once, with the released commit's `app` first on PYTHONPATH. It fills a new folder:

    sqlite.gz, postgres.sql.gz   the database on each store
    backup.zip, TRIAL.zip        its backup, and each trial's archive
    expected.json.gz             each trial's keys, its answers, and the assignments that came next
    surface.txt                  every route, field, flag and name
"""

import gzip
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from fastapi.testclient import TestClient

from gbar.server.app import create_app, prepare
from gbar.settings import Settings
from tests.operations.releases import FOLDER, surface, trials
from tests.support.postgres import Postgres
from tests.support.trials import ADMIN_KEY


def gbar(url, *arguments):
    environment = os.environ | {"GBAR_DATABASE_URL": url, "LOGNAME": "tests"}
    subprocess.run([sys.executable, "-m", "gbar", *arguments], env=environment, check=True)


def postgres_dump(backup):
    """Plain SQL, without the lines that only psql or one version of Postgres understands."""
    with Postgres() as cluster:
        url = cluster.new_database()
        gbar(url, "restore", backup)
        command = [cluster.binaries / "pg_dump", "--rows-per-insert=500", "-O", "-x", url]
        return re.sub(rb"(?m)^(\\|--|SET \w+_timeout).*\n", b"", subprocess.check_output(command))


def main():
    folder = FOLDER / version("gbar")
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        live, copy = Path(scratch, "live.db"), Path(scratch, "copy.db")
        settings = Settings(database_url=f"sqlite:///{live}", admin_key=ADMIN_KEY)
        prepare(settings)
        with TestClient(create_app(settings)) as http:
            running = [trials.run(http, trial_id) for trial_id in trials.TRIALS]
            expected = {t.id: {"keys": t.keys, "answers": trials.answers(t)} for t in running}
            for trial in running:
                gbar(settings.database_url, "archive", trial.id, folder / f"{trial.id}.zip")
            gbar(settings.database_url, "backup", folder / "backup.zip")
            with closing(sqlite3.connect(live)) as connection:
                connection.execute("VACUUM INTO ?", [str(copy)])
            for trial in running:
                if trial.id != "locked":
                    expected[trial.id]["next"] = trials.finish_version(trial)
            (folder / "surface.txt").write_text(surface.as_text(surface.of(http)), "utf-8")
        for name, content in {
            "sqlite.gz": copy.read_bytes(),
            "postgres.sql.gz": postgres_dump(folder / "backup.zip"),
            "expected.json.gz": json.dumps(expected).encode(),
        }.items():
            (folder / name).write_bytes(gzip.compress(content))


if __name__ == "__main__":
    main()
