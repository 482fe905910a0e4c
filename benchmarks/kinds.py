"""Times to event, ordinal outcomes and counts: coverage, bias, precision and speed.

    python -m benchmarks.kinds [CASE ...] [--replications N] [--jobs N] [--data FOLDER]

`actg_survival` needs actg175.csv in --data. Exits with 1 if a target is missed.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

import gbar
from benchmarks.runner import ACTG, Case, Check, Measure, Run, coverage, main, merged, rows
from gbar.inference.estimands import Question
from gbar.protocol import Protocol
from gbar.server.app import prepare
from gbar.settings import Settings
from gbar.simulation.measured import fields, ratio, squares
from gbar.simulation.replications import replicate
from gbar.storage.database import Database
from gbar.trials.access.authentication import authenticate
from gbar.trials.conduct.enrolment import Enrolment, enroll
from gbar.trials.conduct.lifecycle import create_trial
from gbar.trials.conduct.outcomes import OutcomeReport, record_outcome
from gbar.trials.results.estimation import estimate
from gbar.trials.service import Service
from tests.support.postgres import Postgres
from tests.support.trials import ADMIN_KEY

TRIALS = 2000


def sound(run: Run) -> Iterator[Check]:
    for row in rows(run.report):
        what, sd = f"{row.estimand}, n = {row.n:,}", np.sqrt(row.variance)
        yield coverage(what, row)
        yield Check(
            f"{what}: bias over the SD", row.bias / sd, row.mc_error["bias"] / sd, -0.1, 0.1
        )


def steered(base: str, size: int, protocol: dict[str, Any] | None = None, **changes: Any) -> Case:
    own = {"planned_size": size, "design": {"refit_every": size // 10}}
    alone = {"designs": ["gbar_neyman"], "compare": False, "protocol": merged(own, protocol or {})}
    return Case(base, sound, alone | changes, TRIALS)


def against_unadjusted(base: str, limit: float, **changes: Any) -> Measure:
    """On the same coin trials. With no terms, the estimate is Kaplan-Meier's or its like."""
    protocol = {"planned_size": 200, "design": {"kind": "fixed", "balance": None}}
    case = Case(base, sound, {"protocol": protocol, "compare": False, **changes}, TRIALS)
    plain = {"protocol": {"analysis": {"adjust_for": [], "time_term": False}}}

    def measure(name: str, options: argparse.Namespace) -> tuple[str, list[Check]]:
        studies = [
            own.study(options) for own in (case, replace(case, changes=merged(case.changes, plain)))
        ]
        values = np.array([replicate(study, options.jobs).values.ravel() for study in studies])
        found = fields({"ratio": ratio(*map(squares, values))})
        check = Check(
            "Variance over the unadjusted", found["ratio"], found["mc_error"]["ratio"], high=limit
        )
        return f"{studies[0].replications:,} coin trials of 200", [check]

    return measure


def actg(name: str, options: argparse.Namespace) -> tuple[str, Iterator[Check]]:
    asked = {"arm": "treat", "treatment": 1, "outcome": "days", "probability": 0.75}
    asked |= {"outcome_type": "time_to_event", "event_column": "cens", "horizon": 730}

    def checks() -> Iterator[Check]:
        for estimand in ("survival_difference", "rmst_difference", "hazard_ratio"):
            for covariates in ([], ACTG.split()):
                file = options.data / "actg175.csv"
                found = gbar.analyze(file, **asked, estimand=estimand, covariates=covariates)
                what = f"{estimand}, {len(covariates)} covariates"
                yield Check(what, found.estimate, found.std_error, style=".4f")
        yield Check("Cox's regression", found.conventional.estimate, found.conventional.std_error)

    return "ACTG 175's time to event, at 730 days. Brackets hold standard errors", checks()


