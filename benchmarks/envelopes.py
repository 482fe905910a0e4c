"""What emergency envelopes do to an adaptive trial's estimate.

    python -m benchmarks.envelopes [CASE ...] [--replications N]

The paper's patients, 400 to a trial. In a case that ends in `_outage`, patients 101 to 150 get a
fair coin. That is straight after the burn-in, when the design is furthest from 1:1.
The other cases have the same patients and no outage.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from unittest.mock import patch

import numpy as np

from benchmarks.runner import Case, Check, Run, coverage, main, rows
from gbar.arrays import Floats, Ints
from gbar.design.engine import Engine

OUTAGE = range(100, 150)  # two whole versions
_randomize = Engine.randomize


def _with_envelopes(
    engine: Engine, units: Ints, stage: int, designs: Floats, draws: Floats
) -> Ints:
    if units[0] not in OUTAGE:
        return _randomize(engine, units, stage, designs, draws)
    arms, even = (draws < 0.5).astype(int), np.full(designs.shape, 0.5)
    engine.cohort.assign(units, stage, even, even, np.full(len(units), np.nan), arms)
    engine.cohort.envelopes |= {(row, stage) for row in units.tolist()}
    return arms


class Outage(Case):
    def __call__(self, name: str, options: argparse.Namespace) -> tuple[str, Iterable[Check]]:
        in_this_process = argparse.Namespace(**vars(options) | {"jobs": 1})
        with patch.object(Engine, "randomize", _with_envelopes):
            return super().__call__(name, in_this_process)


def holds(run: Run) -> Iterator[Check]:
    (row,) = rows(run.report)
    sd = row.variance**0.5
    yield Check("Bias, in SDs of the estimate", row.bias / sd, row.mc_error["bias"] / sd)
    yield Check.of("Variance", row, "variance", style=".4f")
    yield coverage("The effect", row)


def cases(model: str) -> dict[str, Case]:
    design = {"burn_in": 100, "refit_every": 25, "min_probability": 0.1}
    protocol = {
        "planned_size": 400,
        "design": design | {"balance": {"method": "lean"}},
        "analysis": {"outcome_model": model},
    }
    changes = {"protocol": protocol, "sizes": [400], "designs": ["gbar_neyman"], "compare": False}
    given = "paper", holds, changes, 4000
    return {model: Case(*given), f"{model}_outage": Outage(*given)}


if __name__ == "__main__":
    sys.exit(main(cases("spline") | cases("glm"), __doc__))
