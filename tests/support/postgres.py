"""A throwaway Postgres, from the binaries on this system."""

import glob
import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path

import psycopg

from tests.support.waiting import eventually


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def find_binaries():
    system = sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb"), reverse=True)
    for initdb in filter(None, [*system, shutil.which("initdb")]):
        folder = Path(initdb).resolve().parent
        if (folder / "postgres").exists():
            return folder
    raise RuntimeError(
        "The tests need Postgres's initdb on PATH: `apt-get install postgresql`, "
        "`brew install postgresql`, or conda-forge's `postgresql`."
    )


class Postgres:
    """Listens on loopback, with a random password. `durable` keeps fsync on."""

    def __init__(self, durable=False, archives=False, copy_of=None):
        self.folder = Path(tempfile.mkdtemp(prefix="gbar-postgres-"))
        self.data, self.port, self.password = self.folder / "data", free_port(), uuid.uuid4().hex
        self.binaries = find_binaries()
        self.durable, self._user = durable, {}
        (self.folder / "password").write_text(self.password)
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            self._leave_root()
        if copy_of:
            self.password, source = copy_of.password, copy_of.url("postgres")
            self.run("pg_basebackup", "-D", self.data, "-d", source, "-c", "fast", "--no-sync")
            return
        self.run(
            *("initdb", "-D", self.data, "-U", "gbar", "-A", "scram-sha-256", "-E", "UTF8"),
            *("--pwfile", self.folder / "password", "--no-locale", "--no-sync"),
        )
        if archives:
            self.archive = self.data / "archive"
            self.archive.mkdir()
            shutil.chown(self.archive, self._user.get("user", os.getuid()))
            copying = f"cp %p {self.archive}/part && mv {self.archive}/part {self.archive}/%f"
            self.configure(archive_mode="on", archive_command=copying)
        self.start()

    def copy(self):
        """A base backup, as a cluster that has not been started."""
        return Postgres(self.durable, copy_of=self)

    def standby(self):
        """A running copy, which has every commit before this cluster acknowledges it."""
        standby = self.copy()
        standby.configure(primary_conninfo=self.url("postgres"))
        standby.signal("standby")
        standby.start()
        self.configure(synchronous_standby_names="*")
        self.ask("SELECT pg_reload_conf()")
        eventually(lambda: self.ask("SELECT max(sync_state) FROM pg_stat_replication") == "sync")
        return standby

    def promote(self):
        self.run("pg_ctl", "-D", self.data, "-w", "promote")

    def configure(self, **settings):
        with (self.data / "postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def signal(self, mode):
        (self.data / f"{mode}.signal").touch()

    def ask(self, query):
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            return connection.execute(query).fetchone()[0]

    def _leave_root(self):
        """Postgres refuses to run as root."""
        import pwd

        names = {user.pw_name for user in pwd.getpwall()}
        user = pwd.getpwnam("postgres" if "postgres" in names else "nobody")
        self._user = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        os.chown(self.folder, user.pw_uid, user.pw_gid)

    def run(self, program, *arguments):
        command = [self.binaries / program, *arguments]
        done = subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, **self._user
        )
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stdout}{done.stderr}")

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -N 200" + ("" if self.durable else " -F")
        self.run("pg_ctl", "-D", self.data, "-o", options, "-l", self.folder / "log", "-w", "start")

    def crash(self):
        """Stop with no checkpoint, so that the next start has to recover."""
        self.run("pg_ctl", "-D", self.data, "-m", "immediate", "-w", "stop")

    def restart(self):
        """From any state: running, recovering or dead."""
        with suppress(RuntimeError):
            self.crash()
        self.start()

    def limit_file_size(self, size):
        """Make every write past `size` bytes of a file fail, until the next restart."""
        pids = [(self.data / "postmaster.pid").read_text().split()[0]]
        with psycopg.connect(self.url("postgres")) as connection:
            pids += [row[0] for row in connection.execute("SELECT pid::text FROM pg_stat_activity")]
        for pid in pids:  # a child may have ended meanwhile
            command = ["prlimit", "--pid", pid, f"--fsize={size}:"]
            subprocess.run(command, capture_output=True, **self._user)

    def url(self, database):
        return f"postgresql://gbar:{self.password}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def drop(self, url):
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if (self.data / "postmaster.pid").exists():
            self.crash()
        shutil.rmtree(self.folder)
