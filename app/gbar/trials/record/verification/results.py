"""Recomputing results from history: looks, the stored average design and stored estimates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gbar.arrays import Floats
from gbar.errors import GbarError
from gbar.inference.estimands import Question
from gbar.method import METHOD
from gbar.storage import tables
from gbar.storage.chain import Row
from gbar.trials.record.verification.chance import TOLERANCE
from gbar.trials.record.verification.records import Mismatch, Verification, mismatch
from gbar.trials.record.verification.replay import Replay, replaying
from gbar.trials.results.cut import Cut, Estimate
from gbar.trials.results.estimation import unpack_design
from gbar.trials.results.looks import Evidence, evaluate_look, examine
from gbar.trials.results.verdicts import Look

ESTIMATE_TOLERANCE = 1e-6  # relative: fits iterate, and another processor rounds differently
_PROSE = ("warnings", "interval_guide")
_END_OF_TIME = "9999-01-01T00:00:00Z"


def agree(stored: Any, computed: Any) -> bool:
    """Whether two JSON values hold the same figures."""
    if isinstance(stored, dict) and isinstance(computed, dict):
        names = (stored.keys() | computed.keys()) - set(_PROSE)
        return all(agree(stored.get(name), computed.get(name)) for name in names)
    if isinstance(stored, list) and isinstance(computed, list):
        return len(stored) == len(computed) and all(map(agree, stored, computed))
    if isinstance(stored, float) and isinstance(computed, float):
        return math.isclose(stored, computed, rel_tol=ESTIMATE_TOLERANCE, abs_tol=TOLERANCE)
    return stored == computed


class Results:
    def __init__(self, replay: Replay, found: Verification) -> None:
        self._replay, self.found = replay, found
        self._latest: tuple[tuple[object, ...], Floats] | None = None

    def design(self, cut: Cut) -> Floats:
        """ḡ is costly, and several results share a cut."""
        point = (cut.entry, cut.analyzed.tobytes(), cut.reach is not None and cut.reach.tobytes())
        if self._latest is None or self._latest[0] != point:
            self._latest = point, cut.average_design()
        return self._latest[1]

    def is_repeatable(self, method: object) -> bool:
        if method != METHOD:
            self.found.skip("estimates made by another release's method")
        return method == METHOD

    def check_looks(self) -> None:
        earlier: list[Look] = []
        for row in self._replay.records.rows(tables.looks):
            name = f"looks (entry {row['entry']}, number {len(earlier) + 1})"
            with replaying(name):
                look = Look.model_validate(row["result"])
            cut = self._cut(name, look.data_entry, look.taken_at, row["entry"])
            with replaying(name):
                fault = self._look_fault(row, look, cut, earlier)
            if fault:
                raise Mismatch(f"{name}: {fault}")
            earlier.append(look)
            self.found.count("looks")

    def _look_fault(self, row: Row, look: Look, cut: Cut, earlier: list[Look]) -> str | None:
        if row["sequences"] != (cut.analyzed + 1).tolist():
            return "its units are not the analysis set of its time"
        try:
            design = self.design(cut)
            if not _same_design(np.array(row["average_design"], dtype=float), design):
                return "its average design does not follow from history"
            is_repeatable = self.is_repeatable(row["method"])
            evidence = examine(cut, design, earlier) if is_repeatable else Evidence.of(look)
            again = evaluate_look(cut, evidence, earlier, look.last)
        except GbarError:
            return "it could not have been taken then"
        is_old = look.information is None and not cut.protocol.analysis.aim
        later = {"information", "after_stopping"} if is_old else None  # release 0.1.0 had neither
        dumps = (one.model_dump(mode="json", exclude=later) for one in (look, again))
        if row["number"] != again.number or not agree(*dumps):
            return "its result does not follow from history"
        return None

    def check_stored(self) -> None:
        """What /estimate would serve. It is derived, so the chain does not cover it."""
        records = self._replay.records
        end = records.head.entry + 1
        for row in records.rows(tables.average_designs):
            cut = self._cut("average_designs", row["entry"], row["at"], end)
            try:
                stored = unpack_design(row["design"], cut.protocol)
                sound = len(stored) == row["analyzed"] and _same_design(stored, self.design(cut))
            except (GbarError, TypeError, ValueError):
                sound = False
            if not sound:
                raise mismatch(tables.average_designs, row, "it does not follow from history")
            self.found.count("stored average designs")
        for row in records.rows(tables.estimates):
            cut = self._cut("estimates", row["entry"], _END_OF_TIME, end)
            with replaying(f"estimates (entry {cut.entry})"):
                # Follow-up windows close in order of enrolment, so the count names the set.
                times = self._replay.state.enrolled_at.rows[cut.analyzed]
                first = np.sort(np.argsort(times, kind="stable")[: row["analyzed"]])
                question = Question.model_validate_json(row["question"])
            cut = replace(cut, analyzed=cut.analyzed[first])
            self.check_estimate(f"estimates (entry {cut.entry})", cut, question, row)

    def check_estimate(self, name: str, cut: Cut, question: Question, stored: Row) -> None:
        """`stored` has the `method` and the `result`."""
        with replaying(name):
            if not self.is_repeatable(stored["method"]):
                return
            result = Estimate.model_validate(stored["result"]).model_dump(mode="json")
            try:
                again = cut.estimate(question, self.design(cut)).model_dump(mode="json")
            except GbarError:
                again = None
        if not agree(result, again):
            raise Mismatch(f"{name}: the estimate does not follow from history")
        self.found.count("estimates")

    def _cut(self, name: str, entry: Any, at: str, before: int) -> Cut:
        is_known = isinstance(entry, int) and 0 < entry < before
        if not is_known or self._replay.until(entry).revision != entry:
            raise Mismatch(f"{name}: its data cut is no point in the trial's history")
        with replaying(name):
            return Cut.of(self._replay.state, at)


def _same_design(stored: Floats, computed: Floats) -> bool:
    return stored.shape == computed.shape and np.allclose(
        stored, computed, rtol=0, atol=TOLERANCE, equal_nan=True
    )
