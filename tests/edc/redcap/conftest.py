"""An application with no background worker, so that each test says when work is done."""

from contextlib import ExitStack

import pytest
from fastapi.testclient import TestClient
from sqlalchemy import delete

from gbar.edc.redcap import hosts
from gbar.server.app import create_app, prepare
from gbar.settings import Settings
from gbar.storage import redcap as tables
from tests.edc.redcap.study import Study, example_project
from tests.support.trials import ADMIN_KEY, ok


@pytest.fixture(scope="session", params=["sqlite", "postgres"])
def workerless(request, new_database):
    configured = Settings(database_url=new_database(request.param), admin_key=ADMIN_KEY)
    prepare(configured)
    app = create_app(configured)
    yield TestClient(app)
    app.state.service.database.close()


@pytest.fixture
def http(workerless, monkeypatch):
    monkeypatch.setattr(hosts, "SECONDS_PER_CALL", 0)
    yield workerless
    with workerless.app.state.service.database.writing() as connection:
        for table in (tables.connections, tables.records, tables.hosts):
            connection.execute(delete(table))


@pytest.fixture
def new_study(http, clock):
    """Makes a project and a trial, not yet connected. Keywords go to the protocol."""
    with ExitStack() as stack:
        yield lambda project=None, **fields: Study(
            http, stack.enter_context(example_project(**project or {})), **fields
        )


@pytest.fixture
def study(new_study):
    study = new_study()
    ok(study.connect())
    study.drain()
    return study
