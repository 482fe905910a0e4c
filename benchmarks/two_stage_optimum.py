"""How near the two-stage ḡ-driven design comes to the best design there is.

The population is discrete, so a design's bound (the summed variance of the four embedded regimes'
means) is an exact sum, and the best design is found by brute force, with no use of gbar's rule.

    python -m benchmarks.two_stage_optimum [REPLICATIONS]
"""

import sys
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from gbar.design.ledger import Ledger
from gbar.simulation.formulas import evaluate
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.replications import Study
from gbar.simulation.scenario import Scenario, read_scenario

# Every history, on the axes severe, first arm, responded, second arm.
SEVERE, ARM, RESPONDED, ARM_2 = np.indices((2, 2, 2, 2)).astype(float)
_RESPONSE = 0.3 + 0.2 * ARM - 0.15 * SEVERE
P_SEVERE, P_RESPONDED = np.where(SEVERE, 0.4, 0.6), np.where(RESPONDED, _RESPONSE, 1 - _RESPONSE)


def example(everyone: bool, **changes: object) -> Scenario:
    """The built-in scenario. With `everyone`, responders are randomized again too."""
    document = read_scenario("two_stage").model_dump() | changes
    if everyone:
        document["protocol"]["later_stages"][0]["randomize_if"] = []
    return Scenario.model_validate(document)


def carried(scenario: Scenario) -> np.ndarray:
    return (RESPONDED == 1) & bool(scenario.protocol.later_stages[0].randomize_if)


def bound(scenario: Scenario, first: np.ndarray, both: np.ndarray) -> float:
    """Σ over regimes of E D². `first` and `both` are the chances of the first arm and of both."""
    names = {"severe": SEVERE, "arm": ARM, "responded": RESPONDED, "time": ARM}
    names["arm_2"] = np.where(carried(scenario), 0, ARM_2)
    flat = {name: values.ravel() for name, values in names.items()}
    mean, sd = (evaluate("", f, flat).reshape(ARM.shape) for f in (scenario.mean, scenario.sd))
    both = np.where(carried(scenario), first, both)
    given_baseline = (P_RESPONDED * mean).sum(axis=2, keepdims=True)
    overall = (P_SEVERE * P_RESPONDED * mean).sum(axis=(0, 2), keepdims=True)
    terms = sd**2 / both + (mean - given_baseline) ** 2 / first + (given_baseline - overall) ** 2
    return float(np.sum(P_SEVERE * P_RESPONDED * terms))


def bound_of(scenario: Scenario, logits: np.ndarray) -> float:
    one, two = expit(logits[:2]).reshape(2, 1, 1, 1), expit(logits[2:]).reshape(2, 2, 2, 1)
    first = np.where(ARM, one, 1 - one)
    return bound(scenario, first, first * np.where(ARM_2, two, 1 - two))


def best_bound(scenario: Scenario) -> float:
    return minimize(lambda logits: bound_of(scenario, logits), np.zeros(10)).fun


def reached_bound(scenario: Scenario, ledger: Ledger, size: int) -> float:
    severe, arm, responded = np.array(list(product((0, 1), repeat=3))).T
    covariates, arms = np.c_[severe, responded] * 1.0, np.c_[arm, arm]
    average = ledger.average(ledger.counts(np.arange(size)), covariates, arms)
    first = average[np.arange(8), 0, arm].reshape(2, 2, 2, 1)
    return bound(scenario, first, average[:, 1].reshape(2, 2, 2, 2))


def measure(scenario: Scenario, replications: int) -> tuple[np.ndarray, float, float]:
    """The bounds that the trials reached, the best one, and that of 1:1."""
    study, size = Study(scenario, FormulaPopulation(scenario), 1, 2026), scenario.analysis_sizes[-1]
    ledgers = (study.trial(index, "gbar_neyman")[0].ledger for index in range(replications))
    reached = np.array([reached_bound(scenario, ledger, size) for ledger in ledgers])
    return reached, best_bound(scenario), bound_of(scenario, np.zeros(10))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for everyone in (False, True):
        reached, best, equal = measure(example(everyone), count)
        error = reached.std() / np.sqrt(count)
        print(
            f"{'everyone' if everyone else 'non-responders'} randomized again: best {best:.1f}, "
            f"reached {reached.mean():.1f} ± {error:.1f} ({reached.mean() / best - 1:+.1%}), "
            f"1:1 {equal:.1f}"
        )
