"""ACTG 175's three comparisons with zidovudine alone, beside SciPy's Dunnett test.

    python benchmarks/actg175_arms.py actg175.csv

The file is the data set ACTG175 of the R package speff2trial, saved with write.csv.
"""

import argparse
from pathlib import Path

from scipy import stats

import gbar
from gbar.tabular import read_table

ARMS = ["Zidovudine", "Zidovudine and didanosine", "Zidovudine and zalcitabine", "Didanosine"]
COVARIATES = [
    *("age", "wtkg", "hemo", "homo", "drugs", "karnof", "oprior", "z30", "preanti"),
    *("race", "gender", "str2", "symptom", "cd40", "cd80"),
]


def by_dunnett(path: Path) -> list[tuple[float, ...]]:
    table = read_table(path, columns=["arms", "cd420"])
    arms, counts = table.numbers("arms"), table.numbers("cd420")
    control, *others = (counts[arms == arm] for arm in range(len(ARMS)))
    test = stats.dunnett(*others, control=control, random_state=0)
    differences = [other.mean() - control.mean() for other in others]
    return list(zip(differences, *test.confidence_interval(), test.pvalue, strict=True))


def by_gbar(path: Path, covariates: list[str]) -> list[tuple[float, ...]]:
    found = gbar.analyze(
        path,
        arm="arms",
        control=0,
        all_arms=True,
        ratio=dict.fromkeys(range(len(ARMS)), 1),
        outcome="cd420",
        covariates=covariates,
    )
    return [
        (one.estimate, one.simultaneous_low, one.simultaneous_high, one.adjusted_p_value)
        for one in found.comparisons
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    path = parser.parse_args().file
    analyses = {
        "SciPy's Dunnett test": by_dunnett(path),
        "gbar, no covariates": by_gbar(path, []),
        f"gbar, {len(COVARIATES)} covariates": by_gbar(path, COVARIATES),
    }
    print("| Arm | Analysis | Estimate | 95% simultaneous interval | Adjusted p |")
    print("|---|---|---|---|---|")
    for index, arm in enumerate(ARMS[1:]):
        for name, rows in analyses.items():
            estimate, low, high, p = rows[index]
            shown = f"{p:.2g}" if p >= 1e-6 else "< 1e-06"
            print(f"| {arm} | {name} | {estimate:.2f} | {low:.1f} to {high:.1f} | {shown} |")


if __name__ == "__main__":
    main()
