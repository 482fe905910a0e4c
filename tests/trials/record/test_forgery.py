"""A forger has the secret, and recomputes every hash. The replay or an exported head shows it."""

import pytest

from gbar.storage import tables
from gbar.trials.record.verification import verify_trial
from tests.support.databases import only_on
from tests.trials.support import exported_head

pytestmark = only_on("postgres")


def test_resealing_alone_changes_nothing(intruder, eventful):
    head = exported_head(eventful)
    intruder.reseal()
    assert intruder.problem(head) is None


@pytest.mark.parametrize(
    "forge, named",
    [
        (lambda row: {"arm": 1 - row["arm"]}, "its arm does not follow"),
        (lambda row: {"arm": 1 - row["arm"], "draw": 0.999 * row["arm"]}, "its draw"),
        (lambda row: {"arm": 1 - row["arm"], "probability": 1.0 - row["arm"]}, "its probability"),
        (lambda row: {"probability": row["probability"] + 1e-8}, "its probability"),
        (lambda row: {"average": row["average"] + 1e-8}, "its average"),
        (lambda row: {"target": None}, "its target"),
        (lambda row: {"code": "KAAAA-AAAA-AAAA"}, "its blinded code"),
        (lambda row: {"covariates": row["covariates"] | {"age": 50.0}}, "design version"),
        (lambda row: {"design_version": 1}, "current design version"),
        (lambda row: {"sequence": 99}, "sequence 34 should come here"),
    ],
)
def test_a_forged_assignment_fails_the_replay(intruder, forge, named):
    row = intruder.rows(tables.assignments)[33]
    intruder.edit(tables.assignments, row["entry"], **forge(row))
    intruder.reseal()
    problem = intruder.problem()
    assert problem.startswith(f"assignments (entry {row['entry']}, unit_id 'u33'")
    assert named in problem


def test_a_forged_coefficient_fails_at_the_first_unit_it_randomized(intruder):
    row = intruder.rows(tables.design_versions)[5]
    row["models"][0]["coefficients"][1][0] += 1e-4
    intruder.edit(tables.design_versions, row["entry"], models=row["models"])
    intruder.reseal()
    assert intruder.problem().startswith(f"assignments (entry {row['entry']},")


@pytest.mark.parametrize(
    "values, named",
    [
        ({"number": 99}, "version 6 should come here"),
        ({"first_sequence": 3}, "does not start where"),
        ({"fit": 1}, "latest fit"),
        ({"floor": 0.0}, "not the protocol's design"),
        ({"rule": "constant", "probability": 1.0}, "not the protocol's design"),
        ({"models": [{"link": "secret text"}]}, "cannot be replayed (KeyError)"),
    ],
)
def test_a_forged_version_fails_the_replay(intruder, values, named):
    row = intruder.rows(tables.design_versions)[5]
    intruder.edit(tables.design_versions, row["entry"], **values)
    intruder.reseal()
    assert named in intruder.problem()


def test_a_unit_that_is_made_to_vanish_leaves_a_gap(intruder):
    for table in (tables.assignments, tables.outcomes):
        intruder.delete(table, table.c.sequence == 7)
    intruder.reseal()
    assert intruder.problem().endswith("sequence 7 should come here")


def test_an_enrolment_during_a_pause_shows(intruder):
    intruder.delete(tables.statuses, tables.statuses.c.status == "open")
    intruder.reseal()
    assert intruder.problem().endswith("it was enrolled while the trial was paused")


def test_a_forged_later_stage_fails_the_replay(intrude, staged):
    intruder = intrude(staged)
    *_, responder, _, _, last = intruder.rows(tables.assignments, stage=2)
    intruder.edit(tables.assignments, last["entry"], probability=last["probability"] + 1e-8)
    intruder.reseal()
    assert intruder.problem().startswith(f"assignments (entry {last['entry']},")
    intruder.edit(tables.assignments, responder["entry"], covariates={"responded": "no"})
    intruder.reseal()
    assert intruder.problem().endswith("it goes against randomize_if")


def test_a_forged_outcome_fails_the_look_that_used_it(intruder):
    intruder.edit(tables.outcomes, intruder.rows(tables.outcomes)[2]["entry"], value=0.0)
    intruder.reseal()
    assert intruder.problem().endswith("number 1): its result does not follow from history")


@pytest.mark.parametrize(
    "forge, named",
    [
        (lambda row: {"result": row["result"] | {"boundary": 1.96}}, "its result"),
        (lambda row: {"result": row["result"] | {"data_entry": 2}}, "its data cut"),
        (lambda row: {"result": {}}, "cannot be replayed"),
        (lambda row: {"sequences": row["sequences"][1:]}, "its units"),
        (lambda row: {"average_design": row["average_design"][::-1]}, "its average design"),
        (lambda row: {"method": 0, "result": row["result"] | {"z": 9.0}}, "its result"),
    ],
)
def test_a_forged_look_fails_the_replay(intruder, forge, named):
    (row,) = intruder.rows(tables.looks)
    intruder.edit(tables.looks, row["entry"], **forge(row))
    intruder.reseal()
    assert named in intruder.problem()


def test_an_estimate_by_another_method_is_reported_as_unchecked(intruder):
    (row,) = intruder.rows(tables.looks)
    row["result"]["result"]["p_value"] = 0.5
    intruder.edit(tables.looks, row["entry"], method=0, result=row["result"])
    intruder.reseal()
    found = verify_trial(intruder.database, intruder.trial_id)
    assert (found.ok, found.unchecked) == (True, ["estimates made by another release's method"])


def test_only_an_exported_head_shows_an_outcome_forged_since_the_last_look(intruder, eventful):
    head = exported_head(eventful)
    intruder.edit(tables.outcomes, intruder.rows(tables.outcomes)[-1]["entry"], value=0.0)
    intruder.reseal()
    assert intruder.problem() is None
    assert "rewritten" in intruder.problem(head)


def test_only_an_exported_head_shows_a_chain_cut_short(intruder, eventful):
    head, last = exported_head(eventful), intruder.rows(tables.outcomes)[-1]["entry"]
    for table in (tables.audit, *tables.HISTORY):
        if any(row["entry"] >= last for row in intruder.rows(table)):
            intruder.delete(table, table.c.entry >= last)
    intruder.reseal()
    assert intruder.problem() is None
    assert intruder.problem(head).startswith(f"audit (entry {last}): the chain was cut short")
