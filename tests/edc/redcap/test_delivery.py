"""Triggers, outages, back-off, the lease and the rate of calls."""

import json
import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import select

from gbar.edc.redcap import api, hosts, sync, worker
from gbar.edc.redcap.hosts import Lease, book_call
from gbar.errors import TooManyRequests, Unavailable
from gbar.storage.redcap import connections, records
from gbar.trials.service import Service
from tests.edc.redcap.study import BASELINE, drain, example_project
from tests.support.trials import ok, refused

HOST = "127.0.0.1"


def imports(study):
    return [call for call in study.redcap.calls if call.get("data", "[]") != "[]"]


def once(action, when=lambda form: True):
    """An `intercept` that acts on the first call that matches."""
    pending = [action]
    return lambda form: pending.pop()() if pending and when(form) else None


def test_a_trigger_is_stored_before_it_is_answered_and_calls_nobody(study):
    study.redcap.calls.clear()
    with example_project() as impostor:
        notice = study.admit("1") | {"redcap_url": impostor.url, "project_url": impostor.url}
        assert study.trigger(notice).status_code == 204
        assert (study.health()["waiting_reads"], study.redcap.calls) == (1, [])
        study.drain()
        assert (study.written("1"), impostor.calls) == (study.arm("1"), [])


def test_a_bad_trigger_is_refused_and_stores_nothing(study):
    notice = study.admit("1")
    assert "not connected" in refused(study.trigger(notice | {"project_id": "0"}), 409)
    assert "record" in refused(study.trigger(notice | {"record": "a\0b"}), 422)
    assert "record" in refused(study.trigger({"project_id": notice["project_id"]}), 422)
    refused(study.trigger(notice | {"username": "x" * 20_000}), 413)
    assert study.trigger({}).status_code == 204
    study.secret = study.secret[::-1]
    assert study.secret not in refused(study.trigger(notice), 403)
    assert study.health()["waiting_reads"] == 0


def test_a_trigger_for_a_record_that_does_not_exist_creates_nothing(study, service):
    study.deliver({"project_id": str(study.redcap.project_id), "record": "ghost"})
    assert (study.units(), study.redcap.records, study.reasons()) == ({}, {}, {})
    with service.database.reading() as connection:
        assert connection.execute(select(records)).all() == []


def test_a_save_during_a_read_is_not_lost(study):
    def answer_then_save():
        stale = study.redcap.answer(study.redcap.calls[-1])
        study.trigger(study.admit("1"))
        return stale

    study.redcap.intercept = once(answer_then_save)
    study.deliver(study.admit("1", status=0))
    assert study.written("1") == study.arm("1")


def test_the_trial_is_not_locked_during_any_call_to_redcap(study):
    statuses = []

    def enroll_directly(_form):
        reply = study.enroll(f"u{len(statuses)}", "york", age=30, smoker="no", asthma="no")
        statuses.append(reply.status_code)

    study.admit("1")
    study.redcap.calls.clear()
    study.redcap.intercept = enroll_directly
    study.reconcile()
    assert imports(study)
    assert statuses == [201] * len(study.redcap.calls)


def test_the_periodic_reconciliation_finds_records_in_batches(study, clock, monkeypatch):
    monkeypatch.setattr(sync, "BATCH_SIZE", 5)
    names = [str(number) for number in range(1, 13)]
    for name in names:
        study.admit(name)
    clock.advance(minutes=14), study.drain()
    assert study.units() == {}
    study.redcap.calls.clear()
    clock.advance(minutes=1), study.drain()
    assert list(study.units()) == names
    assert (len(imports(study)), len(study.redcap.calls)) == (3, 4 + 3 + 3)
    assert not study.health()["reconciling"]


def test_a_saved_record_goes_ahead_of_a_sweep(study, monkeypatch):
    monkeypatch.setattr(sync, "BATCH_SIZE", 1)
    notices = [study.admit(name) for name in "1234"]
    study.redcap.intercept = once(lambda: study.trigger(notices[3]) and None, lambda f: "data" in f)
    study.reconcile()
    assert list(study.units()) == ["1", "4", "2", "3"]


