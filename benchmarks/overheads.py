"""What several arms and the lean cost, and how two-arm trials compare with a release.

    git worktree add ../release COMMIT
    python -m benchmarks.overheads ../release [--sizes 350 10000 100000] [--cpu]

Starts its own Postgres and servers on loopback. The trials take turns, so that all meet the same
state of the machine. `--cpu` counts the server's processor time in place of the client's wait, for
a busy machine; it needs Linux. Exits with 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import large_trial
from benchmarks.speed import Site, judge, missed, restart
from gbar.server.app import prepare
from gbar.settings import Settings
from gbar.storage.database import Database
from gbar.trials.service import Service
from tests.support.postgres import Postgres
from tests.support.server import Server
from tests.support.trials import ADMIN_KEY

ROUNDS, RESTARTS, SIMULATIONS, TRIALS = 200, 3, 3, 64
TWELVE = ["control", *(f"{('treatment', 'other')[arm % 2]} {arm}" for arm in range(11))]
VARIANTS = {"lean": {"design": {"balance": {"method": "lean"}}}, "twelve": {"arms": TWELVE}}

# These two run in either checkout, so they use only what both have.
_BUILD = """
from benchmarks import large_trial as trial
from gbar.storage.database import Database
trial.build(trial.Service(Database({url!r})), "plain{size}", {size})
"""
_SIMULATE = """
import time
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study, replicate
from tests.support.simulated import scenario
chosen = scenario("paper", **{changes!r}).model_copy(update={alone!r})
replicate(Study(chosen, FormulaPopulation(chosen), 1, 0), 1)
started = time.process_time()
replicate(Study(chosen, FormulaPopulation(chosen), {trials}, 1), 1)
print((time.process_time() - started) / {trials})
"""
_ALONE = {"designs": ("gbar_neyman",), "compare": False}


def run_in(checkout: Path, code: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout / "app"), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=checkout, env=environment, text=True)


class Meter(Site):
    """Notes the cost of each request. Under `cpu`, in the server's processor time."""

    def __init__(self, server: Server, trial_id: str, cpu: bool) -> None:
        super().__init__(server.url, trial_id)
        self._server, self._cpu, self._spent = server, cpu, []
        if cpu:
            self.http.event_hooks = {"request": [self._note], "response": [self._note]}

    def _note(self, _: object) -> None:
        threads = Path(f"/proc/{self._server.process.pid}/task").glob("*/schedstat")
        self._spent.append(sum(int(file.read_text().split()[0]) for file in threads) / 1e6)

    def cost(self, call) -> float:
        self._spent.clear()
        waited = call(self)
        return self._spent[1] - self._spent[0] if self._cpu else waited


def medians(meters: dict[str, Meter], rounds: int, step) -> dict[str, float]:
    costs = [[step(meter) for meter in meters.values()] for _ in range(rounds)]
    return dict(zip(meters, np.median(costs, axis=0).tolist(), strict=True))


def compare(name: str, costs: dict[str, float], first: str, second: str, limit: float) -> None:
    detail = f"{costs[first]:.1f} and {costs[second]:.1f} ms"
    judge(f"{name}, {first} over {second}", costs[first] / costs[second], limit, detail)


def live(postgres: Postgres, release: Path, size: int, cpu: bool) -> None:
    url, old_url = postgres.new_database(), postgres.new_database()
    with Server(url) as server, Server(old_url, PYTHONPATH=str(release / "app")) as old:
        run_in(release, _BUILD.format(url=old_url, size=size))
        meters = {"released": Meter(old, f"plain{size}", cpu)}
        for name, fields in {"plain": {}, **VARIANTS}.items():
            large_trial.build(Service(Database(url)), f"{name}{size}", size, **fields)
            meters[name] = Meter(server, f"{name}{size}", cpu)

        costs = medians(meters, ROUNDS, lambda meter: meter.cost(Site.enroll))
        compare(f"/enroll at {size:,}", costs, "plain", "released", 1.1)
        compare(f"/enroll at {size:,}", costs, "twelve", "plain", 2)
        compare(f"/enroll at {size:,}", costs, "lean", "plain", 1.1)

        def estimate(meter: Meter) -> float:
            meter.enroll()
            return meter.cost(Site.estimate)

        costs = medians({name: meters[name] for name in ("released", "plain")}, 9, estimate)
        compare(f"/estimate at {size:,}", costs, "plain", "released", 1.1)
    after_a_start(postgres, release, old_url, size)


def after_a_start(postgres: Postgres, release: Path, old_url: str, size: int) -> None:
    """A start loads large trials, so its own time is shown beside the first enrolment's."""
    url, found = postgres.new_database(), {}
    prepare(Settings(database_url=url, admin_key=ADMIN_KEY))
    large_trial.build(service := Service(Database(url)), f"plain{size}", size, **VARIANTS["lean"])
    service.tend()  # as a running service does every few seconds
    for name, server in (
        ("lean", Server(url)),
        ("released", Server(old_url, PYTHONPATH=str(release / "app"))),
    ):
        with server:
            site = Site(server.url, f"plain{size}")
            found[name] = np.median([restart(server, site) for _ in range(RESTARTS)], axis=0)
    if size >= 100_000:
        compare(
            f"The first /enroll at {size:,}",
            {n: t[1] for n, t in found.items()},
            "lean",
            "released",
            0.2,
        )
    compare(
        f"A start and that at {size:,}",
        {n: t.sum() for n, t in found.items()},
        "lean",
        "released",
        1.1,
    )


def simulated(release: Path) -> None:
    every_unit = {"burn_in": 40, "refit_every": 1, "min_probability": 0.1}
    small = {"design": every_unit, "sizes": [400]}
    binary = {"protocol": {"outcome": {"type": "binary"}}, "mean": "expit(w - 3 + arm)", "sd": "1"}
    for name, changes, limit in (
        ("The paper's trial", {"sizes": [3250]}, 1.1),
        ("A trial of 400, refitted at every enrolment", small, 1 / 3),
        ("The same with a binary outcome", small | binary, 1 / 3),
    ):
        code = _SIMULATE.format(changes=changes, alone=_ALONE, trials=TRIALS)
        checkouts = Path(__file__).parents[1], release
        seconds = [[float(run_in(own, code)) for own in checkouts] for _ in range(SIMULATIONS)]
        costs = dict(zip(("simulated", "released"), 1000 * np.min(seconds, axis=0), strict=True))
        compare(name, costs, "simulated", "released", round(limit, 2))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, help="A checkout of the release to compare with")
    parser.add_argument("--sizes", type=int, nargs="*", default=[350, 10_000, 100_000])
    parser.add_argument("--cpu", action="store_true")
    options = parser.parse_args()
    with Postgres(durable=True) as postgres:
        for size in options.sizes:
            live(postgres, options.release.resolve(), size, options.cpu)
    simulated(options.release.resolve())
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
