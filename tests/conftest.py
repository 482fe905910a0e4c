"""Fixtures for the service. Whatever uses a database runs on SQLite and on Postgres."""

import gc
import itertools
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
from fastapi.testclient import TestClient
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from gbar.server.app import create_app, prepare
from gbar.settings import Settings
from tests.support.postgres import Postgres
from tests.support.trials import ADMIN_KEY, Trial

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
threadpool_limits(1)

DATABASES = ["sqlite", "postgres"]


def pytest_collection_finish():
    """The libraries and the tests are here to stay, so the garbage collector can pass them by."""
    gc.freeze()


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def new_database(request, tmp_path_factory):
    """Makes the URL of an empty database of either kind."""
    folder, numbers = tmp_path_factory.mktemp("databases"), itertools.count()

    def make(kind):
        if kind == "postgres":
            return request.getfixturevalue("postgres").new_database()
        return f"sqlite:///{folder}/{next(numbers)}.db"

    return make


@pytest.fixture(params=DATABASES)
def empty_database(request, new_database):
    """The URL of a database for this test alone, with no schema yet."""
    url = new_database(request.param)
    if request.param == "postgres":  # dropped before it reaches the disk, where removal is slow
        request.addfinalizer(partial(request.getfixturevalue("postgres").drop, url))
    return url


@pytest.fixture(scope="session", params=DATABASES)
def database_url(request, new_database):
    """The URL of the database behind `http`. Tests share it, and each makes its own trial."""
    return new_database(request.param)


@pytest.fixture(scope="session")
def http(database_url):
    configured = Settings(database_url=database_url, admin_key=ADMIN_KEY)
    prepare(configured)
    with TestClient(create_app(configured)) as client:
        yield client


@pytest.fixture
def service(http):
    return http.app.state.service


@pytest.fixture
def new_trial(http):
    return partial(Trial, http)


@pytest.fixture
def trial(new_trial):
    return new_trial()


class Clock:
    def __init__(self):
        self.now = datetime.now(UTC)

    def __call__(self):
        return self.now

    def advance(self, **duration):
        self.now += timedelta(**duration)


@pytest.fixture
def clock(service, monkeypatch):
    """Stops the service's clock, for the test to move."""
    monkeypatch.setattr(service, "clock", Clock())
    return service.clock


@pytest.fixture
def few_reruns(monkeypatch):
    """For a test of who may run the re-randomization test, and not of what it finds."""
    monkeypatch.setattr("gbar.trials.results.rerandomization._DEFAULTS", (19,))