def test_an_outage_is_shown_and_retried_ever_more_slowly(study, clock):
    study.redcap.calls.clear()
    study.redcap.intercept = lambda _: (503, "<html>Down for maintenance</html>")
    study.deliver(study.admit("1"))
    for _ in range(20):
        clock.advance(seconds=10), study.drain()
    assert len(study.redcap.calls) == 7  # at 0, 10, 20, 30, 50, 90 and 150 seconds
    health = study.health()
    assert (health["state"], health["error"]) == ("failing", "REDCap answered 503")
    study.redcap.intercept = None
    clock.advance(seconds=60), study.drain()
    assert (study.written("1"), study.health()["state"]) == (study.arm("1"), "working")


def test_a_write_back_outlasts_an_outage_and_the_process(study, service, clock):
    study.redcap.intercept = lambda form: (500, "") if "data" in form else None
    study.deliver(study.admit("1"), study.admit("2"))
    assert study.health()["waiting_write_backs"] == 2
    assert "write_back: The write-back failed" in study.reasons()["1"]
    study.redcap.intercept = None
    del study.redcap.records["2"]
    clock.advance(seconds=2)
    drain(Service(service.database, clock))
    assert (study.written("1"), study.health()["waiting_write_backs"]) == (study.arm("1"), 0)
    assert list(study.redcap.records) == ["1"]  # the import would have made "2" anew


def test_an_import_whose_answer_was_lost_is_not_sent_again(study, clock):
    def lose_the_answer():
        study.redcap.answer(study.redcap.calls[-1])
        return 200, "", {"Content-Length": 99}

    study.redcap.intercept = once(lose_the_answer, lambda form: "data" in form)
    study.deliver(study.admit("1"))
    assert study.health()["waiting_write_backs"] == 1
    clock.advance(seconds=2), study.drain()
    assert (len(study.redcap.imported), study.reasons()) == (1, {})


def test_a_locked_record_blocks_no_other_and_its_arm_reaches_only_enrollers(study, clock):
    study.redcap.locked = {"3"}
    study.deliver(*(study.admit(name) for name in "12345"))
    assert [bool(study.written(name)) for name in "12345"] == [True, True, False, True, True]
    assert "The form is locked" in json.dumps(study.health("enroller"))
    for role in ("admin", "monitor"):
        assert "locked" in json.dumps(study.health(role))
        assert study.arm("3") not in json.dumps(study.health(role))
    study.redcap.locked = set()
    clock.advance(seconds=2), study.drain()
    assert (study.written("3"), study.reasons()) == (study.arm("3"), {})


def test_every_kind_of_bad_reply_is_named_and_none_shows_the_token(
    study, clock, caplog, monkeypatch
):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(api, "MAX_REPLY_BYTES", 10_000)
    token = study.redcap.token
    study.trigger(study.admit("1"))
    with example_project() as elsewhere:
        replies = [
            ((403, json.dumps({"error": f"Bad {token}\x1b[2J"})), "403: Bad [token] [2J"),
            ((401, f"ERROR: Bad {token.lower()}"), "401: Bad [token]"),
            ((406, "<hash><error><![CDATA[Not so]]></error></hash>"), "406: Not so"),
            ((200, '{"error": "Offline"}'), "Offline"),
            ((200, "<html>Log in</html>"), "not JSON"),
            ((200, "[" * 9000), "not JSON"),
            ((200, "[1]"), "not a list of rows"),
            ((200, " " * 10_001), "over 10,000 bytes"),
            ((307, "", {"Location": elsewhere.url}), "follows no redirect"),
        ]
        for reply, expected in replies:
            study.redcap.intercept = lambda _, reply=reply: reply
            clock.advance(minutes=1), study.drain()
            assert expected in study.health()["error"]
        assert elsewhere.calls == []
    assert study.redcap.url in caplog.text
    assert token not in caplog.text


def test_a_field_that_the_export_drops_is_not_taken_for_a_blank(study):
    study.redcap.fields["weight"]["identifier"] = "y"
    study.redcap.deidentified = True
    study.deliver(study.admit("1", weight=70))
    assert "leaves out 'allocation', 'weight'" in study.health()["error"]
    assert study.units() == {}


