"""The estimate now, and at a few fixed sizes on the way.

Each point is an analysis of its own: of the analysed units among the first so many enrolled, with
ḡ and every model taken over those units alone. It is computed again only if their data change.
The count starts when the compared arms were first open together.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.errors import NotEstimable
from gbar.inference.estimands import Question
from gbar.inference.profiles import Profile
from gbar.trials.results.cut import Comparisons, Cut, Estimate
from gbar.trials.results.estimation import stored_average_design
from gbar.trials.results.summaries.memory import Memory
from gbar.trials.service import Service

MOST_POINTS = 8
# Sparser where an analysis is slow, so that all the points together cost about two more.
_SIZES = (
    *(step * 10**power for power in (0, 1, 2) for step in (10, 15, 20, 30, 50, 70)),
    *(step * 10**power for power in range(4, 8) for step in (1, 2, 5)),
)

_earlier: Memory[Estimate | None] = Memory(2000)
_latest: Memory[tuple[Estimate, Floats]] = Memory(16)  # ḡ takes 1.6 MB at 100,000 units
_families: Memory[Comparisons] = Memory(64)


@dataclass(frozen=True)
class Growth:
    earlier: list[Estimate]
    latest: Estimate

    def column(self, field: str) -> list[float]:
        return [getattr(point, field) for point in (*self.earlier, self.latest)]

    @property
    def matured(self) -> list[float]:
        """The units that count toward a look."""
        pairs = zip(self.column("n_matured"), self.column("n_analyzed"), strict=True)
        return [analyzed if matured is None else matured for matured, analyzed in pairs]


def current(service: Service, cut: Cut, question: Question) -> tuple[Estimate, Floats]:
    """The cut's estimate and its ḡ. The caller must audit what it shows of them."""
    cut.estimand(question)  # a wrong question is refused even while there is too little data
    cut.require_outcomes()

    def analyse() -> tuple[Estimate, Floats]:
        design = stored_average_design(service, cut)
        return cut.estimate(question, design), design

    key = (
        _fingerprint(cut, question, cut.analyzed),
        cut.ledger.failed_fits,
        repr(cut.plan_amendments),
    )
    result, design = _latest.get(key, analyse)
    # Units outside the analysis change these counts and nothing else.
    enrolled, excluded = len(cut.unit_ids), int(np.sum(~cut.cohort.included))
    pending = enrolled - excluded - len(cut.analyzed)
    counts = {"n_enrolled": enrolled, "n_excluded": excluded, "n_pending": pending}
    return result.model_copy(update=counts), design


def comparisons(service: Service, cut: Cut, question: Question) -> Comparisons:
    """The question, asked of each of the protocol's comparisons. The caller must audit it too."""
    cut.require_outcomes()
    question = question.family(cut.protocol)[0]
    return _families.get(
        _fingerprint(cut, question, cut.analyzed),
        lambda: cut.comparisons(question, stored_average_design(service, cut)),
    )


def profiles(cut: Cut, question: Question, design: Floats | None) -> list[Profile]:
    """With no `design` there is no estimate yet, but curves may be drawn as far as they go."""
    if cut.sample.kind.by_mean:
        return []
    try:
        return cut.profiles(question, cut.average_design() if design is None else design)
    except NotEstimable:
        return []


def growth(
    cut: Cut, question: Question, latest: Estimate, frozen: Sequence[Estimate] = ()
) -> Growth:
    """`frozen` holds the looks' answers to the same question, which cost nothing to add."""
    concurrent, opened = cut.analyzed, 0
    if (offered := cut.ledger.offered(np.arange(len(cut.unit_ids)))) is not None:
        together = np.asarray(offered[:, cut.estimand(question).arms].all(axis=1))
        concurrent, opened = concurrent[together[concurrent]], int(together.argmax())
    if cut.reach is not None:  # the latest units say little yet, so a prefix would add nothing
        concurrent = concurrent[
            cut.protocol.outcomes[cut.outcome].kind.matured(cut.reach[concurrent])
        ]
    prefixes = {}  # a much smaller size would have an interval that dwarfs the rest
    for size in _SIZES:
        rows = concurrent[: np.searchsorted(concurrent, opened + size)]
        if 0.08 * latest.n_analyzed < len(rows) <= 0.9 * latest.n_analyzed:
            prefixes[len(rows)] = rows
    points = (
        _earlier.get(_fingerprint(cut, question, rows), partial(_estimate, cut, question, rows))
        for rows in list(prefixes.values())[-MOST_POINTS:]
    )
    by_size = {point.n_analyzed: point for point in (*points, *frozen) if point is not None}
    return Growth([by_size[size] for size in sorted(by_size) if size < latest.n_analyzed], latest)


def _estimate(cut: Cut, question: Question, rows: Ints) -> Estimate | None:
    early = replace(cut, analyzed=rows)
    try:
        return early.estimate(question, early.average_design())
    except NotEstimable:
        return None


def _fingerprint(cut: Cut, question: Question, rows: Ints) -> bytes:
    digest = hashlib.sha256((cut.protocol.model_dump_json() + question.model_dump_json()).encode())
    # The probabilities issued up to the last of these units stand for the design's versions.
    digest.update(rows.tobytes() + cut.cohort.probabilities[: rows[-1] + 1, 0].tobytes())
    for column in (
        cut.cohort.as_randomized,
        cut.cohort.covariates,
        cut.cohort.arms,
        *cut.cohort.results(cut.outcome),
        *([] if cut.reach is None else [cut.reach]),
        *([] if cut.site_codes is None else [cut.site_codes]),
    ):
        digest.update(column[rows].tobytes())
    return digest.digest()
