"""Balanced draws in the service: the same everywhere, replayed, and hidden where they must be."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from copy import copy

import numpy as np
import pytest

from gbar.design.chance import draw, new_secret
from gbar.design.engine import Engine
from gbar.protocol import Protocol, advice
from gbar.storage import tables
from gbar.trials.record.verification import verify_trial
from tests.support.databases import only_on
from tests.support.trials import ADMIN_KEY, bearer, ok
from tests.trials.platforms import ARMS, SITES, change_arms, treat
from tests.trials.support import serving

FIXED, CUTS = {"kind": "fixed", "ratio": [2, 1, 1]}, {"on": ["age", "site"], "cuts": {"age": [50]}}
DESIGNS = {
    "lean": {"burn_in": 15, "refit_every": 6, "balance": {"method": "lean"}},
    "blocks": FIXED | {"balance": {"method": "blocks", "block_sizes": [4, 8], **CUTS}},
    "minimization": FIXED | {"balance": {"method": "minimization", **CUTS}},
}


def in_memory(protocol, units):
    """The chances and arms that the engine alone gives these units of `GET /units`."""
    engine = Engine(Protocol.model_validate(protocol))
    cohort, secret = engine.cohort, new_secret(protocol["seed"])
    for unit in units:
        if issue := engine.due():
            engine.ledger.adopt(issue)
        known = np.array([engine.protocol.stages[0].encode(unit["covariates"])])
        rows, version = cohort.enroll(1), len(engine.ledger.versions)
        cohort.observe(rows, 0, known)
        cohort.sites[rows] = cohort.site_code(unit["site"])
        design = engine.ledger.step(0, known, cohort.arms[rows], version).probabilities
        engine.randomize(rows, 0, design, np.array([draw(secret, unit["sequence"], 1)]))
        cohort.record(rows, unit["outcome"])
    return cohort.probabilities[:, 0], [ARMS[arm] for arm in cohort.arms[:, 0]]


@pytest.mark.parametrize("method", DESIGNS)
def test_replicas_in_turn_draw_as_the_engine_does_in_memory(new_trial, database_url, method):
    trial = new_trial(arms=ARMS, design=DESIGNS[method])
    replica, replies = copy(trial), treat(trial, 12)
    with serving(database_url) as replica.http:
        for start in range(12, 30, 3):
            replies += treat(trial if start % 2 else replica, 3, start)
    chances, arms = in_memory(trial.protocol, ok(trial.get("/units"))["units"])
    assert [reply["arm"] for reply in replies] == arms
    assert np.allclose([list(reply["probabilities"].values()) for reply in replies], chances)
    assert sum(r["probabilities"] != r["design_probabilities"] for r in replies) > 15


@only_on("postgres")
@pytest.mark.parametrize("method", DESIGNS)
def test_corrections_amendments_and_new_arms_replay_and_a_forgery_does_not(
    new_trial, intrude, method
):
    trial = new_trial(arms=ARMS, design=DESIGNS[method], sites=SITES)
    treat(trial, 10)
    for unit in ("u1", "u2", "u3"):
        ok(trial.post("/correct", unit_id=unit, covariates={"age": 99}, site="hull", reason="slip"))
    wider = {"sites": ["bath", *SITES], "covariates": {"smoker": {"levels": ["no", "ex", "yes"]}}}
    ok(trial.post("/trial/amend", "admin", changes=wider, reason="version 2"))
    ok(trial.enroll("new", "bath", age=30, smoker="ex"))
    # The first two of these cancel, so the period goes on with a wider allocation.
    for index, change in enumerate(({"open": "higher"}, {"close": "higher"}, {"open": "higher"})):
        ok(change_arms(trial, **change))
        treat(trial, 5 * index, 10 * index)
    intruder = intrude(trial)
    assert intruder.problem() is None

    row = intruder.rows(tables.assignments)[-1]
    certain = [float(arm == (row["arm"] + 1) % 4) for arm in range(4)]
    design = row["design_probabilities"] or row["probabilities"]
    forged = {"arm": certain.index(1), "probabilities": certain, "design_probabilities": design}
    intruder.edit(tables.assignments, row["entry"], **forged)
    intruder.reseal()
    assert "not what the draw rule gives" in intruder.problem()


def test_blocks_fill_exactly_under_concurrent_enrolments(new_trial, database_url, service):
    design = FIXED | {"balance": {"method": "blocks", "block_sizes": [4]}}
    trial = new_trial(arms=ARMS, design=design)
    replica = copy(trial)

    def enroll(index):
        return ok((replica if index % 2 else trial).enroll(f"u{index}", SITES[index % 3], age=50))

    with serving(database_url) as replica.http, ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(enroll, range(24)))
    for site in range(3):
        arms = [reply["arm"] for reply in sorted(replies[site::3], key=lambda r: r["sequence"])]
        assert Counter(arms[:4]) == Counter(arms[4:]) == {"placebo": 2, "low": 1, "high": 1}
    assert verify_trial(service.database, trial.id).problem is None


@only_on("postgres")
def test_more_strata_than_the_trial_can_fill_get_a_warning(http):
    protocol = {"outcome": {"type": "binary"}, "sites": SITES}
    protocol["design"] = {"kind": "fixed", "balance": {"method": "blocks"}}

    def warnings(size):
        sized = protocol | {"id": f"strata-{size}", "planned_size": size}
        return ok(http.post("/trials", json=sized, headers=bearer(ADMIN_KEY)))["warnings"]

    assert "3 strata need 18 units" in warnings(12)[0]
    assert warnings(100) == []


@pytest.mark.parametrize(
    "design, has_room",
    [
        ({"kind": "fixed", "ratio": [9, 1]}, False),
        ({"kind": "fixed", "ratio": [9, 1], "min_probability": 0.02}, True),
        ({"ratio": [9, 1]}, True),
        ({"min_probability": 0.5}, False),
    ],
)
def test_a_lean_with_no_room_gets_a_warning(design, has_room):
    design = design | {"balance": {"method": "lean"}}
    protocol = Protocol(id="room", outcome={"type": "binary"}, design=design)
    assert ["nothing will be" in text for text in advice.warnings(protocol)] == [True] * (
        not has_room
    )
