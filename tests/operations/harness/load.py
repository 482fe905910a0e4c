"""Concurrent clients that repeat their requests, and remember all that they were told."""

import itertools
import random
import threading
import time
from collections import Counter, defaultdict

import httpx

from gbar.storage.database import Database
from gbar.trials.record.verification import verify_trial
from tests.support.trials import bearer

_PATIENCE_SECONDS = 120  # only so that a hang ends as a failure


class Load:
    """Two clients send each unit, by different URLs where there are several."""

    def __init__(self, trial, urls, clients=16):
        self.trial = trial
        self.answers = {"/enroll": defaultdict(list), "/outcome": defaultdict(list)}
        self.created = Counter()
        self.refusal_seconds, self.disconnections, self.errors = [], 0, []
        self._stopping, self._abandoned = False, False
        self._lock = threading.Lock()
        self._threads = [
            threading.Thread(target=self._client, args=(urls[n % len(urls)], n // 2), daemon=True)
            for n in range(clients)
        ]

    @property
    def units(self):
        return len(self.answers["/enroll"])

    def wait_until(self, condition):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not condition():
            assert not self.errors, self.errors
            assert time.monotonic() < deadline, "what was awaited never happened"
            time.sleep(0.01)

    def advance(self, units):
        goal = self.units + units
        self.wait_until(lambda: self.units >= goal)

    def await_refusals(self, count):
        goal = len(self.refusal_seconds) + count
        self.wait_until(lambda: len(self.refusal_seconds) >= goal)

    def _client(self, url, pair):
        headers = bearer(self.trial.keys["enroller"])
        options = {"timeout": _PATIENCE_SECONDS, "trust_env": False, "verify": False}  # no TLS here
        with httpx.Client(base_url=url, headers=headers, **options) as http:
            try:
                for index in itertools.takewhile(lambda _: not self._stopping, itertools.count()):
                    unit_id = f"{pair}-{index}"
                    rng = random.Random(unit_id)
                    age = rng.randint(18, 90)
                    arm = self._send(http, "/enroll", unit_id, covariates={"age": age})["arm"]
                    value = rng.gauss(age / 10, age / 12 if arm == "treatment" else 1)
                    self._send(http, "/outcome", unit_id, value=value)
            except Exception as error:
                self.errors.append(error)

    def _send(self, http, path, unit_id, **body):
        """Sends until acknowledged. The only refusal allowed is a 503 with Retry-After."""
        while not self._abandoned:
            started = time.monotonic()
            try:
                reply = http.post(path, json={"unit_id": unit_id, **body})
            except (httpx.NetworkError, httpx.RemoteProtocolError):
                with self._lock:
                    self.disconnections += 1
            else:
                if reply.is_success:
                    with self._lock:
                        self.answers[path][unit_id].append(reply.json())
                        self.created[path, unit_id] += reply.status_code == 201
                    return reply.json()
                assert reply.status_code == 503 and "retry-after" in reply.headers, reply.text
                self.refusal_seconds.append(time.monotonic() - started)
            time.sleep(0.1)
        raise TimeoutError(f"{path} was never acknowledged for {unit_id}")

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stopping, self._abandoned = True, failure is not None
        deadline = time.monotonic() + (0 if failure else _PATIENCE_SECONDS)
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
        self._abandoned = True
        assert failure or not any(thread.is_alive() for thread in self._threads)

    def check(self, database_url, vault=None):
        """The record holds just what was acknowledged, with no gap or repeat, and verifies."""
        assert not self.errors, self.errors
        assert max(self.created.values()) == 1, "two requests each created the same record"
        rows = self.trial.export()
        assert [int(row["sequence"]) for row in rows] == list(range(1, len(rows) + 1))
        assert "kit" not in rows[0] or len({row["kit"] for row in rows}) == len(rows)
        for answers in self.answers.values():
            assert sorted(row["unit_id"] for row in rows) == sorted(answers)
        for row in rows:
            first, *repeats = self.answers["/enroll"][row["unit_id"]]
            assert all(repeat == first for repeat in repeats), (first, repeats)
            for name in ("sequence", "arm", "probability", "design_version", "kit"):
                if first.get(name) is not None:
                    assert type(first[name])(row[name]) == first[name], (row, first)
            for outcome in self.answers["/outcome"][row["unit_id"]]:
                assert float(row["outcome"]) == outcome["value"], (row, outcome)
        require_verified(database_url, self.trial.id, vault)


def require_verified(database_url, trial_id, vault=None):
    database = Database(database_url, vault)
    try:
        report = verify_trial(database, trial_id)
    finally:
        database.close()
    assert report.ok, report
