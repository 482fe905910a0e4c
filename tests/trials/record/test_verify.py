"""`gbar verify` on honest trials, and on changes made directly in the database."""

import json
import threading
from uuid import uuid4

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import exc, text

from gbar.storage import tables
from gbar.storage.chain import SERVICE_CHAIN
from gbar.trials.record.verification import replay, verify_trial
from tests.support.trials import ok
from tests.trials.support import exported_head, lock, run, staged_trial

GUARDED = (tables.audit, *tables.HISTORY)


@pytest.fixture
def intruder_in(intrude, eventful, supplied):
    """The intruder of a trial that has rows in a table."""
    intruders = intrude(eventful), intrude(supplied)
    return lambda table: next(intruder for intruder in intruders if intruder.rows(table))


def test_an_honest_trial_verifies_and_says_how_much_was_checked(service, eventful):
    found = verify_trial(service.database, eventful.id, exported_head(eventful))
    assert (found.problem, found.unchecked) == (None, [])
    assert found.checked == {
        "audit entries": found.head.entry,
        "looks": 1,
        "stored average designs": 1,
        "estimates": 1,
        "assignments": 36,
        "design versions": 17,
    }
    assert verify_trial(service.database, SERVICE_CHAIN).ok


@pytest.mark.parametrize(
    "design",
    [
        {"kind": "neyman", "burn_in": 16, "refit_every": 3},
        {"kind": "benefit", "burn_in": 16, "decay_every": 4},
        {"kind": "fixed", "initial_probability": 0.3},
    ],
    ids=lambda design: design["kind"],
)
def test_every_kind_of_design_replays(service, new_trial, design):
    trial = new_trial(design=design)
    assert verify_trial(service.database, trial.id).ok
    run(trial, 26)
    lock(trial)
    assert verify_trial(service.database, trial.id).problem is None


def test_site_probabilities_replay_across_an_amendment(service, new_trial):
    trial = new_trial(design={"kind": "fixed", "site_probabilities": {"leeds": 0.3}})
    trial.run(8, site="leeds")
    changes = {"design": {"site_probabilities": {"york": 0.8}}}
    ok(trial.post("/trial/amend", "admin", changes=changes, reason="a new site"))
    trial.run(12, start=8, site="York")
    trial.estimate()
    found = verify_trial(service.database, trial.id)
    assert (found.problem, found.checked["design versions"]) == (None, 2)


@pytest.mark.parametrize("chunk", [1, 7, 8192])
def test_several_stages_replay_in_chunks_of_any_size(service, staged, monkeypatch, chunk):
    assert len({row["probability_2"] for row in staged.export()}) > 5
    monkeypatch.setattr(replay, "_ROWS_AT_ONCE", chunk)
    found = verify_trial(service.database, staged.id)
    assert (found.problem, found.checked["assignments"]) == (None, 96)


def test_who_is_randomized_again_is_judged_by_the_covariates_of_that_time(service, http):
    trial = staged_trial(http, 3)
    for unit, value in (("u0", "no"), ("u1", "yes")):
        ok(
            trial.post(
                "/correct", unit_id=unit, stage=2, covariates={"responded": value}, reason="x"
            )
        )
    assert verify_trial(service.database, trial.id).problem is None


def test_a_stored_estimate_verifies_after_more_windows_have_closed(service, new_trial, clock):
    trial = new_trial(outcome={"type": "continuous", "follow_up_days": 10})
    trial.run(14)
    clock.advance(days=5)
    trial.run(4, start=14)
    clock.advance(days=6)
    assert trial.estimate()["n_analyzed"] == 14
    clock.advance(days=5)
    assert trial.estimate(estimator="ad_tmle")["n_analyzed"] == 18
    found = verify_trial(service.database, trial.id)
    assert (found.problem, found.checked["estimates"]) == (None, 2)


def test_a_trial_verifies_while_units_are_being_enrolled(service, trial):
    writer, heads = threading.Thread(target=trial.run, args=(30,)), set()
    writer.start()
    while writer.is_alive():
        found = verify_trial(service.database, trial.id)
        assert found.problem is None
        heads.add(found.head)
    assert len(heads) > 1


@pytest.mark.parametrize("table", GUARDED, ids=lambda table: table.name)
def test_the_database_refuses_to_change_history(service, eventful, supplied, table):
    name = table.name
    wipe = f"REPLACE INTO {name} SELECT * FROM {name}"
    statements = [f"UPDATE {name} SET entry = entry", f"DELETE FROM {name}"]
    statements += [wipe] if service.database.is_sqlite else [f"TRUNCATE {name}"]
    statements += [] if service.database.is_sqlite else ["TRUNCATE trials CASCADE"]
    for statement in statements:
        refusal = pytest.raises(exc.IntegrityError, match="append-only")
        with refusal, service.database.writing() as connection:
            connection.execute(text(statement))


def test_an_edited_arm_is_named(intruder):
    row = intruder.rows(tables.assignments)[24]
    intruder.edit(tables.assignments, row["entry"], arm=1 - row["arm"])
    where = f"entry {row['entry']}, unit_id 'u24', sequence 25"
    assert intruder.problem() == f"assignments ({where}): the row was edited"


def test_an_edited_outcome_is_named_before_any_later_change(intruder):
    rows = intruder.rows(tables.outcomes)
    for row in (rows[20], rows[8]):
        intruder.edit(tables.outcomes, row["entry"], value=row["value"] + 1e-12)
    where = f"entry {rows[8]['entry']}, unit_id 'u8', sequence 9"
    assert intruder.problem() == f"outcomes ({where}): the row was edited"


