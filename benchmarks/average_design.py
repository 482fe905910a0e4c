"""The figure of docs/why.md: one trial of the paper's patients, as one kind of patient sees it.

python -m benchmarks.average_design > docs/images/average-design.svg
"""

import numpy as np

from gbar.charts import Line, Rule, chart
from gbar.simulation.formulas import evaluate
from tests.support.simulated import one_trial, scenario

W = np.array([2.0])


def main() -> None:
    chosen = scenario("paper", design={"burn_in": 400, "refit_every": 25, "min_probability": 0.1})
    engine, _ = one_trial(chosen, seed=2026)
    steps = engine.ledger.steps(0, W[:, None], np.zeros((1, 1), int))
    counts = engine.ledger.counts(np.arange(len(engine.cohort)))
    chances = np.repeat([step.probabilities[0, 1] for step in steps], counts)
    patients = np.arange(1, len(chances) + 1)
    control, treatment = evaluate(
        "", chosen.sd, {"w": W.repeat(2), "arm": np.arange(2), "time": np.zeros(2)}
    )
    shown = slice(4, None, 5)
    marks = [
        Line("The average so far, ḡ", patients[shown], (chances.cumsum() / patients)[shown]),
        Line("The chance at the time", patients[shown], chances[shown], dashed=True),
        Rule("The Neyman allocation", treatment / (control + treatment)),
    ]
    print(chart("The average design", "Patients enrolled", "Chance of treatment", marks, (0, 1)))


if __name__ == "__main__":
    main()
