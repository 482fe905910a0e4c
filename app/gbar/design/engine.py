"""A trial's design in memory. The live service and the simulator both run this."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Growing, Ints
from gbar.design.cohort import Cohort
from gbar.design.fitting import fit_benefit, fit_variances
from gbar.design.ledger import Ledger
from gbar.design.versions import Fit, Issue, Version, cadence
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Basis
from gbar.learners.ridge import Link
from gbar.protocol import Protocol

LEAST_OUTCOMES_TO_FIT = 5  # in each arm of each stage
_FIXED_VERSION_SIZE = 1000


class Engine:
    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.cohort = Cohort(protocol)
        self.ledger = Ledger()
        self._expanded = Growing()
        self._expanded_by: Basis | None = None
        self._expanded_corrections = 0

    def due(self) -> Issue | None:
        """The version that the next unit needs, or None if the current one has room."""
        design, enrolled, versions = self.protocol.design, len(self.cohort), self.ledger.versions
        if versions:
            current = versions[-1]
            has_room = enrolled + 1 < current.first_sequence + current.size
            if has_room and current.site_probabilities == design.site_probabilities:
                return None

        size = cadence(design, enrolled)
        constant = Version(
            len(versions) + 1,
            enrolled + 1,
            size if enrolled >= design.burn_in else design.burn_in - enrolled,
            "constant",
            probability=design.initial_probability,
            site_probabilities=design.site_probabilities,
        )
        if design.kind == "fixed":
            return Issue(replace(constant, size=max(_FIXED_VERSION_SIZE, enrolled)))
        if enrolled < design.burn_in:
            return Issue(constant)

        fit, bases, failure = None, self.ledger.bases, None
        fits = self.ledger.fits
        is_stale = not fits or fits[-1].changes != self.cohort.changes
        if is_stale and self._can_fit(rows := self._usable()):
            try:
                bases = bases or self._new_bases()
                fit = self._fit(bases, rows)
            except Exception as error:  # a failed fit never blocks an enrolment
                failure = type(error).__name__
        if not (fit or fits):
            return Issue(replace(constant, fit_failure=failure))

        floor = design.min_probability
        if design.kind == "benefit":
            adaptive = enrolled - sum(v.size for v in versions if v.rule == "constant")
            floor = max(floor, math.exp(-(adaptive // design.decay_every + 1)))
            size = min(size, design.decay_every - adaptive % design.decay_every)
        number = (fit or fits[-1]).number
        version = Version(
            constant.number, enrolled + 1, size, design.kind, number, floor, fit_failure=failure
        )
        return Issue(version, fit, () if fits else bases)

    def warm_up(self) -> None:
        """After loading a trial: do now what would otherwise slow its next refit."""
        if self.ledger.bases:
            self._baseline_features(self.ledger.bases[0])

    def _usable(self) -> Ints:
        return (~np.isnan(self.cohort.outcomes) & self.cohort.included).nonzero()[0]

    def _can_fit(self, rows: Ints) -> bool:
        stages = self.cohort.arms[rows].T
        counts = (np.count_nonzero(arms == arm) for arms in stages for arm in (0, 1))
        return all(count >= LEAST_OUTCOMES_TO_FIT for count in counts)

    def _new_bases(self) -> Sequence[Basis]:
        bases = []
        for stage, width in enumerate(self.protocol.widths):
            known = self.protocol.all_covariates[:width]
            values = self.cohort.covariates[self.cohort.arms[:, stage] >= NOT_RANDOMIZED, :width]
            levels, optional = [len(c.levels) for c in known], [not c.required for c in known]
            bases.append(Basis.fit(values, levels, optional, stage))
        return bases

    def _fit(self, bases: Sequence[Basis], rows: Ints) -> Fit:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            models = self._models(bases, rows)
        if not all(np.isfinite(model.coefficients).all() for model in models):
            raise FloatingPointError
        return Fit(len(self.ledger.fits) + 1, models, len(rows), self.cohort.changes)

    def _models(self, bases: Sequence[Basis], rows: Ints) -> Sequence[ArmModel]:
        cohort, outcome = self.cohort, self.protocol.outcome
        baseline = self._baseline_features(bases[0])
        layouts = [basis.layout for basis in bases]
        if self.protocol.design.kind == "benefit":
            benefit = cohort.outcomes[rows] / self.protocol.design.benefit_margin
            benefit *= 1 if outcome.higher_is_better else -1
            arm, probability = cohort.arms[rows, 0], cohort.probabilities[rows, 0]
            return [fit_benefit(baseline[rows], layouts[0], arm, probability, benefit)]
        features = [baseline, *(b.expand(cohort.covariates, cohort.arms) for b in bases[1:])]
        y = np.where(cohort.included, cohort.outcomes, np.nan)
        link: Link = "logit" if outcome.binary else "identity"
        return fit_variances(features, layouts, cohort.arms, y, link, len(self.protocol.arms))

    def _baseline_features(self, basis: Basis) -> Floats:
        """Every unit's features. Once the basis is fixed, only new and corrected ones are made."""
        cohort = self.cohort
        if self._expanded_by is not basis:
            self._expanded, self._expanded_by = Growing(len(basis.layout.priors)), basis
        done = len(self._expanded.rows)
        self._expanded.add(len(cohort) - done)[:] = basis.expand(cohort.covariates[done:])
        if rows := cohort.corrected[self._expanded_corrections :]:
            self._expanded.rows[rows] = basis.expand(cohort.covariates[rows])
            self._expanded_corrections += len(rows)
        return self._expanded.rows
