"""A simulated trial's first units, analysed as the service would and as best practice would."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gbar.arrays import Flags, Floats, Ints, given
from gbar.design.average import average_design, own_design
from gbar.errors import NotEstimable
from gbar.inference.estimands import Estimand, Question
from gbar.inference.family import Family
from gbar.inference.initial import Modelling
from gbar.inference.intervals import Inference
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from gbar.inference.stopping import Standing
from gbar.protocol.balance import SITE
from gbar.simulation.ancova import Ancova, regressors
from gbar.simulation.conduct import Trial
from gbar.simulation.designs import Cuts
from gbar.simulation.patients import Patients
from gbar.simulation.results import Results
from gbar.simulation.scenario import Scenario
from gbar.simulation.truth import excess_variance

Place = tuple[int, int, int]
"""A replication, a design and a size, in `Results`."""


def ancova_columns(scenario: Scenario, patients: Patients, cuts: Cuts) -> Floats:
    """The strata, the covariates that the plan adjusts for, and a platform's periods."""
    protocol, strata = scenario.protocol, scenario.stratified_by
    named = protocol.analysis.adjust_for
    rows = np.arange(len(patients.sites))
    numbers: list[Floats] = []
    factors: list[Floats | Ints] = [np.searchsorted(list(scenario.protocols), rows, side="right")]
    if named is None or SITE in (*named, *strata):
        factors.append(patients.sites)
    for covariate, values in zip(protocol.covariates, patients.covariates[0].T, strict=True):
        if named is None or covariate.name in (*named, *strata):
            (factors if covariate.levels else numbers).append(values)
        if covariate.name in strata and not covariate.levels:
            factors.append(np.searchsorted(cuts[covariate.name], values, side="right"))
    return np.reshape(regressors(numbers, factors), (-1, len(rows))).T


