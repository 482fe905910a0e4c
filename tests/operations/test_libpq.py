"""GBAR_DATABASE_URL means what it means to libpq."""

from contextlib import closing

import pytest

from gbar.storage import libpq
from gbar.storage.database import Database
from tests.support.postgres import free_port


def connected(address):
    with closing(Database(address)) as database, database.reading() as connection:
        driver = connection.connection.driver_connection
        name = driver.execute("SHOW application_name").fetchone()[0]
        return driver.info.get_parameters() | {"application_name": name, "shown": str(database)}


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("postgresql://u@h1:5432,h2:5433/db", {"host": "h1,h2", "port": "5432,5433"}),
        ("postgres://h1,h2:5433/db", {"host": "h1,h2", "port": ",5433"}),
        ("postgresql+psycopg://[::1]:1,[::2]:2/db", {"host": "::1,::2", "port": "1,2"}),
        (
            "postgresql://%2Frun%2Fpostgresql/my%20db",
            {"host": "/run/postgresql", "dbname": "my db"},
        ),
        ("postgresql://h:1/db?user=me@corp&password=a+b", {"user": "me@corp", "password": "a+b"}),
        ("host=h dbname='my db'", {"host": "h", "dbname": "my db"}),
        # SQLAlchemy's spellings
        ("postgresql://u:12/b+c=@h/db", {"password": "12/b+c=", "host": "h", "dbname": "db"}),
        ("postgresql://u:50% off@h/db", {"password": "50% off", "host": "h"}),
        ("postgresql://u@/db?host=h1:1&host=h2:2", {"host": "h1,h2", "port": "1,2"}),
        ("postgresql://h/db?options=-c+search_path%3Dx", {"options": "-c search_path=x"}),
        ("postgresql://h/db?options=-csearch_path=x", {"options": "-csearch_path=x"}),
    ],
)
def test_an_address_is_read(address, expected):
    assert libpq.is_address(address) and expected.items() <= libpq.read(address).items()


def test_the_next_host_is_tried(postgres):
    hosts = f"127.0.0.1:{free_port()},127.0.0.1:{postgres.port}"
    found = connected(f"postgresql://gbar:{postgres.password}@{hosts}/postgres")
    assert found["shown"] == f"postgresql://gbar@{hosts}/postgres"
    assert found["port"] == str(postgres.port)


def test_the_address_comes_before_a_service_then_variables_then_defaults(
    postgres, monkeypatch, tmp_path
):
    def chosen(address):
        found = connected(address)
        assert found["client_encoding"] == "utf8"
        return found["application_name"], found["connect_timeout"]

    assert chosen(postgres.url("postgres")) == ("gbar", "3")
    (tmp_path / "services").write_text("[trials]\napplication_name=filed\nconnect_timeout=8\n")
    for name, value in {
        "HOST": "127.0.0.1",
        "PORT": postgres.port,
        "DATABASE": "postgres",
        "USER": "gbar",
        "PASSWORD": postgres.password,
        "SERVICEFILE": tmp_path / "services",
        "APPNAME": "mine",
        "CONNECT_TIMEOUT": 7,
        "CLIENTENCODING": "LATIN1",
    }.items():
        monkeypatch.setenv(f"PG{name}", str(value))
    assert chosen("postgresql://") == ("mine", "7")
    assert chosen("service=trials") == ("filed", "8")
    assert chosen("postgresql://?service=trials&connect_timeout=9") == ("filed", "9")