def test_an_edited_coefficient_is_named(intruder):
    row = intruder.rows(tables.design_versions)[3]
    row["models"][0]["coefficients"][1][0] += 1e-12
    intruder.edit(tables.design_versions, row["entry"], models=row["models"])
    assert intruder.problem().startswith(f"design_versions (entry {row['entry']},")


def altered(value):
    if isinstance(value, dict):
        return value | {"extra": 1}
    if isinstance(value, list):
        return [*value, 1]
    if isinstance(value, bool):
        return not value
    return value + ("x" if isinstance(value, str) else 1000)


@settings(max_examples=25)
@given(data=st.data())
def test_a_change_to_any_cell_of_history_is_traced_to_its_row(intruder_in, data):
    table = data.draw(st.sampled_from(GUARDED))
    intruder = intruder_in(table)
    rows = intruder.rows(table)
    row = rows[data.draw(st.integers(0, 1000)) % len(rows)]
    names = [n for n, value in row.items() if value is not None and n not in ("trial_id", "entry")]
    name = names[data.draw(st.integers(0, 1000)) % len(names)]
    intruder.edit(table, row["entry"], **{name: altered(row[name])})
    problem = intruder.problem()
    intruder.edit(table, row["entry"], **{name: row[name]})
    assert problem.startswith(f"{table.name} (entry {row['entry']}")


@pytest.mark.parametrize("table", GUARDED, ids=lambda table: table.name)
def test_a_deleted_row_is_named(intruder_in, table):
    intruder = intruder_in(table)
    entry = intruder.rows(table)[-1]["entry"]
    intruder.delete(table, table.c.entry == entry)
    problem = intruder.problem()
    assert problem.startswith(f"{table.name} (entry {entry}")
    assert problem.endswith("was deleted")


@pytest.mark.parametrize("entry", [-1, 5, 10**6])
def test_an_inserted_row_is_named_wherever_it_hides(intruder, entry):
    key = intruder.rows(tables.keys)[1] | {"entry": entry, "id": "key_x", "hash": uuid4().hex}
    intruder.insert(tables.keys, key)
    assert intruder.problem().startswith(f"keys (entry {entry}): the row was inserted")


@pytest.mark.parametrize(
    "change, named",
    [
        ({"head_hash": "f" * 64}, "stored head"),
        ({"head_entry": 9}, "audit (entry 10"),
        ({"secret": b"another"}, "secret was replaced"),
    ],
)
def test_a_changed_head_or_secret_shows(intruder, change, named):
    intruder.set_trial(**change)
    assert named in intruder.problem()


def test_a_cell_of_the_wrong_type_is_a_mismatch_and_no_crash(intruder):
    if not intruder.database.is_sqlite:
        pytest.skip("Postgres enforces its columns' types")
    for damage in ("covariates = '{'", "unit_id = x'00'", "entry = 'x'"):
        with intruder.unguarded() as connection:
            own = f"trial_id = '{intruder.trial_id}' AND sequence = 2"
            connection.execute(text(f"UPDATE assignments SET {damage} WHERE {own}"))
        assert intruder.problem().startswith("assignments (")


def test_an_edited_stored_average_design_or_estimate_shows(intruder):
    (design,), (estimate,) = intruder.rows(tables.average_designs), intruder.rows(tables.estimates)
    result = estimate["result"] | {"p_value": estimate["result"]["p_value"] + 0.001}
    intruder.edit(tables.estimates, estimate["entry"], result=result)
    assert intruder.problem().startswith("estimates (entry")
    for packed in (design["design"][16:] + design["design"][:16], b"short"):
        intruder.edit(tables.average_designs, design["entry"], design=packed)
        assert intruder.problem().startswith("average_designs (entry")


def test_the_command_exits_with_1_on_a_mismatch_and_shows_no_value(gbar, database_url, intruder):
    status, printed = gbar(database_url, "verify", intruder.trial_id)
    assert (status, "verified" in printed, "needs --head" in printed) == (0, True, True)
    intruder.edit(tables.outcomes, 5, value=98765.0)
    assert gbar(database_url, "verify", intruder.trial_id) == (
        1,
        f"{intruder.trial_id}: MISMATCH in outcomes (entry 5, unit_id 'u0', sequence 1): "
        "the row was edited.\n",
    )
    status, printed = gbar(database_url, "verify", intruder.trial_id, "--json")
    assert (status, json.loads(printed)["ok"]) == (1, False)


def test_a_head_is_taken_inline_or_from_a_file(gbar, database_url, eventful, tmp_path):
    reply = eventful.get("/audit/head", "admin")
    head, saved = reply.json(), tmp_path / "head"
    reports = [gbar(database_url, "verify", eventful.id, *flag)[1] for flag in ([], ["--json"])]

    def verify(given):
        return gbar(database_url, "verify", eventful.id, "--head", given)

    for form in (reply.text, f"{head['entry']}:{head['hash']}", *reports):
        saved.write_text(form + "\r\n", encoding="utf-16")
        assert verify(form)[0] == verify(saved)[0] == 0
        saved.write_text(form.replace(head["hash"], "0" * 64))
        assert "exported head" in verify(saved)[1]
    assert "is for 'other'" in verify(json.dumps(head | {"trial": "other"}))[1]
    for bad in ("", "absent.json", "0:" + "0" * 64, "[]", "7", '{"entry": 1}'):
        status, printed = verify(bad)
        assert (status, "allowed: ENTRY:HASH" in printed) == (1, True)


def test_the_command_says_what_it_cannot_find(gbar, database_url, http, tmp_path):
    assert "no trial 'absent'" in gbar(database_url, "verify", "absent")[1]
    assert "Name a trial" in gbar(database_url, "verify")[1]
    status, printed = gbar(f"sqlite:///{tmp_path}/none.db", "verify", "any")
    assert (status, "no database" in printed, list(tmp_path.iterdir())) == (1, True, [])
