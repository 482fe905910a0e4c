"""Request ids, headers, logs and metrics."""

import json
import logging
import os
import re
import select

import pytest
from fastapi.responses import StreamingResponse
from prometheus_client.parser import text_string_to_metric_families

from gbar.server import logs
from gbar.trials.conduct import enrolment
from tests.support.trials import ADMIN_KEY, Trial, bearer, ok, refused

PATIENT = "Smith-1954-03-02"
METRICS_KEY = "a-metrics-key-for-the-tests"


@pytest.fixture
def log(caplog, monkeypatch):
    """Gives the lines that the server's log would hold so far."""
    caplog.set_level(logging.DEBUG, "gbar")
    monkeypatch.setattr(caplog.handler, "formatter", logs.JsonFormatter())  # tests share it
    return lambda: [json.loads(line) for line in caplog.text.splitlines()]


def samples(http, key=ADMIN_KEY):
    reply = http.get("/metrics", headers=bearer(key))
    assert reply.status_code == 200, reply.text
    return [s for family in text_string_to_metric_families(reply.text) for s in family.samples]


@pytest.mark.parametrize("path", ["/health", "/health/live", "/health/ready", "/trial", "/nowhere"])
def test_every_answer_has_an_id_and_may_not_be_cached_or_sniffed(http, path):
    reply = http.get(path)
    assert reply.is_success == path.startswith("/health")
    assert reply.headers["cache-control"] == "no-store"
    assert reply.headers["x-content-type-options"] == "nosniff"
    assert reply.headers["x-request-id"] != http.get(path).headers["x-request-id"]


def test_a_callers_request_id_is_kept_only_if_it_is_plain(http):
    def answered(given):
        return http.get("/health/live", headers={"X-Request-ID": given}).headers["x-request-id"]

    assert answered("edge-7.a_B") == "edge-7.a_B"
    for given in (b"", b"a b", b'"}', b"\xe9", b"a" * 65, b"gbar_looks-like-a-key"):
        assert re.fullmatch("[0-9a-f]{16}", answered(given))


def test_the_log_names_routes_and_quotes_nothing_of_a_request(trial, http, log):
    ok(trial.enroll(PATIENT, age=54))
    refused(trial.enroll("other", age=PATIENT), 422)
    ok(trial.get("/unit", unit_id=PATIENT))
    refused(trial.post(f"/keys/{PATIENT}/revoke", "admin"), 404)
    http.post("/redcap/trigger", params={"trial": trial.id, "secret": PATIENT})
    last = http.request("BREW", f"/{PATIENT}", headers=bearer(PATIENT))

    lines = [line for line in log() if line["logger"] == "gbar.requests"]
    assert [(line["route"], line["level"]) for line in lines[:4]] == [
        ("/enroll", "debug"),
        ("/enroll", "info"),
        ("/unit", "debug"),
        ("/keys/{key_id}/revoke", "info"),
    ]
    assert (lines[-1]["method"], lines[-1]["route"]) == ("other", "other")
    assert lines[-1]["request_id"] == last.headers["x-request-id"]
    for secret in (PATIENT, *trial.keys.values()):
        assert secret not in json.dumps(log())


def test_an_unhandled_error_is_a_500_whose_id_finds_its_cause_in_the_log(trial, log, monkeypatch):
    def describe(*_):
        raise KeyError(PATIENT) from ValueError(PATIENT)

    with monkeypatch.context() as patch:
        patch.setattr(enrolment, "describe", describe)  # runs after the rows are written
        reply = trial.enroll("007", age=54)
    request_id = reply.headers["x-request-id"]
    assert request_id in refused(reply, 500) and reply.json()["request_id"] == request_id
    (line,) = (line for line in log() if line.get("request_id") == request_id)
    assert line["error"] == "KeyError < ValueError" and line["stack"][-1].endswith(" describe")
    assert PATIENT not in reply.text + json.dumps(line)
    assert ok(trial.enroll("007", age=54), 201)["sequence"] == 1


def test_a_download_that_fails_half_way_is_broken_off(serving, log):
    def rows():
        yield "first row"
        raise KeyError(PATIENT)

    http = serving()
    http.app.get("/rows")(lambda: StreamingResponse(rows()))
    with pytest.raises(RuntimeError, match="broke off"):
        http.get("/rows")
    assert log()[-1]["status"] == 500 and PATIENT not in json.dumps(log())


def test_other_loggers_cannot_quote_a_value_or_an_exception(log):
    error = ValueError(PATIENT)
    logging.getLogger("httpx").warning("GET %s gave %d", f"/?id={PATIENT}", 404)
    logging.getLogger("asyncio").error(f"A task failed\nfuture: {error!r}", exc_info=error)
    logging.getLogger("asyncio").error(error)
    logging.getLogger("gbar.redcap").error("Failed with %s", error)
    messages = [line["message"] for line in log()]
    assert messages == ["GET ? gave 404", "A task failed", "ValueError", "Failed with ValueError"]
    assert PATIENT not in json.dumps(log())


def test_a_log_that_nobody_reads_drops_lines_and_later_says_how_many():
    def record(text):
        return logging.LogRecord("gbar", logging.INFO, "", 0, text, None, None)

    source, sink = os.pipe()
    handler = logs.BackgroundHandler(sink, capacity=5)
    handler.handle(record("x" * 2_000_000))
    select.select([source], [], [])  # the writer is now stuck in a line too long for the pipe
    for _ in range(100):
        handler.handle(record("short"))
    with open(source) as reader:
        read = [reader.readline() for _ in range(6)]
        handler.handle(record("last"))
        note, last = (json.loads(reader.readline())["message"] for _ in range(2))
    os.close(sink)
    assert all("short" in line for line in read[1:])
    assert note.startswith("Dropped 95 log lines") and last == "last"


def test_metrics_count_requests_under_bounded_labels_and_name_no_trial(serving):
    http = serving()
    trial = Trial(http, arms=["placebo", "licorice"])
    trial.run(3)
    for number in range(20):
        http.request(f"VERB{number}", f"/nowhere/{number}")
        trial.post(f"/keys/{number}/revoke", "admin")
    found = samples(http)
    assert {
        tuple(s.labels.values()): s.value for s in found if s.name == "gbar_requests_total"
    } == {
        ("POST", "/trials", "201"): 1,
        ("POST", "/enroll", "201"): 3,
        ("POST", "/outcome", "201"): 3,
        ("POST", "/keys/{key_id}/revoke", "404"): 20,
        ("other", "other", "404"): 20,
    }
    plain = {s.name: s.value for s in found if not s.labels}
    assert (plain["gbar_database_up"], plain["gbar_trials"], plain["gbar_failed_fits"]) == (1, 1, 0)
    assert not re.search(f"{trial.id}|placebo|licorice|probab", str(found))


def test_metrics_need_an_admin_or_their_own_key_which_opens_nothing_else(serving):
    http = serving(metrics_key=METRICS_KEY)
    assert samples(http, METRICS_KEY)
    refused(http.get("/metrics"), 401)
    refused(http.get("/metrics", headers={"Authorization": b"Bearer \xe9"}), 401)
    refused(Trial(http).get("/metrics", "statistician"), 403)
    refused(http.get("/trials", headers=bearer(METRICS_KEY)), 401)
