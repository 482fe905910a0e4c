"""A trial's design in memory. The live service and the simulator both run this."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints
from gbar.design.cohort import Cohort
from gbar.design.drawing import Drawing
from gbar.design.features import Features
from gbar.design.fitting import Lesson, design_basis, fit_benefit, fit_variances
from gbar.design.foresight import Foresight
from gbar.design.ledger import Ledger
from gbar.design.versions import Fit, Issue, Rule, Version, cadence
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Basis
from gbar.protocol import Protocol

LEAST_OUTCOMES_TO_FIT = 5  # in each open arm of each stage
_FIXED_VERSION_SIZE = 1000

Models = Sequence[ArmModel]
"""One for each stage."""


class Engine:
    def __init__(self, protocol: Protocol, foreseen: Floats | None = None) -> None:
        """A run in memory gives the covariates that its units will come with, to save time."""
        self.protocol = protocol
        self.cohort = Cohort(protocol)
        self.ledger = Ledger(len(protocol.arms))
        self.drawing = Drawing(self.cohort)
        self._features = Features(foreseen)
        self._foresight = None if foreseen is None else Foresight(foreseen)
        self._prepared: tuple[object, Issue | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        """The features are quicker to make again than to store."""
        return vars(self) | {"_features": Features()}

    def amend(self, protocol: Protocol) -> None:
        """Go on under this protocol. Nothing that has been issued changes."""
        self.protocol, self.ledger.arm_count = protocol, len(protocol.arms)
        self.cohort.widen(len(protocol.arms))

    def prepare(self) -> None:
        """Fit now for the next unit. A fit goes by the data alone, so only its timing changes."""
        self._prepared = self._position, self.due()

    @staticmethod
    def prepare_all(engines: Sequence["Engine"], lessons: Sequence[Lesson]) -> None:
        """`prepare` engines of one protocol, whose lessons have one shape, in one pass."""
        fitted = engines[0]._fit(lessons)
        for engine, lesson, models in zip(engines, lessons, fitted, strict=True):
            engine._prepared = engine._position, engine._issue(lesson, models)

    @property
    def _position(self) -> object:
        return len(self.cohort), self.cohort.changes, len(self.ledger.versions), self.protocol

    def due(self) -> Issue | None:
        """The version that the next unit needs, or None if the current one has room."""
        if self._prepared and self._prepared[0] == self._position:
            return self._prepared[1]
        if self._has_room:
            return None
        try:
            if lesson := self.lesson():
                return self._issue(lesson, self._fit([lesson])[0])
        except Exception as error:  # a failed fit never blocks an enrolment
            return self._issue(failure=type(error).__name__)
        return self._issue()

    def lesson(self) -> Lesson | None:
        """What the next unit's version must be fitted on, if it needs and can have a fit."""
        protocol, cohort, last = self.protocol, self.cohort, self._last_fit
        if protocol.design.kind == "fixed" or len(cohort) < protocol.design.burn_in:
            return None
        inputs = cohort.changes, protocol.arm_weights
        if self._has_room or (last and (last.changes, last.weights) == inputs):
            return None
        values, extents = cohort.results()
        values = np.where(cohort.included, values, np.nan)
        scores = protocol.outcome.kind.scores(values, extents, cohort.arms[:, 0])
        rows = (~np.isnan(scores)).nonzero()[0]
        if not self._can_fit(arms := cohort.arms.take(rows, axis=0)):
            return None
        bases = self.ledger.bases if self._still_serve(self.ledger.bases) else self._new_bases()
        later = (basis.expand(cohort.covariates, cohort.arms) for basis in bases[1:])
        features = [self._features.of(cohort, bases[0]), *later]
        return Lesson(bases, features, rows, arms, scores.take(rows), cohort.designs[:, 0])

    @property
    def _has_room(self) -> bool:
        versions = self.ledger.versions
        return bool(versions) and versions[-1].serves(self.protocol, len(self.cohort) + 1)

    @property
    def _last_fit(self) -> Fit | None:
        """The period's. Until it has one, its versions are constant."""
        ledger = self.ledger
        is_fitted = ledger.versions and ledger.versions[-1].fit
        is_same = is_fitted and ledger.periods[-1].open_arms == self.protocol.open_arms
        return ledger.fits[-1] if is_same else None

    def _issue(
        self, lesson: Lesson | None = None, models: Models = (), failure: str | None = None
    ) -> Issue:
        protocol, ledger, enrolled = self.protocol, self.ledger, len(self.cohort)
        design, fit, bases = protocol.design, None, ledger.bases
        if lesson:
            seen = len(lesson.rows), self.cohort.changes, protocol.arm_weights
            fit, bases = Fit(len(ledger.fits) + 1, models, *seen), lesson.bases
        version = partial(
            Version,
            len(ledger.versions) + 1,
            enrolled + 1,
            shares=protocol.shares,
            site_probabilities=design.site_probabilities,
            fit_failure=failure,
        )
        if design.kind == "fixed":
            return Issue(version(max(_FIXED_VERSION_SIZE, enrolled), "constant"))
        if enrolled < design.burn_in:
            return Issue(version(design.burn_in - enrolled, "constant"))
        size, floor = cadence(design, enrolled), design.min_probability
        if (used := fit or self._last_fit) is None:
            return Issue(version(size, "constant"))
        if design.kind == "benefit":
            adaptive = enrolled - sum(v.size for v in ledger.versions if v.rule == "constant")
            floor = max(floor, math.exp(-(adaptive // design.decay_every + 1)))
            size = min(size, design.decay_every - adaptive % design.decay_every)
        issued = version(size, cast(Rule, design.kind), fit=used.number, floor=floor)
        return Issue(issued, fit, () if bases is ledger.bases else bases)

    def designs(self, rows: Ints, stage: int, number: int) -> Floats:
        """That version's g at units whose covariates are in the cohort, if it is not by site."""
        if self._foresight and not stage:
            return self._foresight.designs(self.ledger, rows)
        known = self.cohort.as_randomized[rows], self.cohort.arms[rows]
        designs = self.ledger.step(stage, *known, number).probabilities
        return np.broadcast_to(designs, (len(rows), self.ledger.arm_count))

    def randomize(self, rows: Ints, stage: int, designs: Floats, draws: Floats) -> Ints:
        """Draw and assign units of the latest version, whose covariates are in the cohort."""
        period = self.ledger.periods[-1]
        chances, arms = self.drawing.draw(self.protocol, period, rows, stage, designs, draws)
        self.cohort.assign(rows, stage, designs, chances, draws, arms)
        return arms

    def warm_up(self) -> None:
        """After loading a trial: do now what would otherwise slow its next enrolment."""
        if self.ledger.bases:
            self._features.of(self.cohort, self.ledger.bases[0])
        if self.ledger.periods and self.protocol.balancing:
            self.drawing.rule_at(self.protocol, self.ledger.periods[-1], len(self.cohort))

    def _can_fit(self, arms: Ints) -> bool:
        """`arms` are those of the units that have something to teach."""
        stages = [own.tobytes() for own in arms.T]  # an arm is a byte, and bytes count quickly
        counts = [own.count(arm) for own in stages for arm in self.protocol.open_arms]
        return min(counts) >= LEAST_OUTCOMES_TO_FIT

    def _still_serve(self, bases: Sequence[Basis]) -> bool:
        """An amendment can add a level, or let a value be absent. Later fits should learn those."""
        return bool(bases) and all(
            (getattr(term, "levels", 0), term.optional) == (len(known.levels), not known.required)
            for term, known in zip(bases[-1].terms, self.protocol.all_covariates, strict=True)
        )

    def _new_bases(self) -> Sequence[Basis]:
        bases = []
        for stage, width in enumerate(self.protocol.widths):
            known = self.protocol.all_covariates[:width]
            values = self.cohort.covariates[self.cohort.arms[:, stage] >= NOT_RANDOMIZED, :width]
            levels, optional = [len(c.levels) for c in known], [not c.required for c in known]
            bases.append(design_basis(values, levels, optional, stage))
        return bases

    def _fit(self, lessons: Sequence[Lesson]) -> Sequence[Models]:
        design, outcome = self.protocol.design, self.protocol.outcome
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            if design.kind == "benefit":
                scale = (1 if outcome.higher_is_better else -1) / design.benefit_margin
                fitted = [[fit_benefit(lesson, scale)] for lesson in lessons]
            else:
                fitted = fit_variances(lessons, outcome.kind.link, len(self.protocol.arms))
        if not np.isfinite(np.hstack([m.coefficients for own in fitted for m in own])).all():
            raise FloatingPointError
        return fitted
