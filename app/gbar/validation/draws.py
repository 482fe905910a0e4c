"""That assignments are random, as the protocol says, and made once.

These use fresh secrets, as real trials do. A sound installation fails one test in a million.
"""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from scipy import stats

from gbar.design import chance
from gbar.storage.snapshot import snapshot, stream
from gbar.storage.tables import assignments
from gbar.validation.bench import Bench, require

_RARE = 1e-6


def _require_plausible(**p_values: float) -> str:
    said = " ".join(f"{name.capitalize()}: p = {p:.2g}." for name, p in p_values.items())
    require(all(p > _RARE for p in p_values.values()), said)
    return said


def uniform_generator(_: Bench) -> str:
    """Takes 200,000 draws from a new secret. Tests that they are uniform (Kolmogorov-Smirnov), and
    that each pair of neighbours is independent (χ² on a 10 by 10 grid)."""
    secret = chance.new_secret(None)
    draws = [chance.draw(secret, sequence, 1) for sequence in range(1, 200_001)]
    cells = Counter((int(10 * a), int(10 * b)) for a, b in list(pairwise(draws))[::2])
    grid = [cells[a, b] for a in range(10) for b in range(10)]
    return _require_plausible(
        uniform=stats.kstest(draws, "uniform").pvalue, independent=stats.chisquare(grid).pvalue
    )


def arms_in_ratio(bench: Bench) -> str:
    """Enrolls 1,000 participants at 2:1:1. Tests the arms' counts against that ratio, and the
    stored draws for uniformity. A second trial with the same protocol must get other arms."""
    fields = {"arms": ["a", "b", "c"], "design": {"kind": "fixed", "ratio": [2, 1, 1]}}
    trial = bench.trial(**fields)
    arms = [one["arm"] for start in range(0, 1000, 250) for one in trial.enroll(250, start)]
    others = [one["arm"] for one in bench.trial(**fields).enroll(40)]
    require(others != arms[:40], "Two trials had the same 40 arms.")
    with snapshot(bench.service.database) as connection:
        draws = [row["draw"] for row in stream(connection, assignments, trial_id=trial.id)]
    counts = [arms.count(arm) for arm in "abc"]
    return f"The arms have {', '.join(map(str, counts))}. " + _require_plausible(
        ratio=stats.chisquare(counts, [500, 250, 250]).pvalue,
        uniform=stats.kstest(draws, "uniform").pvalue,
    )


def blocks_balance(bench: Bench) -> str:
    """Enrolls 40 participants at each of two sites, in blocks of four. Each block must hold two of
    each arm."""
    balance = {"method": "blocks", "block_sizes": [4]}
    trial = bench.trial(sites=["x", "y"], design={"kind": "fixed", "balance": balance})
    arms = [one["arm"] for one in trial.enroll(80, site=["x", "y"] * 40)]
    blocks = [arms[site::2][start : start + 4] for site in (0, 1) for start in range(0, 40, 4)]
    uneven = sum(block.count("control") != 2 for block in blocks)
    require(not uneven, f"{uneven} of {len(blocks)} blocks are uneven.")
    return f"All {len(blocks)} blocks are even."


def assigned_once(bench: Bench) -> str:
    """Eight callers at once enroll 40 participants, each three times. Every participant must get
    one answer, and the sequence must have no gap."""
    site = bench.trial().acting("enroller")
    with ThreadPoolExecutor(8) as pool:
        told = list(pool.map(lambda n: site.enroll(f"p{n // 3}"), range(120)))
    answers = {(one["sequence"], one["unit_id"], one["arm"], one["enrolled_at"]) for one in told}
    sequences = sorted(answer[0] for answer in answers)
    require(sequences == list(range(1, 41)), f"40 participants got {len(answers)} answers.")
    return "120 requests made 40 assignments."
