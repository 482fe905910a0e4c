"""How much of the possible gain the variance model finds, over many shapes of variance.

    python -m benchmarks.adaptation [REPLICATIONS]

Each figure is E[σ₁²/ḡ + σ₀²/(1 − ḡ)] at the trial's end, over its value under 1:1. Every trial has
five standard normal covariates, and refits 20 times.
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study
from gbar.simulation.scenario import Scenario

SHAPES = [  # the size, the outcome's SD, and its noise
    (300, "1", "normal"),
    (300, "1", "lognormal"),
    (500, "exp(x)", "normal"),
    (300, "1 + arm", "normal"),
    (500, "1 + 2 * arm", "lognormal"),
    (1000, "(1 + 2 * arm) * exp(x)", "normal"),
    (500, "exp(x if arm else -x)", "normal"),
    (1000, "exp(x / 2 if arm else -x / 2)", "student"),
    (1000, "1 + arm * x^2", "normal"),
    (600, "4 if arm == (x > 0) else 1", "normal"),
]


def study(size: int, sd: str, noise: str) -> Study:
    protocol = {
        "id": "shape",
        "covariates": [{"name": name, "type": "number"} for name in "xabcd"],
        "outcome": {"type": "continuous"},
        "design": {"refit_every": size // 20},
        "planned_size": size,
    }
    scenario = Scenario(protocol=protocol, mean="x + arm", sd=sd, noise=noise)
    return Study(scenario, FormulaPopulation(scenario), 1, 2026)


def against_equal(chosen: Study, replication: int, design: str) -> float:
    engine, _, patients = chosen.trial(replication, design)
    ledger, cohort, variances = engine.ledger, engine.cohort, patients.sds.T**2
    counts = ledger.counts(np.arange(len(cohort)))
    average = ledger.average(counts, cohort.as_randomized, cohort.arms)[:, 0]
    return (variances / average).sum() / (2 * variances.sum())


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    threadpool_limits(1)
    print("| SD | Noise | n | Reached | With known variances |\n|---|---|--:|--:|--:|")
    for size, sd, noise in SHAPES:
        chosen = study(size, sd, noise)
        reached, known = (
            np.array([against_equal(chosen, index, design) for index in range(count)])
            for design in ("gbar_neyman", "oracle_gbar_neyman")
        )
        found = f"{reached.mean():.3f} ({reached.std() / np.sqrt(count):.3f})"
        print(f"| `{sd}` | {noise} | {size:,} | {found} | {known.mean():.3f} |", flush=True)
