"""Warnings are rare on honest data, and still catch codes among the same data."""

import numpy as np
import pytest

from gbar.analysis.dataset import take_dataset
from gbar.analysis.frames import Frame
from gbar.analysis.sentinels import suspected_codes
from gbar.analysis.warnings import gaps, near_arm_echoes

SHAPES = {
    "costs": lambda rng, n: rng.lognormal(5, 1.3, n).round(),
    "many zeros": lambda rng, n: rng.lognormal(3, 1, n).round() * (rng.random(n) < 0.3),
    "counts": lambda rng, n: rng.negative_binomial(1, 0.45, n),
    "binary": lambda rng, n: rng.random(n) < 0.2,
    "Likert": lambda rng, n: rng.binomial(4, 0.6, n) + 1,
    "0 to 10": lambda rng, n: rng.binomial(10, rng.beta(1, 3, n)),
    "ceiling of 99": lambda rng, n: rng.normal(85, 15, n).round().clip(0, 99),
    "ceiling of 100": lambda rng, n: (5 * rng.normal(16, 4, n).round()).clip(0, 100),
    "change": lambda rng, n: rng.normal(2, 4, n).round(),
    "age": lambda rng, n: rng.normal(62, 12, n).round(),
}


def honest_warnings(rng, shape, n):
    """Half of the trials have only a few categorical covariates."""
    columns = {"sex": rng.choice(["f", "m"], n), "stage": rng.integers(1, 4, n)}
    if rng.random() < 0.5:
        columns |= {"age": SHAPES["age"](rng, n), "before": SHAPES[shape](rng, n) * 1.0}
    data = {"arm": rng.integers(0, 2, n), "y": SHAPES[shape](rng, n) * 1.0} | columns
    units = take_dataset(Frame(data).table(None, ()), "arm", 1, "y", list(columns))
    return gaps(units) + near_arm_echoes(units)


def test_honest_trials_seldom_raise_a_warning():
    rng = np.random.default_rng(0)
    trials = [(shape, n) for shape in SHAPES for n in (30, 70, 200) for _ in range(10)]
    # A rate of 1% would pass 8 in 300 less than once in 250 times.
    assert sum(bool(honest_warnings(rng, *trial)) for trial in trials) <= 8


@pytest.mark.parametrize(
    ("shape", "codes"),
    [
        ("costs", [-99]),
        ("costs", [99999]),
        ("costs", [999]),
        ("binary", [8, 9]),
        ("Likert", [9]),
        ("0 to 10", [-9, 99]),
        ("0 to 10", [88, 99]),
        ("change", [-999, 999]),
        ("age", [-1]),
        ("age", [999.9]),
    ],
)
def test_codes_are_found(shape, codes):
    values = np.append(SHAPES[shape](np.random.default_rng(0), 100), np.repeat(codes, 5))
    assert suspected_codes(values * 1.0) == dict.fromkeys(codes, 5)
