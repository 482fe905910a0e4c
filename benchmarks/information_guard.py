"""Error and power of stopping by information, with the guard for small trials and without.

Only the test statistics are simulated: ANCOVA's t with seven covariates, and Wald's for two risks.
The looks come at the first size that reaches 50%, 75% and 100% of the information. The null's
trials ignore futility, which does not bind. Run `python benchmarks/information_guard.py`.
"""

import numpy as np

from gbar.inference.intervals import normal_score
from gbar.inference.sequential import plan_boundaries
from gbar.inference.stopping import FREEDOM_LOST, LEAST_UNITS

TRIALS, COVARIATES = 40_000, 7
PLAN = plan_boundaries((0.5, 0.75, 1), "obrien_fleming", "obrien_fleming", 0.05, 0.9)
MEANS = [(size, sd) for size in (100, 600) for sd in (0.7, 1, 1.3)]
RISKS = [(110, (0.2, 0.5)), (110, (0.5, 0.8)), (110, (0.05, 0.28))]
RISKS += [(600, (0.1, 0.2)), (600, (0.02, 0.08))]


def means(random, each, size, sd, is_null):
    difference, shape = 2 * PLAN.drift / np.sqrt(size), (TRIALS, len(each))
    sums = random.normal(0, np.sqrt(2 * np.diff(each, prepend=0)), shape).cumsum(axis=1)
    freedom = 2 * each - COVARIATES - 2
    squares = random.chisquare(np.diff(freedom, prepend=0), shape).cumsum(axis=1)
    estimates = sd * sums / each + (0 if is_null else difference)
    return difference, estimates, sd**2 * squares / freedom * 2 / each, np.full(shape, 3.0)


def risks(random, each, _, pair, is_null):
    first, second = (
        random.binomial(np.diff(each, prepend=0), risk, (TRIALS, len(each))).cumsum(axis=1) / each
        for risk in (pair[0], pair[not is_null])
    )
    a, b = first * (1 - first) + 1e-9, second * (1 - second) + 1e-9
    kurtosis = 2 * (a * (1 - 3 * a) + b * (1 - 3 * b)) / (a + b) ** 2
    variances = np.where(a + b > 1e-8, (a + b) / (each - 1), np.inf)
    return pair[1] - pair[0], second - first, variances, kurtosis


def rejections(draw, size, setting, is_null):
    """Unguarded and guarded, on the same trials. planned_size is 2.6 times the classical size."""
    each = np.arange(6, 1.3 * size, 2 if size < 200 else 8).astype(int)
    aim, estimates, variances, kurtosis = draw(
        np.random.default_rng(1), each, size, setting, is_null
    )
    inverse = np.maximum((kurtosis - 1) / 2, 1) / (2 * each - 1)
    freedom = 1 / np.clip(2 * (inverse - 1 / 200), 1e-9, inverse)  # as `degrees_of_freedom` has it
    for lost, least in ((0, 1), (FREEDOM_LOST, LEAST_UNITS)):
        guarded = variances / np.maximum(1 - lost / np.minimum(freedom, 2 * each), 0.01)
        fractions = np.minimum((aim / PLAN.drift) ** 2 / guarded, 2 * each / least)
        fractions[:, -1] = 1
        running, shown = np.ones(TRIALS, bool), np.zeros(TRIALS, bool)
        for fraction, low, high in zip(PLAN.fractions, PLAN.lows, PLAN.efficacy, strict=True):
            at = np.arange(TRIALS), (fractions >= fraction).argmax(axis=1)
            z = normal_score(estimates[at] / np.sqrt(guarded[at]), freedom[at])
            shown |= running & (z >= high)
            running &= (z < high) & ((z > low) | is_null)
        yield f"{shown.mean():.2%}" if is_null else f"{shown.mean():.1%}"


if __name__ == "__main__":
    print("outcome, size, setting: error unguarded, guarded; power unguarded, guarded")
    for draw, cases in ((means, MEANS), (risks, RISKS)):
        for case in cases:
            rates = [rate for is_null in (True, False) for rate in rejections(draw, *case, is_null)]
            print(draw.__name__, *case, *rates, flush=True)
