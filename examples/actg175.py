"""Replay the patients of ACTG 175 through a running service, under the adaptive design.

    GBAR_KEY=ADMIN_KEY python examples/actg175.py actg175.csv

The file is the data set ACTG175 of the R package speff2trial, saved with write.csv. The trial
compared zidovudine alone with three other regimens, and the outcome is the CD4 count at 20 weeks.
Each patient is randomized anew, and takes the outcome of a similar patient from the arm assigned.
"""

import argparse
import os
import sys
import uuid
from pathlib import Path

import numpy as np
from rich.progress import track

from gbar.client import Client
from gbar.errors import GbarError, InvalidInput
from gbar.tabular import read_table

NUMBERS = ["age", "wtkg", "karnof", "preanti", "cd40", "cd80"]
INDICATORS = ["hemo", "homo", "drugs", "oprior", "z30", "race", "gender", "str2", "symptom"]
COVARIATES = NUMBERS + INDICATORS
ARMS = ["zidovudine", "other regimens"]
NEIGHBOURS = 5
DELAY = 50  # patients who enroll while one waits for an outcome


def read_patients(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, arms as in the real trial, and outcomes."""
    names = [*COVARIATES, "treat", "cd420"]
    table = read_table(path, columns=names)
    values = np.column_stack([table.numbers(name) for name in names])
    if np.isnan(values).any() or min((values[:, -2] == arm).sum() for arm in (0, 1)) < NEIGHBOURS:
        raise InvalidInput(f"Every cell is needed, and {NEIGHBOURS} patients in each arm (treat).")
    return values[:, :-2], values[:, -2], values[:, -1]


def similar_outcomes(covariates: np.ndarray, arms: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """The outcomes of each patient's nearest neighbours, as patients × arms × neighbours."""
    scaled = covariates / np.maximum(covariates.std(axis=0), 1e-9)
    scaled[:, COVARIATES.index("cd40")] *= 4  # the baseline count predicts the most by far
    pools = [(scaled[arms == arm], outcomes[arms == arm]) for arm in (0, 1)]

    def nearest(patient: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.argsort(((others - patient) ** 2).sum(axis=1), kind="stable")[:NEIGHBOURS]

    return np.array([[seen[nearest(row, others)] for others, seen in pools] for row in scaled])


def replay(url: str, admin_key: str, covariates: np.ndarray, donors: np.ndarray, seed: int) -> dict:
    protocol = {
        "id": f"actg175-{uuid.uuid4().hex[:8]}",
        "arms": ARMS,
        "covariates": [{"name": name, "type": "number"} for name in NUMBERS]
        + [{"name": name, "type": "category", "levels": ["0", "1"]} for name in INDICATORS],
        "outcome": {"type": "continuous", "min": 0},
        "design": {"burn_in": 100, "refit_every": 25, "balance": {"method": "lean"}},
        "planned_size": len(covariates),
        "refuse_similar_ids": True,
        "test": True,
        "seed": seed,
    }
    with Client(url, admin_key) as admin:
        keys = admin.create_trial(protocol)["keys"]

    chance, awaited = np.random.default_rng(seed), []
    with Client(url, keys["enroller"]) as site:
        for row in track(chance.permutation(len(covariates)), "Enrolling"):
            values = dict(zip(COVARIATES, covariates[row], strict=True))
            arm = ARMS.index(site.enroll(f"P{row}", values)["arm"])
            awaited.append((f"P{row}", chance.choice(donors[row, arm])))
            if len(awaited) > DELAY:
                site.outcome(*awaited.pop(0))
        for late in awaited:
            site.outcome(*late)
    with Client(url, keys["statistician"]) as statistician:
        return statistician.estimate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    covariates, arms, outcomes = read_patients(arguments.file)
    donors = similar_outcomes(covariates, arms, outcomes)
    url = os.environ.get("GBAR_URL", "http://127.0.0.1:8000")
    result = replay(url, os.environ.get("GBAR_KEY", ""), covariates, donors, arguments.seed)

    design = "average design from {average_design_min:.2f} to {average_design_max:.2f}"
    print(f"{result['n_analyzed']:,} patients, {design.format(**result['diagnostics'])}")
    print("Estimate {estimate:.1f}, 95% interval {ci_low:.1f} to {ci_high:.1f}".format(**result))
    print(f"True effect in this replay {(donors[:, 1] - donors[:, 0]).mean():.1f}")
    print(f"Difference in the file {outcomes[arms == 1].mean() - outcomes[arms == 0].mean():.1f}")
    print(f"Variance saved against 1:1 {result['diagnostics']['variance_saved']:.1%}")


if __name__ == "__main__":
    try:
        main()
    except GbarError as error:
        sys.exit(f"Error: {error}")
