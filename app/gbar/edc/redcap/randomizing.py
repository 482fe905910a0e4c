"""Randomizes a complete record, at enrolment or at a later stage, if nothing stands in the way."""

from collections.abc import Collection
from dataclasses import replace

from gbar.edc.redcap.layout import StageLayout
from gbar.edc.redcap.reading import Reader, covariates_of, is_units_own
from gbar.errors import Conflict, InvalidInput
from gbar.protocol import Covariates, parse
from gbar.trials.conduct import enrolment
from gbar.trials.conduct.enrolment import Advance, Enrolment
from gbar.trials.conduct.screening import record_failure
from gbar.trials.conduct.twins import likely_twins, warnings_of
from gbar.trials.service import Change

_UNUSABLE = "Its id or its site's name cannot be used."
_IF_DISTINCT = (
    "If it is someone else, say yes in the mapping's `distinct` field, or enrol it in gbar."
)


class Randomizer:
    """Each obstacle is reported to the reader."""

    def __init__(self, change: Change, reader: Reader, lost: Collection[str]) -> None:
        self._change, self._state, self._reader, self._lost = change, change.state, reader, lost
        self._record, self._layout = reader.record, reader.record.layout
        self.site: str | None = None
        self.awaits_resume = False

    def enroll(self) -> bool:
        record, layout, state, reader = self._record, self._layout, self._state, self._reader
        if not record.is_ready or record.is_excluded(layout):
            return False
        self.site = reader.site("not_enrolled")
        if record.unmet:
            self._screen_out()
            return False
        answers, covariates = (
            reader.eligibility("not_enrolled"),
            reader.covariates(0, "not_enrolled"),
        )
        if record.name in state.rows:
            self._report_taken_id()
            return False
        obstacles = {
            reader.in_several_arms: record.is_ambiguous,
            "A later stage's form is complete already, and the first randomization must come "
            "first.": any(record.is_complete(stage.ready) for stage in layout.later_stages),
            "A unit with the same covariates lost its record before its arm was written. If this "
            f"is that record renamed, correct the unit's id. {_IF_DISTINCT}": (
                not record.is_distinct and self._matches_lost_unit(covariates)
            ),
        }
        if not self._is_clear(layout, obstacles, since=0, halted=state.status != "open"):
            return False
        try:
            fields = {"covariates": covariates, "site": self.site, "distinct": record.is_distinct}
            request = parse(Enrolment, {"unit_id": record.name, "eligibility": answers, **fields})
            if request.unit_id != record.name:
                raise InvalidInput("unit_id: has stray spaces, or accents stored apart")
            if state.protocol.refuse_similar_ids and not request.distinct and self._report_twins():
                return False
            enrolment.enroll(self._change, request)
        except InvalidInput as error:
            reader.report("not_enrolled", _UNUSABLE, str(error))
            return False
        except Conflict as error:  # its site is closed, full or short of kits
            reader.report("not_enrolled", str(error))
            self.awaits_resume = True
            return False
        return True

    def _screen_out(self) -> None:
        try:
            known = parse(Enrolment, {"unit_id": self._record.name, "site": self.site})
        except InvalidInput as error:
            self._reader.report("not_enrolled", _UNUSABLE, str(error))
        else:
            if not self._reader.problems:
                record_failure(self._change, known.unit_id, known.site, self._record.unmet)

    def advance(self, index: int, follows_on: bool, is_flagged: bool) -> bool:
        """`follows_on` says that REDCap shows the unit's arm at the stage before."""
        reader, since = self._reader, len(self._reader.problems)
        covariates = reader.covariates(index, "not_enrolled")
        obstacles = {"REDCap does not yet show its arm at the stage before.": not follows_on}
        halted = self._state.status in ("paused", "locked")
        if self._is_clear(self._layout.stages[index], obstacles, since, halted):
            request = Advance(unit_id=self._record.name, stage=index + 1, covariates=covariates)
            try:
                enrolment.advance(self._change, request)
                return True
            except Conflict as error:
                reader.report("not_enrolled", str(error))
        # A flag explains why the unit went no further.
        reader.problems[since:] = [
            problem.model_copy(update={"reason": f"At stage {index + 1}: {problem.reason}"})
            for problem in reader.problems[since:]
            if not is_flagged
        ]
        return False

    def _is_clear(
        self, stage: StageLayout, obstacles: dict[str, bool], since: int, halted: bool
    ) -> bool:
        """`since` is the number of problems that were there before this stage was read."""
        record, status, arm = self._record, self._state.status, stage.arm
        blanks = {
            f"{p.column!r} has no value.": record.cell(p).text is None for p, _ in stage.only_if
        }
        usual = {
            f"{arm.column!r} is filled in already, so it may have been randomized elsewhere or "
            "under another id.": bool(record.raw(arm)),
            f"{arm.column!r} is on a form that repeats, so REDCap would refuse the "
            "write-back.": record.shows_repeating(arm),
            "Its outcome is known already, and randomization must come first.": record.has_outcome,
            f"The trial is {status}.": halted,
        }
        for obstacle, applies in (blanks | obstacles | usual).items():
            if applies:
                self._reader.report("not_enrolled", obstacle)
        found = len(self._reader.problems) - since
        self.awaits_resume |= status == "paused" and found == 1
        return not found

    def _matches_lost_unit(self, covariates: Covariates) -> bool:
        state = self._state
        rows = (state.rows[name] for name in self._lost if is_units_own(state, name))
        unflagged = (row for row in rows if not any(row in held for held in state.flags.values()))
        return any(covariates_of(state, row, 0) == covariates for row in unflagged)

    def _report_taken_id(self) -> None:
        state, name = self._state, self._record.name
        if state.is_named(state.rows[name], name):
            reason = "Its id differs from an enrolled unit's only in width or invisible characters."
        else:
            reason = "Its id was corrected in gbar, and stays taken."
        self._reader.report(
            "not_enrolled",
            f"{reason} Give the record the unit's id or, if it is someone else, a new one.",
        )

    def _report_twins(self) -> bool:
        # The record's own site reads the detail, so other sites' ids stay out of it.
        viewer = replace(self._change.caller, site=self.site)
        if warnings := warnings_of(likely_twins(self._state, viewer, self._record.name)):
            reason = f"Its id is very like an enrolled unit's. {_IF_DISTINCT}"
            self._reader.report("not_enrolled", reason, " ".join(warnings))
        return bool(warnings)