@dataclass(frozen=True)
class Cut:
    scenario: Scenario
    trial: Trial
    patients: Patients  # with this outcome's results
    size: int
    outcome: str | None = None

    @cached_property
    def _sample(self) -> Sample:
        scenario, engine, rows = self.scenario, self.trial.engine, np.arange(self.size)
        declared, cohort, reach = scenario.final.outcomes[self.outcome], engine.cohort, None
        everyone, day = np.arange(len(cohort)), scenario.day_of(self.size, self.outcome)
        values, extents = self.trial.results(scenario, self.patients, everyone, day)
        if declared.kind.times:
            elapsed = day - scenario.entry_days(everyone)
            analysed, reach = declared.analysed(elapsed, extents, ~np.isnan(values))
            rows = np.flatnonzero(analysed)
        return Sample.of(
            *(scenario.final, rows, self.trial.covariates, cohort.arms, values),
            sites=cohort.sites if scenario.site_sizes else None,
            offered=engine.ledger.offered(rows),
            extents=extents,
            reach=reach,
            outcome=self.outcome,
        )

    @cached_property
    def rows(self) -> Ints:
        """The analysed units, who are always the first ones."""
        return np.arange(len(self._sample))

    @cached_property
    def _estimands(self) -> dict[int, Estimand]:
        """By their questions' places."""
        scenario, covariates = self.scenario, self._sample.covariates
        places = scenario.asked_outcomes[self.outcome]
        return {q: Estimand.of(scenario.final, scenario.questions[q], covariates) for q in places}

    @cached_property
    def _analysis(self) -> Analysis:
        sample, engine = self._sample, self.trial.engine
        average = average_design(engine.ledger, engine.cohort, self.rows, sample.intervals)
        own = own_design(engine.cohort, self.rows)
        return Analysis(sample, Modelling.of(self.scenario.final), average, own)

    def by_gbar(self, estimators: Sequence[tuple[int, str]], results: Results, at: Place) -> None:
        """`estimators` holds each one's place in the results, and its name."""
        scenario, places = self.scenario, list(self._estimands)
        if not len(self.rows):
            return
        if scenario.has_bounds and self.outcome is None:
            sds, average = self.patients.sds[:, self.rows], self._analysis.design(Question())
            results.excess[at] = excess_variance(scenario.final, sds, average[:, 0])
        for e, name in estimators if places else ():
            questions = [
                scenario.questions[q].model_copy(update={"estimator": name}) for q in places
            ]
            with suppress(NotEstimable):
                asked = list(zip(questions, self._estimands.values(), strict=True))
                family = Family.of(self._analysis, asked)
                for index, (found, *_) in family.found.items():
                    _keep(results, (*at, places[index], e), found)
                if e == places[0] == 0 and (count := scenario.family_size) > 1:
                    results.correlations[at] = family.correlation[:count, :count]

    def standings(
        self, planned_size: int, by_ancova: Floats | None
    ) -> tuple[dict[int, Standing], Floats]:
        """The first family's comparisons that can be estimated, and all their correlations.

        `by_ancova` holds best practice's columns, if its analysis is to be used.
        """
        count = self.scenario.family_size
        results = Results.blank(
            (1, 1, 1, len(self.scenario.questions), 1), count, len(self.scenario.final.comparisons)
        )
        if by_ancova is None:
            self.by_gbar([(0, self.scenario.estimators[0])], results, (0, 0, 0))
        else:
            self.by_ancova(by_ancova, 0, results, (0, 0, 0))
        figures = (
            own[0, 0, 0, :count, 0].tolist()
            for own in (results.values, results.std_errors, results.freedom)
        )
        found = {
            q: Standing.of(Inference(*own), self._sample, self._estimands[q].arms, planned_size)
            for q, own in enumerate(zip(*figures, strict=True))
            if not np.isnan(own[0])
        }
        correlation = results.correlations[0, 0, 0]
        return found, np.eye(count) if np.isnan(correlation).any() else correlation

    def by_regression(self, e: int, results: Results, at: Place) -> None:
        """Cox's, the ordinal logistic or the negative binomial. Each gives the log of a ratio."""
        for q, estimand in self._estimands.items():
            if self.scenario.has_rivals(self.scenario.questions[q]) and len(self.rows):
                part, own, _ = self._analysis.concurrent(estimand)
                if usual := part.conventional(own, 0.05):
                    found = Inference.reported_as(usual.estimate, usual.std_error, np.inf, "log")
                    _keep(results, (*at, q, e), found)

    def by_ancova(self, columns: Floats, e: int, results: Results, at: Place) -> None:
        """On the concurrent units that have an outcome."""
        cohort, patients = self.trial.engine.cohort, self.trial.patients
        fits: dict[bytes, Ancova] = {}
        curves = np.zeros((len(self.scenario.questions), len(self.rows)))
        for q, by_arm, members in self._differences():
            rows = self.rows[members & self._sample.observed]
            arms, outcomes = cohort.arms[rows, 0], self._sample.outcomes[rows]
            if (key := rows.tobytes()) not in fits:
                fits[key] = Ancova.of(arms, len(by_arm), columns[rows], outcomes)
            if (found := fits[key].contrast(by_arm.tolist())) is None:
                continue
            _keep(results, (*at, q, e), Inference(found.value, found.std_error, found.freedom))
            results.losses[at][q] = found.loss
            curves[q, rows] = found.weights / np.linalg.norm(found.weights)

            means, variances = patients.means[arms, rows], patients.sds[arms, rows] ** 2
            inverse = by_arm[arms] / given(cohort.designs[rows, 0], arms) / members.sum()
            effects = by_arm @ patients.means[:, self.rows[members]]
            results.parts[at][q] = [
                (signal, weights @ (outcomes - means), weights**2 @ variances)
                for signal, weights in (
                    (found.weights @ means, found.weights),
                    (effects.mean(), inverse),
                )
            ]
        if e == 0:
            family = curves[: self.scenario.family_size]
            results.correlations[at] = np.where(np.eye(len(family)), 1, family @ family.T)

    def _differences(self) -> Iterator[tuple[int, Floats, Flags]]:
        """Each question that ANCOVA can answer: its place, its weights and its units."""
        for q, estimand in self._estimands.items():
            if estimand.name == "ate":
                members: Flags = np.ones(len(self.rows), dtype=bool)
                if self._sample.offered is not None:
                    members &= self._sample.offered[:, estimand.arms].all(axis=1)
                if estimand.members is not None:
                    members &= estimand.members
                yield q, np.array(estimand.weights), members


def _keep(results: Results, at: tuple[int, ...], found: Inference) -> None:
    results.values[at], results.std_errors[at] = found.value, found.std_error
    results.freedom[at] = found.degrees_of_freedom
