"""ḡ when some units had an envelope, against the plain mean of every unit's own function."""

import numpy as np
import pytest

from benchmarks.two_stage_optimum import example
from gbar.design.average import average_design
from tests.design.support import enrol, protocol_with
from tests.support.simulated import one_trial


def seal(cohort, envelopes):
    for row, stage in envelopes:
        is_open = cohort.designs[row, stage] > 0
        ratio = is_open * np.arange(1, len(is_open) + 1)
        cohort.designs[row, stage] = ratio / ratio.sum()
        cohort.envelopes.add((row, stage))


def chances(engine, giver, stage, unit):
    """What the function that `giver` was randomized by gives at `unit`'s history."""
    cohort, ledger = engine.cohort, engine.ledger
    if (giver, stage) in cohort.envelopes:
        return cohort.designs[giver, stage]
    history = cohort.as_randomized[[unit]], cohort.arms[[unit]]
    return ledger.step(stage, *history, ledger.version_of(giver + 1).number).probabilities[0]


@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize(("arms", "changes"), [(2, None), (3, {90: {"close": "arm1"}})])
def test_an_envelope_counts_in_its_own_period_and_intervals_if_it_is_analysed(
    arms, changes, is_timed
):
    engine = enrol(protocol_with(arms, burn_in=40, refit_every=10), 140, changes)
    rows = np.setdiff1d(np.arange(140), [3, 61, 139])
    last = (139 - rows) // 40 if is_timed else None
    unsealed = average_design(engine.ledger, engine.cohort, rows, last)
    seal(engine.cohort, [(row, 0) for row in (60, 61, 62, 85, 110, 138)])
    average = average_design(engine.ledger, engine.cohort, rows, last)
    assert np.abs(average - unsealed).max() > 0.01

    for place in (0, 70, 120):
        period = engine.ledger.period_of(rows[place])
        together = np.array([engine.ledger.period_of(row) is period for row in rows])
        own = np.array([chances(engine, row, 0, rows[place]) for row in rows])
        for interval in range(last[place] + 1 if is_timed else 1):
            counted = together & (last >= interval) if is_timed else together
            assert average[place, interval] == pytest.approx(own[counted].mean(axis=0), abs=1e-12)


def test_an_envelope_at_either_stage_enters_the_product():
    engine = one_trial(example(everyone=True, sizes=[600]))[0]
    cohort, rows = engine.cohort, np.arange(480, 600)
    seal(cohort, [(500, 0), (540, 1), (590, 0), (590, 1)])
    average = average_design(engine.ledger, cohort, rows)
    for place, unit in enumerate(rows[:4]):
        first, second = (np.array([chances(engine, row, t, unit) for row in rows]) for t in (0, 1))
        products = first[:, [cohort.arms[unit, 0]]] * second
        expected = np.array([first.mean(axis=0), products.mean(axis=0)])
        assert average[place] == pytest.approx(expected, abs=1e-12)
