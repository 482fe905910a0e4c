"""The schema, and connections that go wrong."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import inspect, make_url, text

from gbar.errors import Conflict, Unavailable
from gbar.storage import postgres as watched
from gbar.storage import schema
from gbar.storage.database import Database
from gbar.storage.tables import metadata
from tests.operations.harness.proxy import Proxy
from tests.support.trials import Trial, bearer, ok, refused
from tests.support.waiting import eventually


@pytest.fixture
def database(empty_database):
    opened = Database(empty_database)
    yield opened
    opened.close()


def test_the_migrations_build_the_tables_that_queries_see(service):
    with service.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
        for name, table in metadata.tables.items():  # Alembic does not compare primary keys
            built = inspect(connection).get_pk_constraint(name)["constrained_columns"]
            assert built == table.primary_key.columns.keys()


def test_replicas_that_migrate_at_once_take_turns(database):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(schema.upgrade, [database] * 4))
    schema.require_current(database)


def test_a_newer_schema_is_refused_and_makes_a_running_replica_unready(empty_database, serving):
    http = serving(empty_database)
    database = http.app.state.service.database
    with database.writing() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    for use in (schema.upgrade, schema.require_current):
        with pytest.raises(Conflict, match=r"\(9999\) is newer"):
            use(database)
    refused(http.get("/health/ready"), 503)
    ok(http.get("/health/live"))


def test_an_upgrade_that_fails_leaves_the_old_schema(database):
    database.create_file()
    with database.writing() as connection:
        schema.migrate(connection, "0001")
        connection.execute(text("CREATE TABLE sign_ins (in_the_way integer)"))
    with pytest.raises(Exception, match=r"sign_ins|cannot be used"):
        schema.upgrade(database)
    with database.reading() as connection:
        assert schema.revision(connection) == "0001"
        assert "redcap_connections" not in inspect(connection).get_table_names()


def test_connections_closed_while_idle_cost_no_request(postgres, serving):
    url = postgres.new_database()
    http = serving(url)
    ok(http.get("/health"))
    with psycopg.connect(url, autocommit=True) as connection:
        ended = connection.execute(
            "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity"
            " WHERE datname = current_database() AND application_name = 'gbar'"
        )
        assert ended.fetchall()
    ok(http.get("/health"))


def test_a_slow_statement_is_waited_for_but_not_for_ever(postgres, monkeypatch):
    monkeypatch.setattr(watched, "_RECHECK_SECONDS", 0.05)
    database = Database(postgres.url("postgres"))
    with database.reading() as connection:
        assert connection.scalar(text("SELECT 1 FROM pg_sleep(0.5)")) == 1
    with pytest.raises(Unavailable), database.reading() as connection:
        connection.connection.driver_connection.longest_silence = 0.1
        connection.execute(text("SELECT pg_sleep(60)"))
    with database.reading() as connection:
        assert connection.scalar(text("SELECT 1")) == 1
    database.close()


def test_an_outage_is_a_503_that_the_metrics_key_can_watch(postgres, serving):
    with Proxy(postgres.port) as link:
        url = make_url(postgres.new_database()).set(port=link.port)
        http = serving(url.render_as_string(hide_password=False), metrics_key="watcher")
        trial = Trial(http)
    for reply in (trial.enroll("a", age=50), http.get("/health"), http.get("/health/ready")):
        assert postgres.password not in refused(reply, 503) and "retry-after" in reply.headers
    assert "gbar_database_up 0.0" in http.get("/metrics", headers=bearer("watcher")).text


def test_a_pooler_with_no_server_behind_it_is_soon_given_up(postgres, monkeypatch):
    monkeypatch.setattr(watched, "LONGEST_SILENCE_SECONDS", math.inf)  # so that is not what ends it
    monkeypatch.setattr(watched, "_RECHECK_SECONDS", 0.05)
    monkeypatch.setattr(watched, "timeout_from_conninfo", lambda _: 0.5)

    def answers(database):
        with suppress(Unavailable), database.reading() as connection:
            return connection.scalar(text("SELECT true"))

    with Proxy(postgres.port) as pooler:
        url = postgres.url("postgres").replace(f":{postgres.port}/", f":{pooler.port}/")
        with closing(Database(f"{url}?sslmode=disable")) as database:
            eventually(lambda: answers(database))
            pooler.logins_only = True
            assert not answers(database)  # on the connection that it had
            assert not answers(database)  # on a new one
            pooler.logins_only = False
            eventually(lambda: answers(database))
