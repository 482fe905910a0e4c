"""Brings a trial up to date with one record, or says why it cannot.

A value that differs is a correction only if REDCap's side changed since the two last agreed.
Otherwise it is reported, so that a correction made in gbar is never silently undone.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from gbar.edc.redcap.layout import Place
from gbar.edc.redcap.problems import Kind, RecordProblem
from gbar.edc.redcap.record import Record
from gbar.errors import InvalidInput
from gbar.protocol import Covariates, parse
from gbar.protocol.values import folded
from gbar.trials.conduct import enrolment, reporting
from gbar.trials.conduct.enrolment import Assignment, Enrolment
from gbar.trials.conduct.reporting import Correction, OutcomeReport
from gbar.trials.service import Change

T = TypeVar("T")

_REASON = "Changed in REDCap"


class _Unusable(Exception):
    def __init__(self, reason: str, detail: str | None = None) -> None:
        self.reason, self.detail = reason, detail


class Comparison:
    """After `run`: the `problems`, what is `agreed`, and any value that REDCap is `owed`."""

    def __init__(self, change: Change, record: Record, agreed: dict[str, Any] | None) -> None:
        self._change, self._state, self._record = change, change.state, record
        self._protocol, self._layout = change.state.protocol, record.layout
        self.agreed = dict(agreed or {})
        self.problems: list[RecordProblem] = []
        self.owed: str | None = None
        self.site: str | None = None
        self.awaits_resume = False

    def run(self) -> "Comparison":
        record, state = self._record, self._state
        if record.name not in state.rows and not self._enroll():
            return self
        row = state.rows[record.name]
        self.site = state.sites[row]
        explained = any(row in flagged for flagged in state.flags.values())
        # REDCap reuses a deleted record's id, so the record may be someone else's by now.
        if not record.exists or (self.agreed.get("written") and not record.raw(self._layout.arm)):
            self.agreed = {}
        if not record.exists:
            if not explained:
                self._report("disagreement", "It is enrolled, but REDCap has no such record.")
            return self
        if record.is_ambiguous:
            self._report("disagreement", self._in_several_arms)
            return self
        if record.is_excluded and not explained:
            self._report("disagreement", "It is enrolled, but no longer meets `only_if`.")
        if record.is_ready:
            self._compare_baseline(row)
        # A unit enrolled some other way may be another person under the same id.
        if "covariates" not in self.agreed:
            self._report(
                "disagreement",
                f"It is enrolled, but {self._layout.ready.form!r} has not been seen complete with "
                "the same covariates and site. Until then no arm is written and no outcome read.",
            )
            return self
        self._compare_arm(row)
        if self._layout.outcome:
            self._compare_outcome(row, self._layout.outcome)
        return self

    @property
    def _in_several_arms(self) -> str:
        return f"{self._layout.ready.form!r} is complete in more than one of the project's arms."

    def _report(self, kind: Kind, reason: str, detail: str | None = None) -> None:
        self.problems.append(RecordProblem(kind=kind, reason=reason, detail=detail))

    def _enroll(self) -> bool:
        record, layout = self._record, self._layout
        if not record.is_ready or record.is_excluded:
            return False
        self.site, covariates = self._read_baseline("not_enrolled")
        obstacles = {
            f"{place.column!r} has no value.": record.cell(place).text is None
            for place, _ in layout.only_if
        } | {
            self._in_several_arms: record.is_ambiguous,
            f"{layout.arm.column!r} is filled in already, so it may have been randomized "
            "elsewhere or under another id.": bool(record.raw(layout.arm)),
            "Its outcome is known already, and randomization must come first.": record.has_outcome,
            f"The trial is {self._state.status}.": self._state.status != "open",
        }
        for obstacle, applies in obstacles.items():
            if applies:
                self._report("not_enrolled", obstacle)
        self.awaits_resume = self._state.status == "paused" and len(self.problems) == 1
        if self.problems:
            return False
        try:
            request = parse(
                Enrolment, {"unit_id": record.name, "covariates": covariates, "site": self.site}
            )
            if request.unit_id != record.name:
                raise InvalidInput("unit_id: has stray spaces, or accents stored apart")
        except InvalidInput as error:
            self._report("not_enrolled", "Its id or its site's name cannot be used.", str(error))
            return False
        enrolment.enroll(self._change, request)
        return True

    def _read_baseline(self, kind: Kind) -> tuple[str | None, Covariates]:
        """The site and the covariates. Each value that cannot be used is reported."""
        site = None
        covariates: Covariates = {}
        for covariate in self._protocol.covariates:
            try:
                place = self._layout.covariates.get(covariate.name)
                if place is None:
                    raise _Unusable(f"The mapping has no field for {covariate.name!r}.")
                value = self._read(place, covariate.check, covariate.required)
                covariates |= {} if value is None else {covariate.name: value}
            except _Unusable as error:
                self._report(kind, error.reason, error.detail)
        try:
            if self._layout.site:
                site = self._read(self._layout.site, self._protocol.check_site, required=True)
            elif self._protocol.known_sites:
                raise _Unusable("The mapping has no field for the site.")
        except _Unusable as error:
            self._report(kind, error.reason, error.detail)
        return site, covariates

    def _read(self, place: Place, check: Callable[[str], T], required: bool) -> T | None:
        cell = self._record.cell(place)
        if cell.text is not None:
            try:
                return check(cell.text)
            except InvalidInput as error:
                reason = f"{place.column!r} holds a value that the protocol does not allow."
                raise _Unusable(reason, str(error)) from None
        if not required:
            return None
        if cell.coded_missing:
            raise _Unusable(f"{place.column!r} is required, and holds a missing-data code.")
        if place.is_checkbox:
            raise _Unusable(f"{place.column!r} is required, and {place.form!r} is not complete.")
        raise _Unusable(f"{place.column!r} is required, and has no value.")

    def _compare_baseline(self, row: int) -> None:
        reported = len(self.problems)
        site, theirs = self._read_baseline("disagreement")
        if len(self.problems) > reported:
            return
        is_linked = "covariates" in self.agreed
        if site is not None and folded(site) != folded(self.site or ""):
            self._report("disagreement", "REDCap has it at another site than it was enrolled at.")
            if not is_linked:
                return
        cohort, stage = self._state.engine.cohort, self._protocol.stages[0]
        ours = stage.decode(cohort.covariates[row, cohort.columns(0)])
        agreed, corrections = dict(self.agreed.get("covariates", {})), {}
        for name in (covariate.name for covariate in stage.covariates):
            place = self._layout.covariates[name]
            if place.is_checkbox and not self._record.is_complete(place):
                continue
            if theirs.get(name) != ours.get(name):
                gbar_changed = not is_linked or agreed.get(name) != ours.get(name)
                if not self._may_correct(place, gbar_changed):
                    continue
                corrections[name] = theirs.get(name)
            agreed[name] = theirs.get(name)
        if corrections:
            request = Correction(unit_id=self._record.name, covariates=corrections, reason=_REASON)
            reporting.correct_covariates(self._change, request)
        if is_linked or theirs == ours:
            self.agreed["covariates"] = agreed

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

    def _compare_arm(self, row: int) -> None:
        change, place = self._change, self._layout.arm
        stored = enrolment.stored_assignments(change.connection, self._protocol.id, [row + 1])[0]
        value = _as_written(enrolment.describe(change.caller, self._protocol, stored), place)
        held = self._record.raw(place)
        if value is None:
            self._report("write_back", "The mapping has no code for one of the protocol's arms.")
        elif not held:
            self.owed = value
        elif held == value:
            self.agreed["written"] = True
        else:
            # Overwriting it would hide that someone may have acted on the wrong one.
            self._report(
                "disagreement",
                f"{place.column!r} does not hold what gbar assigned. Find out what was given, "
                "then clear the field, and gbar writes it again.",
            )

    def _compare_outcome(self, row: int, place: Place) -> None:
        record, state = self._record, self._state
        is_reported, cell = bool(state.reported.rows[row]), record.cell(place)
        if cell.text is None and not cell.coded_missing:
            if self.agreed.get("outcome") is not None and not self._is_missing(row):
                self._report(
                    "disagreement",
                    f"{place.column!r} was cleared after gbar recorded it. Enter a value or a "
                    "missing-data code.",
                )
            return
        if not record.is_complete(place):
            return
        try:
            theirs = self._read(place, self._protocol.outcome.check, required=False)
        except _Unusable as error:
            self._report("outcome", error.reason)  # the detail would show the outcome
            return
        ours = None if self._is_missing(row) else float(state.engine.cohort.outcomes[row])
        if not is_reported or theirs != ours:
            gbar_changed = is_reported and self.agreed.get("outcome", math.nan) != ours
            if not self._may_correct(place, gbar_changed):
                return
            report = OutcomeReport(
                unit_id=record.name,
                value=theirs,
                missing=theirs is None,
                reason=_REASON if is_reported else None,
            )
            reporting.record_outcome(self._change, report)
        self.agreed["outcome"] = theirs

    def _is_missing(self, row: int) -> bool:
        return math.isnan(self._state.engine.cohort.outcomes[row])


def _as_written(assignment: Assignment, place: Place) -> str | None:
    """In a blinded trial the assignment has a code and no arm."""
    by_arm = {arm: code for code, arm in place.codes.items()}
    return assignment.code or by_arm.get(assignment.arm or "")
