"""The trial that the timings use: ten mixed covariates, with unequal variances to adapt to."""

import uuid
from collections import defaultdict
from typing import Any

import numpy as np
from sqlalchemy import Table
from threadpoolctl import threadpool_limits

from gbar.protocol import Protocol
from gbar.storage.chain import Chain, Head, Row
from gbar.trials.access.roles import Caller
from gbar.trials.conduct.enrolment import Enrolment, enroll
from gbar.trials.conduct.lifecycle import create_trial
from gbar.trials.conduct.outcomes import OutcomeReport, record_outcome
from gbar.trials.service import Service

NUMBERS = [f"x{index}" for index in range(6)]
CATEGORIES = {"sex": "fm", "smoker": "ny", "stage": "abc", "region": "nesw"}
_PER_TRANSACTION = 2000


def protocol(trial_id: str, **fields: Any) -> dict[str, Any]:
    covariates = [{"name": name, "type": "number"} for name in NUMBERS]
    covariates += [
        {"name": n, "type": "category", "levels": list(v)} for n, v in CATEGORIES.items()
    ]
    plan = {"planned_size": 200_000, "analysis": {"looks": {"fractions": [0.5, 1]}}}
    variables = {"covariates": covariates, "outcome": {"type": "continuous"}}
    return {"id": trial_id, **variables, **plan, **fields}


def patient(rng: np.random.Generator) -> dict[str, Any]:
    covariates: dict[str, Any] = dict(
        zip(NUMBERS, rng.normal(size=6).round(3).tolist(), strict=True)
    )
    covariates |= {name: levels[rng.integers(len(levels))] for name, levels in CATEGORIES.items()}
    return {"unit_id": uuid.uuid4().hex[:12], "covariates": covariates}


def outcome(rng: np.random.Generator, unit: dict[str, Any], arm: str) -> dict[str, Any]:
    w, treated = unit["covariates"], arm.startswith("treatment")
    mean = w["x0"] + np.sin(w["x1"]) + (w["stage"] == "c") + treated * (1 + w["x2"] / 2)
    sd = np.exp(0.2 * w["x3"] + treated * (0.4 + 0.4 * w["x0"] - 0.4 * (w["sex"] == "f")))
    return {"unit_id": unit["unit_id"], "value": float(mean + sd * rng.normal())}


class _Batched:
    """Stands in for `Chain.write`, to send a transaction's rows together at its end."""

    def __init__(self) -> None:
        self._rows: dict[Table, list[Row]] = defaultdict(list)

    def __call__(self, rows: dict[Table, Row], _head: Head) -> None:
        for table, row in rows.items():
            self._rows[table].append(row)

    def send(self, chain: Chain) -> None:
        for table, rows in self._rows.items():
            chain.connection.execute(table.insert(), rows)
        Chain.write(chain, {}, chain.head)


@threadpool_limits.wrap(limits=1)  # as in the server
def build(service: Service, trial_id: str, size: int, **fields: Any) -> None:
    """Create the trial and enroll `size` units, through the use cases. `fields` amend it."""
    document = protocol(trial_id, **fields)
    create_trial(service, Caller("-", "benchmark", "admin"), Protocol(**document))
    rng = np.random.default_rng(size)
    for start in range(0, size, _PER_TRANSACTION):
        with service.write(Caller("-", "benchmark", "enroller", trial_id)) as change:
            change.chain.write = batched = _Batched()
            for _ in range(min(_PER_TRANSACTION, size - start)):
                unit = patient(rng)
                arm = enroll(change, Enrolment(**unit))[0].arm
                record_outcome(change, OutcomeReport(**outcome(rng, unit, arm)))
            batched.send(change.chain)
