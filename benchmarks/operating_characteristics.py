"""Coverage, variance and error rates, each beside its target.

    python -m benchmarks.operating_characteristics [CASE ...] [--data FOLDER] [--out FOLDER]

The pilot cases need actg175.csv, licorice_gargle.csv and nsw_mixtape.csv in --data;
docs/performance.md says where they come from. Exits with 1 if a target is missed.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

from gbar.analysis.dataset import read_dataset
from gbar.simulation.figures import figures
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.pilot import PilotPopulation, pilot_protocol
from gbar.simulation.replications import Study, replicate
from gbar.simulation.report import Report, Row
from gbar.simulation.scenario import Scenario, read_scenario
from gbar.simulation.summary import summarize
from gbar.simulation.truth import Truth

SEED = 2026
Check = tuple[str, bool]

# Table 1 of the paper: ADL-TMLE's variance × 100 at times 2, 4, 6, 8 and 10.
TABLE_1 = {"benefit": [6.22, 5.37, 5.00, 4.82, 4.91], "neyman": [5.49, 3.72, 2.94, 2.30, 2.03]}
ACTG = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 symptom cd40 cd80"
PAIN = "pacu90min_throatPain"
NSW = "age educ black hisp marr nodegree re74 re75"


def rows(report: Report, **wanted: Any) -> list[Any]:
    wanted = {"estimator": "adl_tmle", **wanted}
    return [r for r in report.rows if all(getattr(r, name) == v for name, v in wanted.items())]


def figure(row: Row, name: str) -> str:
    return f"{name} {getattr(row, name):.4f} ± {row.mc_error[name]:.4f}"


def covers(low: float = 0.94, high: float = 1.0, ratio: float | None = None) -> Callable:
    """Every row's coverage lies in the range, and its variance against 1:1 is at most `ratio`."""

    def checks(report: Report) -> Iterator[Check]:
        for row in rows(report):
            name = f"{row.design}, {row.estimand}, n = {row.n}"
            found = f"{figure(row, 'coverage')}, {figure(row, 'bias')}"
            yield f"{name}: {found}", low <= row.coverage <= high
            if ratio and row.design != "fixed":
                found = figure(row, "relative_variance")
                yield f"{name}: {found} (at most {ratio})", row.relative_variance <= ratio

    return checks


def paper(report: Report) -> Iterator[Check]:
    yield from covers(0.94, 0.96)(report)
    steered, plain = (rows(report, design=name) for name in ("gbar_neyman", "neyman"))
    last = steered[-1]
    yield f"{figure(last, 'variance_bound')} (at most 50.1)", last.variance_bound <= 50.1
    yield f"n·Var {last.n * last.variance:.2f} (at most 52)", last.n * last.variance <= 52
    # At time 1 both are still in burn-in, and so the same.
    pairs = zip(steered[1:], plain[1:], strict=True)
    yield "bound below Neyman's", all(a.variance_bound < b.variance_bound for a, b in pairs)
    for design, published in TABLE_1.items():
        ours, own = (
            rows(report, design=design, estimator=e)[1::2] for e in ("adl_tmle", "ad_tmle")
        )
        for row, other, theirs in zip(ours, own, published, strict=True):
            within = row.variance - 2 * row.mc_error["variance"] <= theirs / 100
            found = f"{figure(row, 'variance')}; paper {theirs / 100:.4f}; AD {other.variance:.4f}"
            yield f"{design}, n = {row.n}: {found}", within and row.variance < other.variance


def looks(report: Report) -> Iterator[Check]:
    found, spending = report.monitoring[0], report.scenario.protocol.analysis.looks.spending
    error, spread = found.type_1_error, found.mc_error["type_1_error"]
    text = f"type I error {error:.4f} ± {spread:.4f} (plain intervals {found.naive_miss:.4f})"
    yield f"{spending}: {text}", abs(error - 0.05) <= 2 * spread


def anytime(report: Report) -> Iterator[Check]:
    found = report.monitoring[0]
    text = f"missed {found.anytime_miss:.4f} (plain intervals {found.naive_miss:.4f})"
    yield text, found.anytime_miss <= 0.05


def sites(report: Report) -> Iterator[Check]:
    yield from covers()(report)
    pooled, own = (rows(report, estimator=name)[0] for name in ("adl_tmle", "ad_tmle"))
    text = (
        f"pooled {figure(pooled, 'mse')}; site-wise {figure(own, 'mse')}, {figure(own, 'coverage')}"
    )
    yield text, pooled.mse < own.mse


@dataclass(frozen=True)
class Case:
    base: str  # a built-in scenario, or a pilot's file
    checks: Callable[[Report], Iterator[Check]]
    changes: dict[str, Any] = field(default_factory=dict)
    replications: int = 5000
    outcome: str = ""
    covariates: str = ""


