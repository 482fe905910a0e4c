"""Coverage, variance and error rates, each beside its target.

    python -m benchmarks.operating_characteristics [CASE ...] [--replications N] [--data FOLDER]

The pilot cases need actg175.csv, licorice_gargle.csv and nsw_mixtape.csv in --data;
docs/performance.md says where they come from. Exits with 1 if a target is missed.
"""

import argparse
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from benchmarks.runner import ACTG, NSW, PAIN, Case, Check, Run, coverage, main, merged, rows
from gbar.simulation.figures import figures
from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.report import Report
from gbar.simulation.scenario import Scenario
from gbar.simulation.summary import summarize

# Table 1 of the paper: ADL-TMLE's variance × 100 at times 2, 4, 6, 8 and 10.
TABLE_1 = {"benefit": [6.22, 5.37, 5.00, 4.82, 4.91], "neyman": [5.49, 3.72, 2.94, 2.30, 2.03]}


def covers(low: float = 0.94, high: float = math.inf, ratio: float | None = None) -> Callable:
    """Every row's coverage lies in the range, and its variance against 1:1 is at most `ratio`."""

    def checks(run: Run) -> Iterator[Check]:
        for row in rows(run.report):
            name = f"{row.design}, {row.estimand}, n = {row.n}"
            yield coverage(name, row, low, high)
            yield Check.of(f"{name}: bias", row, "bias", style=".4f")
            if ratio and row.design != "fixed":
                yield Check.of(f"{name}: against 1:1", row, "relative_variance", high=ratio)

    return checks


def paper(run: Run) -> Iterator[Check]:
    yield from covers(0.94, 0.96)(run)
    steered, plain = (rows(run.report, design=name) for name in ("gbar_neyman", "neyman"))
    last = steered[-1]
    yield Check.of("gbar_neyman: variance bound", last, "variance_bound", high=50.1, style=".2f")
    scaled = last.n * last.variance, last.n * last.mc_error["variance"]
    yield Check("gbar_neyman: n·Var", *scaled, high=52, style=".2f")
    # At time 1 both are still in burn-in, and so the same.
    gaps = (
        a.variance_bound - b.variance_bound for a, b in zip(steered[1:], plain[1:], strict=True)
    )
    yield Check("Its bound less Neyman's, at the worst time", max(gaps), high=0)
    for design, published in TABLE_1.items():
        ours, own = (
            rows(run.report, design=design, estimator=e)[1::2] for e in ("adl_tmle", "ad_tmle")
        )
        for row, other, theirs in zip(ours, own, published, strict=True):
            most = min(theirs / 100 + 2 * row.mc_error["variance"], other.variance)
            what = f"{design}, n = {row.n}: variance "
            what += f"(paper {theirs / 100:.4f}, AD {other.variance:.4f})"
            yield Check.of(what, row, "variance", high=most, style=".4f")


def paper_with_plots(name: str, options: argparse.Namespace) -> tuple[str, Iterable[Check]]:
    """Also saves the plots that the docs show."""
    measured = Case("paper", paper, {"compare": ["1:1"]})(name, options)
    report = Report.model_validate_json((options.out / f"{name}.json").read_bytes())
    for found in figures(report, FormulaPopulation(report.scenario)):
        (options.out / f"paper-{found.name}.svg").write_text(found.svg, encoding="utf-8")
    return measured


def looks(run: Run) -> Iterator[Check]:
    """The same trials serve both spending functions."""
    for spending in ("obrien_fleming", "pocock"):
        plan = {"protocol": {"analysis": {"looks": {"spending": spending}}}}
        scenario = Scenario.model_validate(merged(run.study.scenario.model_dump(), plan))
        study = replace(run.study, scenario=scenario)
        found = summarize(study, run.truth, run.results).monitoring[0]
        reach = 2 * found.mc_error["type_1_error"]
        target = {"low": 0.05 - reach, "high": 0.05 + reach, "style": ".1%"}
        yield Check.of(f"{spending}: type I error", found, "type_1_error", **target)
    yield Check.of("With plain intervals", found, "naive_miss", style=".1%")


def anytime(run: Run) -> Iterator[Check]:
    found = run.report.monitoring[0]
    yield Check.of("Missed at some size", found, "anytime_miss", high=0.05, style=".1%")
    yield Check.of("With plain intervals", found, "naive_miss", style=".1%")


def sites(run: Run) -> Iterator[Check]:
    yield from covers()(run)
    pooled, own = (rows(run.report, estimator=name)[0] for name in ("adl_tmle", "ad_tmle"))
    yield Check.of("Pooled: MSE", pooled, "mse", high=own.mse)
    yield Check.of("Site by site: MSE", own, "mse")
    yield coverage("Site by site", own, low=-math.inf)


def steered(refit_every: int | None = None, analysis: dict | None = None, **changes: Any) -> dict:
    """Changes to a scenario: the ḡ-driven design alone, with the default clip."""
    design = {"min_probability": 0.1} | ({"refit_every": refit_every} if refit_every else {})
    protocol = {"design": design, "analysis": analysis or {}}
    alone = {"designs": ["gbar_neyman"], "estimators": ["adl_tmle"], "compare": False}
    return alone | {"protocol": protocol, **changes}


WRONG = {"adjust_for": []}
MISSING = "expit(-2.75 + 0.9 * arm + 0.5 * w)"  # a fifth of the outcomes
LOST = {"stage_dropout": "0.05 + 0.15 * arm * severe", "dropout": "0.05 + 0.1 * arm_2"}
COIN = ["1:1"]
END = {"sizes": [3250]}
CASES = {
    "paper": paper_with_plots,
    "linear_drift": Case("paper", covers(), steered(**END, drift=4)),
    "step_drift": Case("paper", covers(), steered(**END, drift=3, drift_step_after=1000)),
    "pending": Case("paper", covers(), steered(None, WRONG, sizes=[1250, 1750], delay=500)),
    "missing": Case("paper", covers(), steered(**END, dropout=MISSING)),
    "missing_wrong_model": Case("paper", covers(), steered(None, WRONG, **END, dropout=MISSING)),
    "rare_events": Case("rare_events", covers(), steered()),
    "skewed": Case("skewed", covers(), steered()),
    "no_gain": Case("no_gain", covers(ratio=1.03), steered(10, compare=COIN)),
    "steep": Case("no_gain", covers(), steered(20, compare=COIN, sd="exp(x1 if arm else -x1)")),
    "licorice": Case("licorice_gargle.csv", covers(ratio=0.88), steered(compare=COIN), 5000, PAIN),
    "actg": Case(
        "actg175.csv", covers(ratio=1.02), steered(200, compare=COIN), 5000, "cd420", ACTG
    ),
    "nsw": Case(
        "nsw_mixtape.csv", covers(ratio=1.02), steered(20, compare=COIN), 5000, "re78", NSW
    ),
    "looks": Case("looks", looks, steered(), 10_000),
    "anytime": Case("looks", anytime, steered(sizes=list(range(50, 1001, 50))), 2000),
    "sites": Case("sites", sites, {"compare": False}),
    "targeting": Case("targeting", covers(0.94, 0.96), steered()),
    "two_stage": Case("two_stage", covers(0.94, 0.96), steered()),
    "two_stage_wrong_model": Case("two_stage", covers(), steered(None, WRONG), 2000),
    "two_stage_dropout": Case("two_stage", covers(), steered(**LOST), 2000),
}

if __name__ == "__main__":
    sys.exit(main(CASES, __doc__))
