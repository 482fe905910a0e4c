import sys

import pytest

from gbar.cli import main
from tests.support.kits import CHECKLIST, YES, KitTrial
from tests.support.trials import ok
from tests.trials.platforms import platform_trial
from tests.trials.support import Intruder, eventful_trial, staged_trial


@pytest.fixture(scope="session")
def eventful(http):
    """Shared, so a test may read it but must leave its data as they were."""
    return eventful_trial(http)


@pytest.fixture(scope="session")
def staged(http):
    """Shared too: two stages, blinded, with a look."""
    looks = {"planned_size": 100, "analysis": {"looks": {"fractions": [0.5, 1]}}}
    trial = staged_trial(
        http, disclosure="blinded", design={"burn_in": 20, "refit_every": 9}, **looks
    )
    trial.post("/looks", "statistician").raise_for_status()
    return trial


@pytest.fixture(scope="session")
def supplied(http):
    """Shared too: a screening failure, kits, and one of them replaced."""
    trial = KitTrial(http, 3, eligibility=CHECKLIST)
    trial.admit("u0", eligibility=YES | {"adult": False})
    kit = ok(trial.admit("u1", eligibility=YES))["kit"]
    ok(trial.post("/kits/replace", unit_id="u1", kit=kit, reason="dropped"))
    return trial


@pytest.fixture
def intrude(service):
    """Makes intruders, and undoes their work after the test."""
    made = []

    def make(trial):
        made.append(Intruder(service.database, trial.id))
        return made[-1]

    yield make
    for intruder in made:
        intruder.put_back()


@pytest.fixture
def intruder(intrude, eventful):
    return intrude(eventful)


@pytest.fixture
def gbar(monkeypatch, capsys):
    """Runs the command on a database, and gives its exit status and all that it printed."""

    def run(url, *arguments):
        monkeypatch.setenv("GBAR_DATABASE_URL", url)
        monkeypatch.setattr(sys, "argv", ["gbar", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def platform(http):
    """Shared too: four arms, of which one opened late and one closed early."""
    return platform_trial(http)
