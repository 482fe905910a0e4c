"""A record's values, checked against the protocol."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from gbar.edc.meaning import read_criterion
from gbar.edc.redcap.layout import Place
from gbar.edc.redcap.problems import Kind, RecordProblem
from gbar.edc.redcap.record import Record
from gbar.errors import InvalidInput
from gbar.protocol import Covariates, Protocol
from gbar.spelling import folded, is_missing
from gbar.trials.state import TrialState

T = TypeVar("T")


class Unusable(Exception):
    def __init__(self, reason: str, detail: str | None = None) -> None:
        self.reason, self.detail = reason, detail


class Reader:
    """Each covariate or site that cannot be used is added to `problems`."""

    def __init__(self, record: Record, protocol: Protocol) -> None:
        self.record, self._protocol, self._layout = record, protocol, record.layout
        self.problems: list[RecordProblem] = []

    @property
    def in_several_arms(self) -> str:
        return f"{self._layout.ready.form!r} is complete in more than one of the project's arms."

    def report(self, kind: Kind, reason: str, detail: str | None = None) -> None:
        self.problems.append(RecordProblem(kind=kind, reason=reason, detail=detail))

    def covariates(self, index: int, kind: Kind) -> Covariates:
        covariates: Covariates = {}
        for covariate in self._protocol.stages[index].covariates:
            try:
                place = self._layout.stages[index].covariates.get(covariate.name)
                if place is None:
                    raise Unusable(f"The mapping has no field for {covariate.name!r}.")
                value = self.value(place, covariate.check, covariate.required, covariate.levels)
                covariates |= {} if value is None else {covariate.name: value}
            except Unusable as error:
                self.report(kind, error.reason, error.detail)
        return covariates

    def eligibility(self, kind: Kind) -> dict[str, bool]:
        answers = {}
        for name, place in self._layout.eligibility.items():
            try:
                answers[name] = bool(self.value(place, read_criterion, True))
            except Unusable as error:
                self.report(kind, error.reason, error.detail)
        return answers

    def site(self, kind: Kind) -> str | None:
        place, sites = self._layout.site, self._protocol.known_sites
        try:
            if place:
                named = sites or [self.record.cell(place).text or ""]
                return self.value(place, self._protocol.check_site, True, named)
            if sites:
                raise Unusable("The mapping has no field for the site.")
        except Unusable as error:
            self.report(kind, error.reason, error.detail)
        return None

    def value(
        self, place: Place, check: Callable[[str], T], required: bool, levels: Sequence[str] = ()
    ) -> T | None:
        """As in a file, a word such as NA is no value unless it is one of the `levels`."""
        cell = self.record.cell(place)
        if (text := cell.text) and (
            folded(text) in map(folded, levels) or not is_missing(text, among_numbers=not levels)
        ):
            try:
                return check(text)
            except InvalidInput as error:
                reason = f"{place.column!r} holds a value that the protocol does not allow."
                raise Unusable(reason, str(error)) from None
        if not required:
            return None
        if cell.coded_missing:
            raise Unusable(f"{place.column!r} is required, and holds a missing-data code.")
        if place.is_checkbox:
            raise Unusable(f"{place.column!r} is required, and {place.form!r} is not complete.")
        raise Unusable(f"{place.column!r} is required, and has no value.")


def is_units_own(state: TrialState, name: str) -> bool:
    """Only the record with a unit's present id, letter for letter, speaks for that unit."""
    row = state.rows.get(name)
    return row is not None and state.unit_ids[row] == name


def covariates_of(state: TrialState, row: int, index: int) -> Covariates:
    """A unit's covariates at one stage, as corrected."""
    cohort = state.engine.cohort
    return state.protocol.stages[index].decode(cohort.covariates[row, cohort.columns(index)])