def test_a_change_to_the_project_that_breaks_the_mapping_is_named(study, clock):
    del study.redcap.fields["smoking"]
    study.deliver(study.admit("1"))
    clock.advance(seconds=2), study.drain()
    assert "covariates.smoker: the project has no field 'smoking'" in study.health()["error"]


def test_a_fault_is_logged_without_its_message_and_backs_off(study, monkeypatch, caplog):
    def fault(*_):
        raise KeyError("a patient's " + "data")

    monkeypatch.setattr(sync, "Comparison", fault)
    study.deliver(study.admit("1"))
    assert "fault of its own" in study.health()["error"]
    assert "KeyError" in caplog.text
    assert "a patient's data" not in caplog.text


def test_one_replica_holds_a_lease_and_a_dead_ones_runs_out(study, service, clock):
    leases = [Lease(service, HOST) for _ in range(6)]
    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(Lease.take, leases)) == 1
    study.deliver(study.admit("1"))
    assert study.units() == {}
    clock.advance(seconds=hosts.LEASE_SECONDS + 1), study.drain()
    assert study.written("1") == study.arm("1")


def test_a_replica_that_stalled_does_not_act_on_its_old_read(study, service, clock):
    study.deliver(study.admit("1"))

    def stall():
        stale = study.redcap.answer(study.redcap.calls[-1])
        study.redcap.save("1", "baseline", BASELINE, age=40)
        clock.advance(seconds=hosts.LEASE_SECONDS + 1)
        drain(Service(service.database, clock))
        return stale

    study.redcap.intercept = once(stall)
    study.amend_baseline("1", age=30)
    assert [entry["detail"]["new"] for entry in study.audit("covariates_corrected")] == [
        {"age": 40}
    ]


def test_a_read_under_way_is_dropped_when_the_connection_ends(study):
    study.redcap.intercept = once(lambda: study.post("/redcap/disconnect", "admin") and None)
    study.deliver(study.admit("1"))
    assert (study.units(), study.redcap.imported) == ({}, [])


def test_all_trials_and_replicas_together_stay_within_140_calls_a_minute(service, monkeypatch):
    monkeypatch.setattr(hosts, "SECONDS_PER_CALL", 0.5)
    replicas, free_at, sent = [Service(service.database) for _ in range(3)], [1e9] * 3, []
    for _ in range(200):
        index = free_at.index(min(free_at))
        free_at[index] += book_call(replicas[index], HOST, free_at[index])
        sent.append(free_at[index])
    assert max(sum(start <= at <= start + 60 for at in sent) for start in sent) == 140
    with pytest.raises(TooManyRequests):
        for _ in range(50):
            book_call(service, HOST, max(sent))


def test_every_call_books_a_turn(new_study, monkeypatch):
    booked = []
    monkeypatch.setattr(hosts, "book_call", lambda _service, host, _now: booked.append(host) or 0)
    study = new_study()
    ok(study.connect())
    study.deliver(study.admit("1"))
    assert booked == [HOST] * len(study.redcap.calls)


def test_the_worker_outlives_the_database_being_away(study, service, monkeypatch):
    reading, refusals, written = service.database.reading, [1, 2, 3], threading.Event()

    def away_at_first():
        if refusals and refusals.pop():
            raise Unavailable("away")
        return reading()

    study.trigger(study.admit("1"))
    study.redcap.intercept = lambda form: written.set() if "data" in form else None
    monkeypatch.setattr(service.database, "reading", away_at_first)
    monkeypatch.setattr(worker, "POLL_SECONDS", 0.01)
    background = worker.Worker(service)
    background.start()
    try:
        assert written.wait(60)
    finally:
        background.stop()
    assert (refusals, study.written("1")) == ([], study.arm("1"))


def test_only_a_hash_of_the_triggers_secret_is_stored(study, service):
    with service.database.reading() as connection:
        stored = connection.execute(select(connections)).one()
    assert study.secret not in repr(tuple(stored))
