"""Stopping by information, under the ḡ-driven design with the lean: error, power and patients.

    python -m benchmarks.stopping [CASE ...] [--replications N] [--jobs N]

Each case has looks at 50%, 75% and 100% of the information, with O'Brien-Fleming boundaries for
efficacy and futility, and aims at 90% power. A case that ends in `_null` has no effect, and ignores
futility. Exits with 1 if a target is missed.
"""

import sys
from collections.abc import Iterator
from typing import Any

from benchmarks.runner import Case, Check, Run, main

TRIALS = 10_000
LOOKS = {"by": "information", "fractions": [0.5, 0.75, 1], "futility": "obrien_fleming"}


def errs(run: Run) -> Iterator[Check]:
    yield Check.of("One-sided error", run.report.stopping[0], "crossed", high=0.028, style=".2%")


def powered(run: Run) -> Iterator[Check]:
    found = run.report.stopping[0]
    yield Check.of("Power", found, "power", low=0.88, high=0.92, style=".1%")
    yield Check.of("Mean size", found, "mean_size", style=".0f")


def saves(run: Run) -> Iterator[Check]:
    ours, theirs = run.report.stopping
    yield from powered(run)
    yield Check.of("Best practice's power", theirs, "power", style=".1%")
    yield Check.of("Its mean size", theirs, "mean_size", style=".0f")
    yield Check.of("gbar's over that", ours, "against_best_practice", high=0.8)


def aimed(
    size: int, aim: dict[str, Any], outcome: dict[str, Any], **patients: Any
) -> dict[str, Any]:
    """The trial can afford three times the `size` at which the information is expected."""
    design = {"refit_every": size // 10, "min_probability": 0.1, "balance": {"method": "lean"}}
    protocol = {"planned_size": 3 * size, "design": design, "outcome": outcome}
    protocol["analysis"] = {"aim": aim, "looks": LOOKS}
    return {"protocol": protocol, "designs": ["gbar_neyman"], "compare": False, **patients}


def pair(name: str, base: str, changes: dict[str, Any]) -> dict[str, Case]:
    return {
        name: Case(base, powered, changes, TRIALS),
        f"{name}_null": Case(base, errs, changes | {"null": True}, TRIALS),
    }


def cases(size: int) -> dict[str, Case]:
    """Every kind meets the two covariates of the scenario `asthma`. The effects go as 1/√size."""
    unit, found = (100 / size) ** 0.5, {}
    for name, sd in (("sd_low", 0.7), ("sd_right", 1), ("sd_high", 1.3)):
        effect = round(0.68 * unit, 3)
        patients = {
            "mean": f"{effect} * arm + 0.05 * age + severe",
            "sd": f"{sd} * (0.7 + 0.6 * arm)",
        }
        changes = aimed(size, {"difference": effect}, {"type": "continuous"}, **patients)
        found |= pair(f"{name}_{size}", "asthma", changes)
    gain = round(0.3 * unit, 3)
    risks = f"0.2 + 0.2 * severe + {gain} * arm"
    found |= pair(
        f"binary_{size}",
        "asthma",
        aimed(size, {"difference": gain}, {"type": "binary"}, mean=risks),
    )
    medians = f"-365 * log(2) / log(0.45 - 0.2 * severe + {gain} * arm)"
    changes = aimed(size, {"difference": gain}, {}, mean=medians, accrual_days=7300)
    found |= pair(f"survival_{size}", "survival", changes)
    ratio = round(0.47**unit, 3)
    rates = f"2 * {ratio}^arm * exp(0.8 * severe)"
    changes = aimed(size, {"ratio": ratio}, {"higher_is_better": False}, mean=rates)
    found |= pair(f"count_{size}", "asthma", changes)
    shift, wins = {100: (1.2, 0.1708), 600: (0.49, 0.0722)}[size]  # by the simulator's own truth
    changes = aimed(size, {"difference": wins}, {}, mean=f"{shift} * arm - 1.2 * severe")
    return found | pair(f"ordinal_{size}", "stroke", changes)


PAPER = aimed(2500, {"difference": 0.481}, {}, compare=["blocks"], estimators=["adl_tmle"])
PAPER["protocol"]["design"] = {"balance": {"method": "lean"}}  # and otherwise the paper's own
CASES = {"paper_stopping": Case("paper", saves, PAPER, 1000)} | cases(100) | cases(600)

if __name__ == "__main__":
    sys.exit(main(CASES, __doc__))