def steered(refit_every: int | None = None, analysis: dict | None = None, **changes: Any) -> dict:
    """Changes to a scenario: the ḡ-driven design alone, with the default clip."""
    design = {"min_probability": 0.1} | ({"refit_every": refit_every} if refit_every else {})
    protocol = {"design": design, "analysis": analysis or {}}
    alone = {"designs": ["gbar_neyman"], "estimators": ["adl_tmle"], "compare": False}
    return alone | {"protocol": protocol, **changes}


WRONG = {"adjust_for": []}
MISSING = "expit(-2.75 + 0.9 * arm + 0.5 * w)"  # a fifth of the outcomes
LOST = {"stage_dropout": "0.05 + 0.15 * arm * severe", "dropout": "0.05 + 0.1 * arm_2"}
END = {"sizes": [3250]}
CASES = {
    "paper": Case("paper", paper),
    "linear_drift": Case("paper", covers(), steered(**END, drift=4)),
    "step_drift": Case("paper", covers(), steered(**END, drift=3, drift_step_after=1000)),
    "pending": Case("paper", covers(), steered(None, WRONG, sizes=[1250, 1750], delay=500)),
    "missing": Case("paper", covers(), steered(**END, dropout=MISSING)),
    "missing_wrong_model": Case("paper", covers(), steered(None, WRONG, **END, dropout=MISSING)),
    "rare_events": Case("rare_events", covers(), steered()),
    "skewed": Case("skewed", covers(), steered()),
    "no_gain": Case("no_gain", covers(ratio=1.03), steered(10, compare=True)),
    "steep": Case("no_gain", covers(), steered(20, compare=True, sd="exp(x1 if arm else -x1)")),
    "licorice": Case("licorice_gargle.csv", covers(ratio=0.88), steered(compare=True), 5000, PAIN),
    "actg": Case(
        "actg175.csv", covers(ratio=1.02), steered(200, compare=True), 5000, "cd420", ACTG
    ),
    "nsw": Case(
        "nsw_mixtape.csv", covers(ratio=1.02), steered(20, compare=True), 5000, "re78", NSW
    ),
    "looks": Case("looks", looks, steered(), 10_000),
    "anytime": Case("looks", anytime, steered(sizes=list(range(50, 1001, 50))), 2000),
    "sites": Case("sites", sites, {"compare": False}),
    "targeting": Case("targeting", covers(0.94, 0.96), steered()),
    "two_stage": Case("two_stage", covers(0.94, 0.96), steered()),
    "two_stage_wrong_model": Case("two_stage", covers(), steered(None, WRONG), 2000),
    "two_stage_dropout": Case("two_stage", covers(), steered(**LOST), 2000),
}


def merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: merged(old.get(name), value) for name, value in new.items()}


def run(case: Case, options: argparse.Namespace) -> Iterator[Report]:
    population = None
    if case.outcome:
        data = read_dataset(
            options.data / case.base,
            arm="treat",
            treatment="1",
            outcome=case.outcome,
            covariates=case.covariates.split(),
        )
        base = Scenario(protocol=pilot_protocol(data))
        population = PilotPopulation.of(data, base.protocol)
    else:
        base = read_scenario(case.base)
    document = merged(base.model_dump(), case.changes)
    if options.refit_every:
        document["protocol"]["design"]["refit_every"] = options.refit_every
    scenario = Scenario.model_validate(document)
    count = options.replications or case.replications
    study = Study(scenario, population or FormulaPopulation(scenario), count, options.seed)
    truth, results = Truth.of(scenario, study.population), replicate(study, options.workers)
    yield summarize(study, truth, results)
    if case.checks is looks:  # the same trials serve the other spending function
        document["protocol"]["analysis"]["looks"]["spending"] = "pocock"
        yield summarize(replace(study, scenario=Scenario.model_validate(document)), truth, results)


def save(report: Report, name: str, folder: Path) -> None:
    """The full report; and for the paper's scenario, the plots that the docs show."""
    (folder / f"{name}.json").write_text(report.model_dump_json(), encoding="utf-8")
    if name == "paper":
        for found in figures(report, FormulaPopulation(report.scenario)):
            (folder / f"paper-{found.name}.svg").write_text(found.svg, encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--out", type=Path, help="a folder for each case's full report")
    parser.add_argument("--replications", type=int)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--refit-every", type=int, help="in place of each case's own")
    parser.add_argument("--workers", type=int)
    options, missed = parser.parse_args(), 0
    for name in options.cases or CASES:
        started = time.perf_counter()
        report, *others = run(CASES[name], options)
        print(f"{name}: {report.replications} replications, {time.perf_counter() - started:.0f} s")
        for text, met in chain(*map(CASES[name].checks, [report, *others])):
            print(f"  {'ok    ' if met else 'MISSED'} {text}", flush=True)
            missed += not met
        if options.out:
            save(report, name, options.out)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
