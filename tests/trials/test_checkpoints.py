"""A process that starts from a checkpoint goes on exactly as one that folds all of history."""

import os
import pickle

import pytest
from sqlalchemy import update

from gbar.storage import history, tables
from gbar.storage.chain import read_head
from gbar.trials import checkpoints
from gbar.trials.record.verification import verify_trial
from tests.support.kits import CHECKLIST, YES, KitTrial
from tests.support.trials import Trial, ok
from tests.trials.platforms import change_arms
from tests.trials.support import SECOND_STAGE, run, serving

FIXED = {"kind": "fixed"}


@pytest.fixture(autouse=True)
def small_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoints, "LEAST_ENTRIES", 10)


@pytest.fixture
def folded_from(monkeypatch):
    """The entry after which each load has read assignments."""
    starts, usual = [], history.pages

    def noting(connection, table, trial_id, after, upto):
        starts.extend([after] * (table is tables.assignments))
        return usual(connection, table, trial_id, after, upto)

    monkeypatch.setattr(history, "pages", noting)
    return starts


@pytest.mark.parametrize(
    "fields",
    [
        {"design": {"burn_in": 12, "balance": {"method": "lean"}}},
        {"design": FIXED | {"balance": {"method": "blocks"}}},
        {"design": FIXED | {"ratio": [1, 2], "balance": {"method": "minimization", "on": []}}},
        {"design": {"kind": "benefit", "burn_in": 12}, "disclosure": "concealed"},
        {"design": {"burn_in": 20, "refit_every": 4}, "later_stages": [SECOND_STAGE]},
    ],
    ids=["lean", "blocks", "minimization", "benefit", "stages"],
)
def test_a_restart_from_a_checkpoint_changes_nothing(new_database, folded_from, fields):
    ends = []
    for is_kept in (False, True):
        with serving(url := new_database("sqlite")) as http:
            trial = Trial(http, id="same", **fields)
            run(trial, 26)
            ok(trial.post("/correct", unit_id="u4", covariates={"age": 33}, reason="typo"))
            ok(trial.post("/withdraw", unit_id="u5", reason="moved away"))
            ok(trial.post("/trial/amend", "admin", changes={"planned_size": 90}, reason="funds"))
            trial.estimate()
            if is_kept:
                http.app.state.service.tend()
            run(trial, 2, start=26)
        folded_from.clear()
        with serving(url) as trial.http:
            run(trial, 6, start=28)
            assert [bool(start) for start in folded_from] == [is_kept]
            assert ok(trial.enroll("U-3", age=40))["warnings"]
            rows = [row | {"enrolled_at": None} for row in trial.export()]
            ends.append((rows, trial.estimate()["estimate"]))
            assert verify_trial(trial.http.app.state.service.database, "same").problem is None
    assert ends[0] == ends[1]


def test_kits_closed_arms_and_screening_come_back_too(empty_database, folded_from):
    with serving(empty_database) as http:
        trial = KitTrial(http, eligibility=CHECKLIST, design={"balance": {"method": "lean"}})
        told = [ok(trial.admit(f"u{n}", eligibility=YES)) for n in range(8)]
        trial.admit("no", eligibility={"adult": False})
        ok(change_arms(trial, close="low"))
        before = trial.kits(), ok(trial.get("/trial", "admin"))
        http.app.state.service.tend()
    folded_from.clear()
    with serving(empty_database) as trial.http:
        trial.http.app.state.service.warm_up()
        assert (trial.kits(), ok(trial.get("/trial", "admin"))) == before and not folded_from
        assert ok(trial.admit("u3", eligibility=YES)) == told[3]
        ok(trial.admit("new", eligibility=YES))
        assert verify_trial(trial.http.app.state.service.database, trial.id).problem is None


@pytest.mark.parametrize("cause", ["edited", "other code"])
def test_one_that_cannot_be_trusted_is_ignored(new_database, folded_from, monkeypatch, cause):
    with serving(url := new_database("sqlite")) as http:
        (trial := Trial(http)).run(8)
        (service := http.app.state.service).tend()
        with service.database.writing() as connection:
            if cause == "edited":
                connection.execute(update(tables.checkpoints).values(state=b"not a state"))
            else:
                monkeypatch.setattr(checkpoints, "_code", lambda: b"the next release")
    folded_from.clear()
    with serving(url) as trial.http:
        assert ok(trial.enroll("new", age=30))["sequence"] == 9 and folded_from == [0]


def test_even_the_holder_of_the_secret_cannot_make_one_call_a_function(trial, service, caplog):
    with service.database.writing() as connection:
        secret = read_head(connection, trial.id)[1]
        checkpoints.store(service.database, connection, trial.id, secret, pickle.dumps(os.getcwd))
        assert checkpoints.load(connection, trial.id, secret) is None
        assert "UnpicklingError" in caplog.text
        connection.execute(tables.checkpoints.delete())
