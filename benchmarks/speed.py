"""Enrolment, analysis and memory at up to 100,000 units with the lean, each against its yardstick.

    pip install -r benchmarks/requirements.txt
    python -m benchmarks.speed

Starts its own Postgres, with fsync on, and its own servers, all on loopback. Needs Linux, to read
memory use. Exits with 1 if a target is missed.
"""

import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any

import httpx
import numpy as np
from sqlalchemy import text

from benchmarks import large_trial, pages, records
from benchmarks.estimators import doubleml_spline_seconds
from gbar.server.app import prepare
from gbar.settings import Settings
from gbar.storage.database import Database
from gbar.trials.service import Service
from tests.support.postgres import Postgres
from tests.support.server import Server
from tests.support.trials import ADMIN_KEY, bearer, ok

SMALL, LARGE = 10_000, 100_000
ROUNDS, REFITS = 300, 15
LEAN = {"design": {"balance": {"method": "lean"}}}
missed: list[str] = []


def judge(name: str, value: float, limit: float, detail: str = "") -> None:
    verdict = "ok    " if value <= limit else "MISSED"
    print(f"{verdict} {name}: {value:.2f} (at most {limit:g}) {detail}", flush=True)
    if value > limit:
        missed.append(name)


def timed(call: Callable[[], httpx.Response]) -> tuple[float, Any]:
    """Milliseconds, and the answer."""
    started = time.perf_counter()
    response = call()
    return 1000 * (time.perf_counter() - started), ok(response)


class Site:
    """One client of one trial."""

    def __init__(self, url: str, trial_id: str) -> None:
        self.http = httpx.Client(base_url=url, timeout=120, trust_env=False)
        self.rng, self.keys, self.version = np.random.default_rng(1), {}, 0
        self.times: list[float] = []
        self.refits: list[float] = []
        self.refitting_outcomes: list[float] = []  # the report before each, which made its fit
        self._reported = 0.0
        for role in ("enroller", "statistician"):
            body = {"trial": trial_id, "name": "benchmark", "role": role}
            reply = self.http.post("/keys", json=body, headers=bearer(ADMIN_KEY))
            self.keys[role] = ok(reply)["key"]

    def enroll(self) -> float:
        """One enrolment, and then its outcome, so that the next version has to refit."""
        unit, headers = large_trial.patient(self.rng), bearer(self.keys["enroller"])
        elapsed, reply = timed(lambda: self.http.post("/enroll", json=unit, headers=headers))
        outcome = large_trial.outcome(self.rng, unit, reply["arm"])
        self.times.append(elapsed)
        if self.version and reply["design_version"] > self.version:
            self.refits.append(elapsed)
            self.refitting_outcomes.append(self._reported)
        self._reported = timed(lambda: self.http.post("/outcome", json=outcome, headers=headers))[0]
        self.version = reply["design_version"]
        return elapsed

    def estimate(self) -> float:
        headers = bearer(self.keys["statistician"])
        return timed(lambda: self.http.get("/estimate", headers=headers))[0]


class Floor(Server):
    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._command = [sys.executable, "-m", "benchmarks.floor", url, str(self.port)]

    def launch(self) -> "Floor":
        self.process = subprocess.Popen(self._command)
        return self


def build(url: str, sizes: list[int]) -> None:
    prepare(Settings(database_url=url, admin_key=ADMIN_KEY))
    service, costs = Service(Database(url)), {}

    def stored() -> int:
        with service.database.reading() as connection:
            return connection.scalar(text("SELECT pg_database_size(current_database())"))

    for size in sizes:
        before, started = stored(), time.process_time()
        large_trial.build(service, f"n{size}", size, **LEAN)
        costs[size] = np.array([(stored() - before) / 1e6, time.process_time() - started])
    with service.database.writing() as connection:
        connection.execute(text("ANALYZE"))
    service.database.close()
    for name, small, large in zip(
        ("Database MB", "CPU seconds to run the trial"), costs[SMALL], costs[LARGE], strict=True
    ):
        judge(f"{name}, 100,000 over 10,000", large / small, 12, f"{large:.0f} and {small:.0f}")


