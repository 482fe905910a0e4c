"""`gbar serve` as a process: starting, stopping, workers and output."""

import os
import re
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest
from typer.testing import CliRunner

from gbar.cli import app
from gbar.errors import GbarError
from gbar.server import process
from tests.operations.harness.forked import ForkedServer
from tests.support.postgres import free_port
from tests.support.server import Server
from tests.support.trials import ADMIN_KEY, Trial, bearer, ok
from tests.support.waiting import eventually


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Runs the command up to the point where it would serve."""
    monkeypatch.setattr(process, "run", lambda *_: None)

    def invoke(port=None, **environment):
        url = f"sqlite:///{tmp_path}/gbar.db"
        environment = {"GBAR_DATABASE_URL": url, "GBAR_ADMIN_KEY": None, **environment}
        return CliRunner().invoke(app, ["serve", f"--port={port or free_port()}"], env=environment)

    return invoke


def one_line(result):
    """`main` prints a GbarError's message, and nothing else."""
    assert isinstance(result.exception, GbarError), result.exception
    assert "\n" not in str(result.exception) and not result.output
    return str(result.exception)


def is_closed(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def test_a_failed_start_does_not_use_up_the_first_admin_key(start):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert "already in use" in one_line(start(busy.getsockname()[1]))
    assert "GBAR_RATE_LIMIT" in one_line(start(GBAR_RATE_LIMIT="fast"))
    assert re.search(r"Admin key.*gbar_\S{40}", start().output)
    assert "gbar_" not in start().output


@pytest.mark.parametrize(
    "url",
    [
        "hunter2",
        "mysql://me:hunter2@127.0.0.1/db?password=hunter2",
        "sqlite://",
        "sqlite:///{folder}",
        "sqlite:///{folder}/text",
        "sqlite:///{folder}/text/gbar.db",
        "sqlite:///{folder}/gbar.db?timeout=soon",
        "postgresql://me:hunter2@127.0.0.1:port/db",
        "postgresql://me:p@hunter2@127.0.0.1/db",
        "postgresql://me:hunter2@127.0.0.1:{closed}/db",
        "postgresql://me:hunter2@127.0.0.1:{closed}/db?no_such_option=1",
        "postgresql://gbar:hunter2@127.0.0.1:{postgres}/postgres",
    ],
)
def test_a_bad_url_gets_one_line_without_its_password(start, tmp_path, postgres, url):
    (tmp_path / "text").write_text("not a database " * 100)
    url = url.format(folder=tmp_path, closed=free_port(), postgres=postgres.port)
    message = one_line(start(GBAR_DATABASE_URL=url))
    assert message.startswith("GBAR_DATABASE_URL") and "hunter2" not in message


def test_a_newer_schema_or_an_unusable_key_gets_one_line(start, tmp_path):
    assert "printable ASCII" in one_line(start(GBAR_ADMIN_KEY="clé"))
    start()
    with closing(sqlite3.connect(tmp_path / "gbar.db")) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    assert "newer than this gbar" in one_line(start())


def test_with_nobody_reading_its_output_it_serves_and_then_stops_gracefully(new_database, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    server = ForkedServer(new_database("sqlite"), GBAR_LOG_LEVEL="DEBUG")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb"), server.launch(output=pipe):
        for _ in range(500):  # 100 kB of log, where a pipe holds 64
            ok(server.http.get("/health/live"))
        with pytest.raises((httpx.HTTPStatusError, httpx.NetworkError)):
            server.http.get("/health", headers={"X-Long": "x" * 600_000}).raise_for_status()

        key, body = Trial(server.http).key("enroller"), b'{"unit_id":"a","covariates":{"age":50}}'
        with socket.create_connection(("127.0.0.1", server.port), timeout=60) as client:
            client.sendall(
                f"POST /enroll HTTP/1.1\r\nHost: gbar\r\nAuthorization: Bearer {key}\r\n"
                f"Expect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n".encode()
            )
            assert b"100 Continue" in client.recv(4096)  # the request is now in flight
            server.process.terminate()
            eventually(lambda: is_closed(server.port))
            client.sendall(body)
            assert client.recv(4096).startswith(b"HTTP/1.1 201")
        assert server.process.wait(60) == 0


def test_workers_share_their_metrics_and_do_not_outlive_their_parent(new_database):
    def pids(message):
        return re.findall(rf'"pid": (\d+), "message": "{message}', server.log)

    def get(path, **headers):  # on a connection of its own, which either worker may take
        return server.http.get(path, headers={"Connection": "close", **headers})

    settings = {"GBAR_FAILED_KEY_LIMIT": "0"}
    with Server(new_database("sqlite"), "--workers=2", **settings) as server:
        eventually(lambda: len(pids("Started")) == 2)
        sent = 0
        with ThreadPoolExecutor(8) as threads:
            while len(set(pids("GET /trial 401"))) < 2:
                sent += len(list(threads.map(get, ["/trial"] * 8)))
                assert sent < 20_000, "one worker took every request"
        eventually(lambda: len(pids("GET /trial 401")) == sent)  # counted first, then logged
        for _ in range(4):
            metrics = get("/metrics", **bearer(ADMIN_KEY)).text
            assert f'route="/trial",status="401"}} {sent}.0' in metrics
        server.kill()
        eventually(lambda: is_closed(server.port))