def _survival_trial(service: Service, size: int) -> tuple[Callable[[], object], np.ndarray]:
    """A call of /estimate's use case at an interim cut, and the trial's data."""
    names, rng = [f"x{number}" for number in range(10)], np.random.default_rng(1)
    protocol = Protocol(
        id=f"survival{size}",
        covariates=[{"name": name, "type": "number"} for name in names],
        outcome={"type": "time_to_event", "horizon_days": 365},
        design={"refit_every": size // 100},
        test=True,
    )
    keys = create_trial(service, authenticate(service, ADMIN_KEY), protocol).keys
    site, statistician = (
        authenticate(service, keys[role]) for role in ("enroller", "statistician")
    )
    data, start = np.empty((size, 13)), datetime.now(UTC) - timedelta(days=1001)
    for first in range(0, size, 1000):
        with service.write(site) as change:
            for unit in range(first, first + 1000):
                x, day = rng.normal(size=10), 1000 * unit / size
                known = {"covariates": dict(zip(names, x.tolist(), strict=True))}
                at = (start + timedelta(days=day)).isoformat()
                found = enroll(change, Enrolment(unit_id=str(unit), enrolled_at=at, **known))[0]
                treated = found.arm == "treatment"
                lasts = rng.exponential(500 * np.exp(treated + x[0] / 2 + x[1] / 3))
                until = min(rng.exponential(4000), 1000 - day)
                result = {"days": min(lasts, until), "event": bool(lasts <= until)}
                record_outcome(change, OutcomeReport(unit_id=str(unit), **result))
                data[unit] = [*x, treated, *result.values()]
    return lambda: estimate(service, statistician, Question()), data


def speed(name: str, options: argparse.Namespace) -> tuple[str, list[Check]]:
    import pandas as pd
    from lifelines import CoxPHFitter

    def seconds(call: Callable[[], object]) -> float:
        ticks = [time.perf_counter(), *(call() and time.perf_counter() for _ in range(3))]
        return float(np.diff(ticks).min())

    def peak(call: Callable[[], object]) -> float:
        tracemalloc.start()
        call()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    with Postgres() as postgres:
        prepare(Settings(database_url=(url := postgres.new_database()), admin_key=ADMIN_KEY))
        service = Service(Database(url))
        (small, data), (large, _) = (_survival_trial(service, n) for n in (10_000, 100_000))
        frame = pd.DataFrame(data)
        ours, cox = seconds(small), seconds(lambda: CoxPHFitter().fit(frame, 11, 12))
        checks = [
            Check("Seconds at 10,000", ours),
            Check("Over lifelines' Cox fit", ours / cox, high=3),
            Check("Time at 100,000, over 10,000", seconds(large) / ours, high=12),
            Check("Memory at 100,000, over 10,000", peak(large) / peak(small), high=12),
        ]
        service.database.close()
    return "An interim estimate on Postgres with ten covariates, the best of three", checks


# In each, the arms' variances differ and depend on `severe`, so that the design moves.
SURVIVAL = {"mean": "500 * exp(1.6 * arm * (1 - severe) - 0.04 * (age - 60) - 0.7 * severe)"}
ORDINAL = {"sd": "1 - 0.6 * arm * severe"}
COUNT = {"mean": "2 * exp(-0.9 * arm + 0.03 * (age - 60) + 0.8 * severe * arm)"}
WITH_RMST = SURVIVAL | {"estimands": [{}, {"estimand": "rmst_difference"}]}
INTERIM = WITH_RMST | {"last_follow_up_days": 0, "accrual_days": 1000}
LAG = {"outcome": {"reporting_lag_days": 92}}
KINDS = {"survival": SURVIVAL, "stroke": ORDINAL, "asthma": COUNT}
USELESS = {"survival": "600 + 300 * arm", "stroke": "0.5 * arm", "asthma": "1.5 - 0.5 * arm"}
CASES = {
    **{f"{base}_{n}": steered(base, n, **own) for base, own in KINDS.items() for n in (200, 1000)},
    "interim": steered("survival", 600, **INTERIM),
    "crossing": steered(
        "survival", 600, **INTERIM | {"mean": "250 * exp(-severe)", "shape": "0.7 + 1.3 * arm"}
    ),
    "censored": steered("survival", 600, **WITH_RMST, censoring="0.1 + 0.7 * severe * (1 + arm)"),
    "quarterly": steered("survival", 600, LAG, **INTERIM, visit_days=91),
    **{f"{base}_prognostic": against_unadjusted(base, 1.0) for base in KINDS},
    **{f"{base}_useless": against_unadjusted(base, 1.02, mean=m) for base, m in USELESS.items()},
    "actg_survival": actg,
    "speed": speed,
}

if __name__ == "__main__":
    sys.exit(main(CASES, __doc__))