def enrolment(url: str) -> None:
    """The floor and each size take turns, so that they meet the same state of the machine."""
    with Server(url) as server, Floor(url) as floor:
        sites = {size: Site(server.url, f"n{size}") for size in (3100, SMALL, LARGE)}
        early = f"early-{uuid.uuid4().hex[:8]}"
        large_trial.build(Service(Database(url)), early, 350, **LEAN)
        sites = {350: Site(server.url, early), **sites}
        floors, rng = [], np.random.default_rng(1)
        while len(floors) < ROUNDS or min(len(site.refits) for site in sites.values()) < REFITS:
            unit = large_trial.patient(rng)
            floors.append(timed(lambda: floor.http.post("/enroll", json=unit))[0])  # noqa: B023
            for site in sites.values():
                if len(site.times) < ROUNDS or len(site.refits) < REFITS:
                    site.enroll()
        base = float(np.median(floors))
        print(f"       The floor's median: {base:.2f} ms")
        for size, site in sites.items():
            usual, refits, reports = map(
                np.median, (site.times, site.refits, site.refitting_outcomes)
            )
            at = f"at {size + len(site.times) // 2:,}, over the floor"
            judge(f"/enroll {at}", usual / base, 2, f"{usual:.1f} ms")
            detail = f"{refits:.1f} ms, after an /outcome of {reports:.1f} ms"
            judge(f"/enroll under a new fit {at}", refits / base, 2, detail)
        # A long refit leaves Postgres idle, which slows the next transaction of any kind.
        rested = []
        for _ in range(30):
            time.sleep(reports / 1000)
            rested.append(timed(lambda: floor.http.post("/enroll", json=unit))[0])
        print(f"       The floor after a pause of {reports:.0f} ms: {np.median(rested):.2f} ms")

        large = sites[LARGE]
        quiet = np.percentile(large.times, 99)
        analyst, done, estimates = Site(server.url, f"n{LARGE}"), threading.Event(), []

        def analyse() -> None:
            while not done.is_set():
                estimates.append(analyst.estimate())

        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(analyse)
            busy = np.percentile([large.enroll() for _ in range(1000)], 99)
            done.set()
            running.result()
        detail = f"{busy:.1f} and {quiet:.1f} ms, during {len(estimates)} estimates"
        judge("/enroll p99 beside /estimate, over its quiet p99", busy / quiet, 3, detail)


def restart(server: Server, site: Site) -> tuple[float, float]:
    """Milliseconds until the server is ready again, and then for its first enrolment."""
    server.stop()
    started = time.perf_counter()
    server.start()
    return 1000 * (time.perf_counter() - started), site.enroll()


def analysis(url: str) -> None:
    found = {}
    for size in (SMALL, LARGE):
        with Server(url) as server:
            site = Site(server.url, f"n{size}")
            cold = restart(server, site)[1]
            first, fresh = site.estimate(), []
            for _ in range(5):
                site.enroll()
                fresh.append(site.estimate())
            repeat = np.median([site.estimate() for _ in range(5)])
            peak = records.peak_megabytes(server.process.pid)
        found[size] = np.array([cold, first, np.median(fresh), peak])
        print(
            f"       At {size:,}: first enrolment {cold:.0f} ms; first /estimate "
            f"{first:.0f} ms, then on new data {np.median(fresh):.0f} ms, repeated {repeat:.0f} ms"
        )
    names = ("First enrolment", "First /estimate", "/estimate on new data", "Peak memory")
    for name, ratio in zip(names, found[LARGE] / found[SMALL], strict=True):
        judge(f"{name}, 100,000 over 10,000", ratio, 12)
    judge("Peak memory at 100,000, GB", found[LARGE][3] / 1024, 1)
    peer = 1000 * doubleml_spline_seconds(LARGE)
    judge(
        "/estimate on new data, over DoubleML's fit",
        found[LARGE][2] / peer,
        1,
        f"DoubleML {peer:.0f} ms",
    )


def throughput(url: str, clients: int = 20, each: int = 25) -> None:
    """New trials, just past burn-in, so that every enrolment refits. Each has its outcome."""
    service = Service(Database(url))
    for replicas in (1, 2):
        with ExitStack() as stack:
            servers = [stack.enter_context(Server(url)) for _ in range(replicas)]
            for count in (1, 20):
                trials = [f"busy-{uuid.uuid4().hex[:8]}" for _ in range(count)]
                for trial_id in trials:
                    large_trial.build(service, trial_id, 50, **LEAN)
                sites = [Site(servers[i % replicas].url, trials[i % count]) for i in range(clients)]
                started = time.perf_counter()
                with ThreadPoolExecutor(clients) as pool:
                    list(pool.map(lambda site: [site.enroll() for _ in range(each)], sites))
                rate = clients * each / (time.perf_counter() - started)
                print(f"       {count} trial(s), {replicas} replica(s): {rate:.0f} units a second")


def dashboard(url: str) -> None:
    with Server(url) as server:
        site = Site(server.url, f"n{LARGE}")
        ok(site.http.post("/looks", headers=bearer(site.keys["statistician"])))
        pages.measure(server.url, site.keys, site.enroll)


def main() -> int:
    with Postgres(durable=True) as postgres:
        url = postgres.new_database()
        build(url, [3100, SMALL, LARGE])
        for measure in (enrolment, analysis, throughput, dashboard):
            measure(url)
        records.measure(url, f"n{LARGE}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
