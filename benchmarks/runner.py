"""Runs named simulation cases, and prints each figure beside its target as a Markdown table."""

import argparse
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.pilot import PilotPopulation, pilot_protocol
from gbar.simulation.replications import Study, replicate
from gbar.simulation.report import Report
from gbar.simulation.results import Results
from gbar.simulation.scenario import Scenario, read_scenario
from gbar.simulation.setup import Pilot
from gbar.simulation.summary import summarize
from gbar.simulation.truth import Truth

SEED = 2026
ACTG = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 symptom cd40 cd80"
PAIN = "pacu90min_throatPain"
NSW = "age educ black hisp marr nodegree re74 re75"


class Check(NamedTuple):
    """A figure with its Monte Carlo error. With no limits it is only shown."""

    what: str
    value: float
    error: float | None = None
    low: float = -math.inf
    high: float = math.inf
    style: str = ".3f"

    @classmethod
    def of(cls, what: str, figures: Any, name: str, **target: Any) -> "Check":
        return cls(what, getattr(figures, name), figures.mc_error[name], **target)

    @property
    def met(self) -> bool:
        return self.low <= self.value <= self.high

    def cells(self) -> list[str]:
        value, low, high = (f"{n:z{self.style}}" for n in (self.value, self.low, self.high))
        if self.error is not None:
            value += f" ({self.error:{self.style}})".replace("%", "")
        target = {
            (True, True): f"{low} to {high}",
            (True, False): f"at least {low}",
            (False, True): f"at most {high}",
        }.get((self.low > -math.inf, self.high < math.inf), "")
        miss = max(self.low - self.value, self.value - self.high)
        missed = "**missed**" + ", within two errors" * bool(miss < 2 * (self.error or 0))
        return [self.what, value, target, target and ("met" if self.met else missed)]


class Run(NamedTuple):
    report: Report
    study: Study
    truth: Truth
    results: Results


@dataclass(frozen=True)
class Case:
    base: str  # a built-in scenario, or a pilot's file
    checks: Callable[[Run], Iterable[Check]]
    changes: dict[str, Any] = field(default_factory=dict)
    replications: int = 5000
    outcome: str = ""
    covariates: str = ""

    def study(self, options: argparse.Namespace) -> Study:
        population = None
        if self.outcome:
            reading = {"arm": "treat", "outcome": self.outcome}
            pilot = Pilot(options.data / self.base, "1", self.covariates.split(), (), reading)
            data = pilot.read(None)
            base = Scenario(protocol=pilot_protocol(data))
            population = PilotPopulation.of(data, base.protocol)
        else:
            base = read_scenario(self.base)
        document = merged(base.model_dump(), self.changes)
        if options.refit_every:
            document["protocol"]["design"]["refit_every"] = options.refit_every
        scenario = Scenario.model_validate(document)
        count = options.replications or self.replications
        return Study(scenario, population or FormulaPopulation(scenario), count, options.seed)

    def __call__(self, name: str, options: argparse.Namespace) -> tuple[str, Iterable[Check]]:
        study = self.study(options)
        truth, results = Truth.of(study.scenario, study.population), replicate(study, options.jobs)
        report = summarize(study, truth, results)
        (options.out / f"{name}.json").write_text(report.model_dump_json(), encoding="utf-8")
        design = study.scenario.protocol.design
        adapts = any(variant.design.kind != "fixed" for variant in study.variants.values())
        refits = f"a refit every {design.refit_every}" if adapts else "no refit"
        cost = f"{1000 * results.seconds.mean():.0f} ms of CPU each"
        checks = self.checks(Run(report, study, truth, results))
        return f"{study.replications:,} trials, {refits}, {cost}", checks


Measure = Callable[[str, argparse.Namespace], tuple[str, Iterable[Check]]]
"""From a case's name and the options to a line about the run, and its figures."""


def merged(old: Any, new: Any) -> Any:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: merged(old.get(name), value) for name, value in new.items()}


def rows(report: Report, **wanted: Any) -> list[Any]:
    wanted = {"estimator": "adl_tmle", **wanted}
    return [r for r in report.rows if all(getattr(r, name) == v for name, v in wanted.items())]


def coverage(what: str, row: Any, low: float = 0.94, high: float = math.inf) -> Check:
    return Check.of(f"{what}: coverage", row, "coverage", low=low, high=high, style=".1%")


def _table(name: str, about: str, checks: list[Check]) -> Iterator[str]:
    yield f"`{name}`: {about}.\n\n| Figure | Measured | Target | |\n|---|--:|---|---|"
    for check in checks:
        yield f"| {' | '.join(check.cells())} |"


def main(cases: Mapping[str, Measure], description: str | None) -> int:
    """Returns 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--data", type=Path, default=Path(), help="the real trials' folder")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path(tempfile.gettempdir()) / "gbar-benchmarks",
        help="gets each case's table and full report as it finishes (default: %(default)s)",
    )
    parser.add_argument("--replications", type=int)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--refit-every", type=int, help="in place of each case's own")
    parser.add_argument("--jobs", "--workers", type=int, help="every core by default")
    options, missed = parser.parse_args(), False
    if unknown := set(options.cases) - set(cases):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.cases or cases:
        about, found = cases[name](name, options)
        checks = list(found)
        table = "\n".join(_table(name, about, checks)) + "\n"
        (options.out / f"{name}.md").write_text(table, encoding="utf-8")
        print(table, flush=True)
        missed |= not all(check.met for check in checks)
    return int(missed)
