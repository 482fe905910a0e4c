"""How much of the possible gain the variance model finds, over many shapes of variance.

    python -m benchmarks.adaptation [REPLICATIONS]

Each figure is E[σ₁²/ḡ + σ₀²/(1 − ḡ)] at the trial's end, over its value under 1:1. Every trial has
five standard normal covariates, and refits 20 times. `group` is a category of three levels.
"""

import sys

import numpy as np
from joblib import Parallel, delayed

from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study
from gbar.simulation.scenario import Scenario

TUNING = [  # the size, the outcome's SD, and its noise
    (300, "1", "normal"),
    (300, "1", "lognormal"),
    (500, "exp(x)", "normal"),
    (300, "1 + arm", "normal"),
    (400, "1 + arm", "student"),
    (500, "1 + 2 * arm", "lognormal"),
    (1000, "(1 + 2 * arm) * exp(x)", "normal"),
    (500, "(1 + arm) * exp(x)", "student"),
    (500, "exp(x if arm else -x)", "normal"),
    (300, "exp(x / 2 if arm else -x / 2)", "normal"),
    (1000, "exp(x / 2 if arm else -x / 2)", "student"),
    (800, "exp(x / 2 if arm else -x / 2)", "lognormal"),
    (1000, "1 + arm * x^2", "normal"),
    (600, "4 if arm == (x > 0) else 1", "normal"),
    (500, "3 if arm == (x > -0.5) else 1", "student"),
    (600, "1 + 3 * arm * (x > 0.8)", "normal"),
    (800, "1 + 2 * arm * (abs(x) < 0.7)", "normal"),
    (600, "3 if arm == (group == 0) else 1", "lognormal"),
    (800, "1 + arm * (2 * (x > 0.5) + 1.5 * (group == 1))", "student"),
    (150, "1 + (group == 2)", "student"),
    (200, "2.5 - 1.5 * arm", "student"),
    (400, "2 - arm", "lognormal"),
    (600, "0.5 + abs(x) * (2 if arm else 0.3)", "normal"),
    (700, "exp(0.4 * (x + a) * (1 if arm else -1))", "student"),
    (600, "0.5 + 3 * expit(3 * a if arm else -3 * a)", "lognormal"),
    (800, "1 + 3 * (1 - arm) * (b < -0.3)", "student"),
    (900, "5 if arm == (x > 0.4) else 1", "lognormal"),
    (500, "1 + group if arm else 3 - group", "normal"),
    (1000, "3 if arm and x > 0 and a > 0 else 1", "normal"),
    (1000, "(3 if arm == (a > 0.2) else 1) * (1 + group / 2)", "student"),
]
HELD_OUT = [  # first run once the model's constants were settled; never tune on these
    (250, "3 - 2 * arm", "normal"),
    (600, "1 + 1.5 * arm", "lognormal"),
    (700, "1 + 2.5 * (1 - arm) * (c > 0.3)", "student"),
    (500, "exp(0.6 * b) if arm else 1.2 * exp(-0.3 * b)", "student"),
    (800, "4 if arm == (d < 0.2) else 1", "lognormal"),
    (900, "1 + 1.5 * (1 - arm) * max(a, 0) + arm * (group == 2)", "normal"),
    (600, "pick(group, 1, 3, 1) if arm else pick(group, 3, 1, 2)", "student"),
    (1000, "0.7 + arm * (1.3 + sin(2 * x))", "normal"),
]


def study(size: int, sd: str, noise: str) -> Study:
    covariates = [{"name": name, "type": "number"} for name in "xabcd"]
    if "group" in sd:
        covariates.append({"name": "group", "type": "category", "levels": ["p", "q", "r"]})
    protocol = {
        "id": "shape",
        "covariates": covariates,
        "outcome": {"type": "continuous"},
        "design": {"refit_every": size // 20},
        "planned_size": size,
    }
    scenario = Scenario(protocol=protocol, mean="x + arm", sd=sd, noise=noise)
    return Study(scenario, FormulaPopulation(scenario), 1, 2026)


def against_equal(chosen: Study, replication: int, design: str) -> float:
    engine, _, patients, *_ = chosen.trial(replication, design)
    ledger, cohort, variances = engine.ledger, engine.cohort, patients.sds.T**2
    counts = ledger.counts(np.arange(len(cohort)))
    average = ledger.average(counts, cohort.as_randomized, cohort.arms)[:, 0]
    return (variances / average).sum() / (2 * variances.sum())


def row(size: int, sd: str, noise: str, count: int) -> str:
    chosen = study(size, sd, noise)
    reached, known = (
        np.array([against_equal(chosen, index, design) for index in range(count)])
        for design in ("gbar_neyman", "oracle_gbar_neyman")
    )
    possible, error = 1 - known.mean(), reached.std() / np.sqrt(count)
    found = f"{(1 - reached.mean()) / possible:.0%}" if possible > 1e-6 else ""
    figures = f"{reached.mean():.3f} ({error:.3f}) | {known.mean():.3f} | {found}"
    return f"| `{sd}` | {noise} | {size:,} | {figures} |"


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for title, shapes in (("Used in tuning", TUNING), ("Held out", HELD_OUT)):
        print(f"\n{title}:\n\n| SD | Noise | n | Reached | With known variances | Gain found |")
        print("|---|---|--:|--:|--:|--:|")
        rows = Parallel(-1, return_as="generator")(delayed(row)(*one, count) for one in shapes)
        for line in rows:
            print(line, flush=True)
