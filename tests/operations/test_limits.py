import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st
from starlette.requests import Request

from gbar.api import bodies
from gbar.errors import GbarError
from gbar.server import limits
from gbar.server.limits import Allowance
from tests.support.trials import Trial, bearer, ok, refused


@given(st.integers(1, 30), st.lists(st.floats(0, 20), max_size=80))
def test_no_caller_gets_more_than_a_burst_and_the_rate_and_the_wait_is_enough(limit, pauses):
    now = 0.0
    allowance = Allowance(limit, lambda: now)
    assert not any(allowance.spend("key") for _ in range(limit))
    for passed, pause in enumerate(pauses, 1):
        now += pause
        if wait := allowance.spend("key"):
            now += wait + 1e-9
            assert not allowance.spend("key")
        assert passed <= now * limit / 60 + 1e-6


def test_only_so_many_callers_are_remembered():
    allowance = Allowance(1)
    for caller in range(limits.MAX_CALLERS + 50):
        allowance.spend(caller)
    assert len(allowance) == limits.MAX_CALLERS


def test_a_limit_of_zero_is_no_limit():
    allowance = Allowance(0)
    assert not any(allowance.spend("key") for _ in range(100))


def test_a_key_past_its_rate_is_told_to_wait_and_others_go_on(serving):
    http = serving(rate_limit=1)
    trial = Trial(http)
    ok(trial.enroll("a", age=50))
    reply = trial.enroll("b", age=50)
    assert "1 requests a minute" in refused(reply, 429)
    assert 1 <= int(reply.headers["retry-after"]) <= 60
    respelled = {"Authorization": f"bearer  {trial.keys['enroller']}"}
    refused(http.get("/trial", headers=respelled), 429)
    assert [row["unit_id"] for row in trial.export()] == ["a"]
    assert all(http.get("/health").is_success for _ in range(3))


def test_failed_keys_are_limited_without_shutting_out_a_valid_one(serving):
    http = serving(failed_key_limit=1)
    trial = Trial(http)
    refused(http.get("/trial", headers=bearer("wrong")), 401)
    reply = http.get("/trial", headers=bearer("wrong again"))
    assert "without a valid key" in refused(reply, 429) and "retry-after" in reply.headers
    ok(trial.enroll("a", age=50))  # from the same address, with a key not used before


def test_a_browser_past_its_rate_gets_a_page(serving):
    http = serving(rate_limit=1)
    assert http.get("/").status_code == 200
    reply = http.get("/dashboard/results")
    assert (reply.status_code, reply.headers["content-type"][:9]) == (429, "text/html")
    assert "1 requests a minute" in reply.text and "retry-after" in reply.headers


def test_a_full_server_refuses_more_but_stays_live(serving, monkeypatch):
    http = serving()
    monkeypatch.setattr(limits, "MAX_IN_FLIGHT", 1)
    assert [http.get("/trial").status_code for _ in range(2)] == [401, 401]
    monkeypatch.setattr(limits, "MAX_IN_FLIGHT", 0)
    reply = http.get("/trial")
    assert "busy" in refused(reply, 503) and "retry-after" in reply.headers
    ok(http.get("/health/live"))


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b" " * (bodies.MAX_BODY_BYTES + 1), 413, "larger than"),
        (b"[" * (bodies.MAX_DEPTH + 1) + b"]" * (bodies.MAX_DEPTH + 1), 422, "nested"),
        (b"[" * 100_000, 422, "nested"),
        (b'{"unit_id": "a", "unit_id": "b"}', 422, "twice"),
        (b'{"unit_id": ', 422, "not valid JSON"),
        (b'{"unit_id": "\xe9"}', 422, "UTF-8"),
    ],
    ids=["large", "deep", "very deep", "repeated field", "cut short", "latin-1"],
)
def test_an_unreadable_body_is_refused_whether_or_not_it_is_chunked(trial, body, status, words):
    for content in (body, iter([body[:5], body[5:]])):
        reply = trial.http.post("/enroll", content=content, headers=bearer(trial.key("enroller")))
        assert words in refused(reply, status)


def test_a_body_that_stops_coming_is_given_up(monkeypatch):
    monkeypatch.setattr(bodies, "MAX_PAUSE_SECONDS", 0.01)
    request = Request({"type": "http", "headers": []}, asyncio.Event().wait)
    with pytest.raises(GbarError, match="nothing more came") as caught:
        asyncio.run(bodies.read_body(request))
    assert caught.value.status == 408
