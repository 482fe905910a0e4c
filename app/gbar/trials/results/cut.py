"""A data cut: a copy of a trial at one point in its history, to analyse without holding it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from gbar.arrays import Floats, Ints
from gbar.design.average import average_design, own_design
from gbar.design.cohort import Cohort
from gbar.design.ledger import Ledger
from gbar.errors import NotEstimable, shown
from gbar.inference import report
from gbar.inference.diagnostics import outside_warning
from gbar.inference.estimands import Estimand, Question
from gbar.inference.family import Adjustment, Family, Unavailable
from gbar.inference.initial import Modelling
from gbar.inference.profiles import Profile, profiles
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from gbar.method import METHOD
from gbar.protocol import Protocol, Value
from gbar.protocol.values import folded
from gbar.trials.state import PlanAmendment, TrialState


class Estimate(report.Estimate):
    method: int = Field(1, description="Numbers gbar's method. It rises when estimates change")
    n_outside: int | None = Field(
        None, description="Analysed units that were assigned outside the record, if any"
    )
    plan_amendments: list[PlanAmendment] | None = Field(
        None, description="Changes to the analysis plan since the first enrolment, if any"
    )

    @property
    def late_amendments(self) -> list[PlanAmendment]:
        """Those made after someone had seen unblinded results. `warnings` tells of them too."""
        return [made for made in self.plan_amendments or () if made.after_unblinding]


class Comparison(Adjustment, Estimate):
    pass


class Comparisons(Value):
    comparisons: list[Comparison]
    unavailable: list[Unavailable] = Field(description="Those that have too little data")


@dataclass(frozen=True)
class Cut:
    protocol: Protocol
    entry: int
    at: str
    ledger: Ledger
    analyzed: Ints  # the rows of the analysis set; the fields below hold every unit
    unit_ids: list[str]
    sites: list[str | None]
    sites_as_randomized: list[str | None]
    cohort: Cohort
    plan_amendments: list[PlanAmendment]
    outside: dict[int, str]  # by row: how a unit was assigned outside the record
    outcome: str | None = None  # the secondary outcome that it is for
    reach: Floats | None = None  # if follow-up grows: how many days of each unit's count

    @classmethod
    def of(
        cls, state: TrialState, at: str, outcome: str | None = None, pretended: bool = False
    ) -> Self:
        outcome = state.protocol.outcome_name(outcome)
        analyzed, reach = state.analysis_set(at, outcome, pretended)
        return cls(
            state.protocol,
            state.revision,
            at,
            state.engine.ledger.copy(),
            analyzed,
            list(state.unit_ids),
            list(state.sites),
            list(state.sites_as_randomized),
            state.engine.cohort.copy(),
            list(state.plan_amendments),
            dict(state.outside),
            outcome,
            reach,
        )

    @property
    def matured(self) -> int:
        return int(self.sample.matured.sum())

    @cached_property
    def sample(self) -> Sample:
        cohort, rows = self.cohort, self.analyzed
        values, extents = cohort.results(self.outcome)
        known = cohort.covariates, cohort.arms, values, self.site_codes, self.ledger.offered(rows)
        return Sample.of(
            self.protocol, rows, *known, extents=extents, reach=self.reach, outcome=self.outcome
        )

    @cached_property
    def site_codes(self) -> Ints | None:
        """Each unit's site, as corrected. None if no unit has one."""
        if not any(self.sites):
            return None
        codes: dict[str, int] = {}
        spellings = dict.fromkeys(self.sites)
        known = {site: codes.setdefault(folded(site or ""), len(codes)) for site in spellings}
        return np.array([known[site] for site in self.sites])

    def require_outcomes(self) -> None:
        try:
            self.sample.require_outcomes()
        except NotEstimable as error:
            days = self.protocol.outcomes[self.outcome].follow_up_days
            window = f" A unit is analysed {days:g} days after its enrolment." if days else ""
            counts = f"{len(self.unit_ids)} units are enrolled and {len(self.analyzed)} analysed."
            raise NotEstimable(f"{error} {counts}{window}") from None

    def average_design(self) -> Floats:
        """ḡ over the analysed units, at their covariates as randomized."""
        self.require_outcomes()
        return average_design(self.ledger, self.cohort, self.analyzed, self.sample.intervals)

    def analysis(self, design: Floats) -> Analysis:
        """`design` is this cut's average design."""
        rows, sites = self.analyzed, None
        if len(set(self.protocol.design.site_probabilities.values())) > 1:
            names = [self.sites_as_randomized[row] or "" for row in rows]
            sites = np.unique(names, return_inverse=True)[1]
        excluded = int(np.sum(~self.cohort.included))
        return Analysis(
            self.sample,
            Modelling.of(self.protocol),
            design,
            own_design(self.cohort, rows),
            sites,
            pending=len(self.unit_ids) - len(rows) - excluded,
            excluded=excluded,
            planned_size=self.protocol.planned_size,
        )

    def estimand(self, question: Question) -> Estimand:
        return Estimand.of(self.protocol, question, self.sample.covariates)

    def estimate(self, question: Question, design: Floats) -> Estimate:
        alpha = question.alpha or self.protocol.analysis.alpha
        found = self.analysis(design).report(
            question.named(self.protocol), self.estimand(question), alpha
        )
        result, arms = self.annotated(found), self.protocol.arms
        if len(arms) > 2 and not (question.arm or question.contrast or question.regime):
            result.warnings.append(
                f"The trial has {len(arms)} arms and none was named, so this is about "
                f"{shown(arms[1])} and {shown(arms[0])} alone. Name an `arm`, or ask for all the "
                "comparisons."
            )
        return result

    def family(self, question: Question, design: Floats) -> Family:
        """The question, asked of each of the protocol's comparisons."""
        asked = [(one, self.estimand(one)) for one in question.family(self.protocol)]
        return Family.of(self.analysis(design), asked)

    def comparisons(self, question: Question, design: Floats) -> Comparisons:
        family, alpha = (
            self.family(question, design),
            question.alpha or self.protocol.analysis.alpha,
        )
        pairs = zip(family.estimates(alpha), family.adjustments(alpha), strict=True)
        found = [Comparison(**dict(self.annotated(one)), **dict(joint)) for one, joint in pairs]
        return Comparisons(comparisons=found, unavailable=family.unavailable)

    def profiles(self, question: Question, design: Floats) -> list[Profile]:
        alpha = question.alpha or self.protocol.analysis.alpha
        return profiles(self.analysis(design), question, self.estimand(question), alpha)

    def annotated(self, found: report.Estimate) -> Estimate:
        """With what the trial's own history adds."""
        outside = int(np.isin(list(self.outside), self.analyzed).sum())
        result = Estimate(
            **dict(found),
            method=METHOD,
            n_outside=outside or None,
            plan_amendments=self.plan_amendments or None,
        )
        if outside:
            result.warnings.append(outside_warning(outside))
        if failures := self.ledger.failed_fits:
            result.warnings.append(
                f"{failures} refits of the design failed, and each kept the design before it. "
                "That costs precision, but does not bias the estimate."
            )
        if late := result.late_amendments:
            changes = "; ".join(f"{', '.join(made.fields)} on {made.at[:10]}" for made in late)
            result.warnings.append(
                f"The analysis plan was amended after unblinded results had been seen ({changes}). "
                "If they guided the change, the intervals and p-values do not hold."
            )
        return result
