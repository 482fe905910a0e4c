"""Brings a trial up to date with one record, or says why it cannot.

A value that differs is a correction only if REDCap's side changed since the two last agreed.
Otherwise it is reported, so that a correction made in gbar is never silently undone.
"""

import math
from collections.abc import Collection
from typing import Any

from gbar.arrays import NOT_REACHED
from gbar.edc import follow_up
from gbar.edc.redcap.layout import OutcomePlace, Place, StageLayout
from gbar.edc.redcap.problems import LOST, SIMILAR
from gbar.edc.redcap.randomizing import Randomizer
from gbar.edc.redcap.reading import Reader, covariates_of, is_units_own
from gbar.edc.redcap.record import Record
from gbar.errors import InvalidInput
from gbar.protocol.kinds import Kind, Result
from gbar.protocol.values import folded
from gbar.spelling import is_missing
from gbar.trials.conduct import outcomes, reporting
from gbar.trials.conduct.assignments import Assignment, describe, stored_assignments
from gbar.trials.conduct.outcomes import OutcomeReport
from gbar.trials.conduct.reporting import Correction
from gbar.trials.conduct.twins import likely_twins
from gbar.trials.service import Change

_REASON = "Changed in REDCap"


class Comparison:
    """After `run`: the `problems`, what is `agreed`, and any values that REDCap is `owed`.

    `lost` names the units whose records vanished before their arms were written.
    """

    def __init__(
        self, change: Change, record: Record, agreed: dict[str, Any] | None, lost: Collection[str]
    ) -> None:
        self._change, self._state, self._record = change, change.state, record
        self._protocol, self._layout = change.state.protocol, record.layout
        self._reader = Reader(record, self._protocol)
        self._randomizer = Randomizer(change, self._reader, lost)
        self._report, self.problems = self._reader.report, self._reader.problems
        self.agreed = dict(agreed or {})
        self.owed: list[tuple[Place, str]] = []
        self.site: str | None = None

    @property
    def awaits_resume(self) -> bool:
        return self._randomizer.awaits_resume

    def run(self) -> "Comparison":
        record, state, layout = self._record, self._state, self._layout
        if not is_units_own(state, record.name) and not self._randomizer.enroll():
            self.site, self.agreed = self._randomizer.site, {}
            return self
        row = state.rows[record.name]
        self.site = state.sites[row]
        explained = any(row in flagged for flagged in state.flags.values())
        if not record.exists:
            was_owed = "covariates" in self.agreed and not self.agreed.get("written")
            self.agreed = {LOST: True} if was_owed or LOST in self.agreed else {}
            if not explained:
                self._report(
                    "disagreement",
                    "It is enrolled, but REDCap has no such record. If it was renamed, correct "
                    "the unit's id.",
                )
            return self
        # REDCap reuses a deleted record's id, so the record may be someone else's by now.
        if LOST in self.agreed or (self.agreed.get("written") and not record.raw(layout.arm)):
            self.agreed = {}
        if record.is_ambiguous:
            self._report("disagreement", self._reader.in_several_arms)
            return self
        if record.is_excluded(layout) and not explained:
            self._report("disagreement", "It is enrolled, but no longer meets `only_if`.")
        if record.unmet and not explained:
            self._report("disagreement", "It is enrolled, but no longer meets the checklist.")
        if record.is_ready:
            self._compare_covariates(row, 0)
        # A unit enrolled some other way may be another person under the same id.
        if "covariates" not in self.agreed:
            self._report(
                "disagreement",
                f"It is enrolled, but {layout.ready.form!r} has not been seen complete with "
                "the same covariates and site. Until then no arm is written and no outcome read.",
            )
            return self
        self.agreed.pop(SIMILAR, None)
        if not (explained or record.is_distinct) and self._has_earlier_twin(row):
            self.agreed[SIMILAR] = True
        self._compare_stages(row, explained)
        if layout.kit:
            self._compare_kit(row, layout.kit)
        for name, place in layout.outcomes.items():
            self._compare_outcome(row, name, place)
        return self

    def _has_earlier_twin(self, row: int) -> bool:
        twins = likely_twins(self._state, self._change.caller, self._record.name)
        return any(twin.row < row for twin in twins)

    def _compare_stages(self, row: int, explained: bool) -> None:
        """A unit goes on to a stage only once REDCap shows its arm at the one before."""
        is_shown = self._compare_arm(row, 0)
        for index, stage in enumerate(self._layout.later_stages, 1):
            is_ready = self._record.is_complete(stage.ready)
            if self._state.engine.cohort.arms[row, index] == NOT_REACHED:
                is_due = is_ready and not self._record.is_excluded(stage)
                if not (is_due and self._randomizer.advance(index, is_shown, explained)):
                    is_shown = False
                    continue
            if is_ready:
                self._compare_covariates(row, index)
            is_shown = self._compare_arm(row, index)

    def _compare_covariates(self, row: int, index: int) -> None:
        reported, key = len(self.problems), f"covariates_{index + 1}" if index else "covariates"
        theirs = self._reader.covariates(index, "disagreement")
        site = None if index else self._reader.site("disagreement")
        if len(self.problems) > reported:
            return
        is_linked = key in self.agreed
        if site is not None and folded(site) != folded(self.site or ""):
            self._report(
                "disagreement",
                "REDCap has it at another site than gbar has. If REDCap is right, correct the "
                "unit's site.",
            )
            if not is_linked:
                return
        ours = covariates_of(self._state, row, index)
        agreed, corrections = dict(self.agreed.get(key, {})), {}
        for name, place in self._layout.stages[index].covariates.items():
            if place.is_checkbox and not self._record.is_complete(place):
                continue
            if theirs.get(name) != ours.get(name):
                gbar_changed = not is_linked or agreed.get(name) != ours.get(name)
                if not self._may_correct(place, gbar_changed):
                    continue
                corrections[name] = theirs.get(name)
            agreed[name] = theirs.get(name)
        if corrections:
            request = Correction(
                unit_id=self._record.name, covariates=corrections, stage=index + 1, reason=_REASON
            )
            reporting.correct_covariates(self._change, request)
        if is_linked or theirs == ours:
            self.agreed[key] = agreed

    def _may_correct(self, place: Place, gbar_changed: bool) -> bool:
        if gbar_changed:
            self._report(
                "disagreement",
                f"{place.column!r} differs from a value that gbar was given some other way. "
                "Correct the one that is wrong.",
            )
        elif self._state.status == "locked":
            self._report("disagreement", f"{place.column!r} changed, but the trial is locked.")
        return not gbar_changed and self._state.status != "locked"

    def _compare_arm(self, row: int, index: int) -> bool:
        """Whether REDCap shows what it should."""
        change, stage = self._change, self._layout.stages[index]
        stored = stored_assignments(change.connection, self._protocol.id, [row + 1])
        value = _as_written(describe(change.caller, self._state, stored[index]), stage)
        place, held = stage.arm, self._record.raw(stage.arm)
        if value is None:
            self._report("write_back", "The mapping has no code for one of the protocol's arms.")
        elif held == value:
            self.agreed |= {} if index else {"written": True}
        elif not held:
            self.owed.append((place, value))
        else:
            self._report_another(place)
        return held == value

    def _compare_kit(self, row: int, place: Place) -> None:
        (*replaced, kit), held = self._state.stock.given(row), self._record.raw(place)
        if not held or held in replaced:
            self.owed.append((place, kit))
        elif held != kit:
            self._report_another(place)

    def _report_another(self, place: Place) -> None:
        """Overwriting it would hide that someone may have acted on the wrong one."""
        self._report(
            "disagreement",
            f"{place.column!r} does not hold what gbar assigned. Find out what was given, "
            "then clear the field, and gbar writes it again.",
        )

    def _compare_outcome(self, row: int, name: str | None, place: OutcomePlace) -> None:
        record, state, key = self._record, self._state, f"outcome {name}" if name else "outcome"
        is_reported, cell = bool(state.reported(name)[row]), record.cell(place)
        ours, kind = state.result(row, name), self._protocol.outcomes[name].kind
        if cell.unfinished:
            return
        is_level = folded(cell.text or "") in map(folded, () if kind.by_mean else kind.answers)
        is_blank = not is_level and is_missing(cell.text or "", among_numbers=True)
        if is_blank and not cell.coded_missing:
            if self.agreed.get(key) is not None and ours is not None:
                self._report(
                    "disagreement",
                    f"{place.column!r} was cleared after gbar recorded it. Enter a value or a "
                    "missing-data code.",
                )
            return
        if not record.is_complete(place):
            return
        try:
            fields = {"missing": True} if is_blank else self._entered(place, kind)
            report = OutcomeReport(unit_id=record.name, outcome=name, **fields)
            theirs = outcomes.read_report(state, row, report, self._change.at)
        except InvalidInput as error:  # its message would show the outcome
            column = place.extents.get(str(error).partition(":")[0], place).column
            self._report("outcome", f"{column!r} holds a value that the protocol does not allow.")
            return
        if not is_reported or theirs != ours:
            corrects = outcomes.undone(state, row, name, theirs) is not None
            gbar_changed = corrects and self.agreed.get(key, math.nan) != _as_agreed(ours)
            if not self._may_correct(place, gbar_changed):
                return
            reason = _REASON if corrects else None
            outcomes.record_outcome(self._change, report.model_copy(update={"reason": reason}))
        self.agreed[key] = _as_agreed(theirs)

    def _entered(self, place: OutcomePlace, kind: Kind) -> dict[str, Any]:
        """The fields of a report."""
        cells = {name: self._record.cell(own).text for name, own in place.extents.items()}
        if "exposure" in cells and cells["exposure"] is None:
            raise InvalidInput("exposure: is required")
        cells[kind.entries[0].name] = self._record.cell(place).text
        return follow_up.report_of(cells) if kind.times else cells


def _as_agreed(result: Result | None) -> float | list[float | None] | None:
    """In the form that JSON gives back."""
    return result and (result.value if result.extent is None else list(result))


def _as_written(assignment: Assignment, stage: StageLayout) -> str | None:
    """In a blinded trial the assignment has a code and no arm."""
    if assignment.randomized is False:
        return stage.not_randomized or ""
    by_arm = {arm: code for code, arm in stage.arm.codes.items()}
    return assignment.code or by_arm.get(assignment.arm or "")
