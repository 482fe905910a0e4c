"""A scenario: a protocol, the patients it will meet, and what to measure. It is plain data."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gbar.arrays import Flags, Floats, Ints
from gbar.errors import InvalidInput, shown
from gbar.inference.estimands import MEANS, EstimatorName, Question
from gbar.protocol import DesignKind, Label, Protocol, Value
from gbar.protocol.balance import SITE
from gbar.protocol.design import MAX_SITES
from gbar.protocol.files import read_model
from gbar.protocol.kinds.time_to_event import MAX_DAYS
from gbar.protocol.outcomes import MAX_SECONDARY_OUTCOMES
from gbar.protocol.platform import ArmChange
from gbar.protocol.values import choose, listed

MAX_SIZE = 1_000_000
ONE_TO_ONE, BLOCKS, ANCOVA = "1:1", "blocks", "ancova"
RIVALS = (BLOCKS, "minimization")
_BUILT_IN = Path(__file__).parent / "scenarios"

Formula = Annotated[str, Field(max_length=2000, coerce_numbers_to_str=True)]
OracleKind = Literal["oracle", "oracle_neyman", "oracle_gbar_neyman"]
DesignName = Literal[DesignKind, OracleKind]
Size = Annotated[int, Field(ge=10, le=MAX_SIZE)]
Baseline = Literal["blocks", "minimization", "1:1"]
SiteSize = Annotated[float, Field(gt=0, le=MAX_SIZE)]


class TimedChange(ArmChange):
    after: int = Field(ge=1, description="The number enrolled when it is made")


class Formulas(Value):
    """How an outcome comes about. `mean` may be a risk, a rate, a median time or a log odds."""

    mean: Formula = "0.5"
    sd: Formula = "1"
    noise: Literal["normal", "lognormal", "student"] = "normal"
    shape: Formula = Field("1", description="Weibull's, for a time to event")
    censoring: Formula = Field("0", description="The yearly rate of loss to follow-up")
    shares: tuple[SiteSize, ...] = Field(
        (), max_length=200, description="Of levels, at a mean of 0"
    )
    exposure: Formula = "1"
    dispersion: float = Field(0, ge=0, le=100, description="A count's variance is μ + this × μ²")


class Scenario(Formulas):
    description: str = ""
    protocol: Protocol
    covariates: dict[str, Formula] = Field({}, max_length=200)
    secondary_outcomes: dict[Label, Formulas] = Field({}, max_length=MAX_SECONDARY_OUTCOMES)
    accrual_days: float = Field(730, gt=0, le=MAX_DAYS)
    visit_days: float = Field(0, ge=0, le=MAX_DAYS, description="Between reports of survival")
    last_follow_up_days: float | None = Field(
        None, ge=0, le=MAX_DAYS, description="From the last enrolment to the last analysis"
    )
    sites: tuple[SiteSize, ...] = Field((), max_length=MAX_SITES)
    site_effects: tuple[float, ...] = Field((), max_length=MAX_SITES)
    arm_changes: tuple[TimedChange, ...] = Field((), max_length=50)
    null: bool = False
    delay: int = Field(0, ge=0, le=MAX_SIZE)
    dropout: Formula = "0"
    stage_dropout: Formula = "0"
    drift: float = 0.0
    drift_step_after: int | None = Field(None, ge=0)
    sizes: tuple[Size, ...] = Field((), max_length=500)
    designs: tuple[DesignName, ...] = ()
    compare: bool | tuple[Baseline, ...] = True
    strata: tuple[Label, ...] | None = Field(None, max_length=10)
    estimators: tuple[Literal[EstimatorName, "ancova"], ...] = Field(
        ("adl_tmle", "ad_tmle"), min_length=1
    )
    estimands: tuple[Question, ...] = Field((Question(),), min_length=1, max_length=20)

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if not self.analysis_sizes:
            raise ValueError("sizes: is required when the protocol has no planned_size")
        if self.analysis_sizes[-1] > MAX_SIZE:
            raise ValueError(f"protocol.planned_size: at most {MAX_SIZE:,} can be simulated")
        for design in self.designs:
            if self.protocol.later_stages and design not in ("fixed", "neyman", "gbar_neyman"):
                raise ValueError(f"designs: {design!r} is for trials with one stage")
            if design == "benefit" and len(self.final.arms) > 2:
                raise ValueError("designs: 'benefit' is for trials with two arms")
        if ANCOVA in self.estimators and self.protocol.later_stages:
            raise ValueError("estimators: 'ancova' is for trials with one stage")
        if self.protocol.analysis.aim and (self.arm_changes or not self.protocol.planned_size):
            raise ValueError(
                "an aim needs a planned_size, and cannot be simulated with arm_changes"
            )
        by_mean = self.protocol.outcome.kind.by_mean
        for name in (*self.designs, *self.estimators):
            if name.startswith(("oracle", "benefit", ANCOVA)) and not by_mean:
                raise ValueError(f"{name!r} is for a continuous or binary outcome")
        for given in self.secondary_outcomes:
            choose("secondary_outcomes", given, [o.name for o in self.protocol.secondary_outcomes])
        _ = self.questions, self.stratified_by  # each refuses a name that the protocol lacks
        return self

    @model_validator(mode="after")
    def _sites_agree(self) -> Self:
        named, count = self.protocol.known_sites, len(self.site_sizes)
        if named and count != len(named):
            raise ValueError(f"sites: got {count} sizes; allowed: one for each of {listed(named)}")
        if self.site_effects and len(self.site_effects) != count:
            raise ValueError(
                f"site_effects: got {len(self.site_effects)}; allowed: one for each of the "
                f"{count} sites"
            )
        return self

    @cached_property
    def protocols(self) -> dict[int, Protocol]:
        """The protocol as its arms open and close, by the number enrolled when each takes over."""
        protocols, last = {0: self.protocol}, self.analysis_sizes[-1]
        for change in sorted(self.arm_changes, key=lambda change: change.after):
            if change.after >= last:
                raise ValueError(
                    f"arm_changes.after: got {change.after}; allowed: below the size, {last}"
                )
            try:
                protocols[change.after] = change.applied_to(protocols[max(protocols)])
            except InvalidInput as error:
                raise ValueError(f"arm_changes, after {change.after}: {error}") from None
        return protocols

    @property
    def final(self) -> Protocol:
        """The one that has every arm."""
        return self.protocols[max(self.protocols)]

    def offered(self, rows: Ints | Floats) -> Flags:
        """Units × arms: whether the arm is open to the unit with this many before it."""
        arms = np.arange(len(self.final.arms))
        by_period = np.array([np.isin(arms, p.open_arms) for p in self.protocols.values()])
        return by_period[np.searchsorted(list(self.protocols), rows, side="right") - 1]

    @cached_property
    def _families(self) -> list[list[Question]]:
        """With several arms or contrasts, an estimand that names none is asked of them all."""
        protocol, families = self.final, []
        has_family = len(protocol.arms) > 2 or protocol.analysis.contrasts
        asked, target = self.estimands, protocol.analysis.target(protocol.outcome)
        if target:  # the looks test this, and nothing else is measured
            asked = (Question.model_validate({"estimand": target.estimand}),)
        for question in (one.resolved(protocol) for one in asked):
            names_none = (question.arm, question.versus, question.contrast) == (None,) * 3
            is_wide = (
                has_family and names_none and question.estimand not in (*MEANS, "regime_contrast")
            )
            families.append(question.family(protocol) if is_wide else [question.named(protocol)])
        return families

    @cached_property
    def questions(self) -> list[Question]:
        return [question for family in self._families for question in family]

    @cached_property
    def asked_outcomes(self) -> dict[str | None, list[int]]:
        """The places of the questions about each outcome. The primary one is always there."""
        places: dict[str | None, list[int]] = {None: []}
        for place, question in enumerate(self.questions):
            places.setdefault(question.outcome, []).append(place)
        return places

    def formulas(self, outcome: str | None) -> Formulas:
        given = {self.protocol.outcome_name(n): own for n, own in self.secondary_outcomes.items()}
        return self if outcome is None else given.get(outcome, Formulas())

    def entry_days(self, rows: Ints | int) -> Floats:
        return np.multiply(rows, self.accrual_days / self.analysis_sizes[-1])

    def day_of(self, size: int, outcome: str | None) -> float:
        """When a time to event is analysed: once that many units could have reached the horizon."""
        declared = self.protocol.outcomes[outcome]
        wait = (declared.horizon_days or 0) + (declared.reporting_lag_days or 0) + 1e-3
        if size == self.analysis_sizes[-1] and self.last_follow_up_days is not None:
            wait = self.last_follow_up_days
        return float(self.entry_days(size - 1)) + wait

    def enrolled_by(self, size: int) -> int:
        """By the time that this many can be analysed."""
        most = self.analysis_sizes[-1]
        if self.protocol.outcome.kind.times:
            return min(int(self.day_of(size, None) / self.accrual_days * most) + 1, most)
        return min(size + self.delay, most)

    def has_rivals(self, question: Question) -> bool:
        """Whether best practice's analysis answers it, or at least tests the same thing."""
        protocol = self.protocol
        is_usual = question.estimand == "ate" or not (
            protocol.outcome.kind.by_mean or question.estimand in MEANS
        )
        return is_usual and question.outcome is None and not protocol.later_stages

    @property
    def family_size(self) -> int:
        """The first estimand's questions are the family whose error is measured."""
        return len(self._families[0])

    @property
    def has_bounds(self) -> bool:
        protocol = self.protocol
        is_simple = not (protocol.later_stages or protocol.closed_arms or self.arm_changes)
        return is_simple and protocol.outcome.kind.by_mean

    @property
    def site_sizes(self) -> tuple[float, ...]:
        return self.sites or (1.0,) * (len(self.protocol.known_sites) or len(self.site_effects))

    @cached_property
    def stratified_by(self) -> tuple[str, ...]:
        """Best practice's strata: by default the site, or without sites the first covariate."""
        known = [SITE] * bool(self.site_sizes) + [c.name for c in self.protocol.covariates]
        if self.strata is None:
            return tuple(known[:1])
        return tuple(dict.fromkeys(choose("strata", name, known) for name in self.strata))

    @property
    def baselines(self) -> tuple[str, ...]:
        """What the designs are compared with."""
        if self.compare is False:
            return ()
        asked = (*RIVALS, ONE_TO_ONE) if self.compare is True else self.compare
        has_rivals = any(map(self.has_rivals, self.questions))
        if self.protocol.analysis.aim:  # a rival must then estimate what the aim is about
            return (BLOCKS,) * (
                BLOCKS in asked and has_rivals and self.protocol.outcome.kind.by_mean
            )
        return tuple(name for name in asked if has_rivals or name not in RIVALS)

    @property
    def look_sizes(self) -> tuple[int, ...]:
        looks, planned = self.protocol.analysis.looks, self.protocol.planned_size
        if looks is None or planned is None or self.protocol.analysis.aim:
            return ()
        return tuple(sorted({max(1, round(share * planned)) for share in looks.fractions}))

    @property
    def analysis_sizes(self) -> tuple[int, ...]:
        """The numbers of analysed units at which the estimators are run."""
        planned = self.protocol.planned_size
        if planned and self.protocol.analysis.aim:
            return (planned,)
        return tuple(sorted({*(self.sizes or filter(None, [planned])), *self.look_sizes}))

    @property
    def compared_designs(self) -> tuple[DesignName, ...]:
        return tuple(dict.fromkeys(self.designs or ("fixed", self.protocol.design.kind)))


def built_in_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILT_IN.glob("*.json"))}


def scenario_path(name: str) -> Path:
    """A built-in scenario's file, or the user's own."""
    built_in = built_in_scenarios()
    if name not in built_in and not Path(name).is_file():
        raise InvalidInput(
            f"scenario: got {shown(name)}; allowed: a JSON file, or one of {listed(built_in)}"
        )
    return built_in.get(name, Path(name))


def read_scenario(name: str) -> Scenario:
    return read_model(Scenario, scenario_path(name))
