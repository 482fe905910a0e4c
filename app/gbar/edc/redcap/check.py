"""Tries a connection without changing anything, on either side."""

from pydantic import Field

from gbar.edc.redcap.api import RedcapApi, RedcapError
from gbar.edc.redcap.fitting import Fitting
from gbar.edc.redcap.layout import Layout, Place
from gbar.edc.redcap.mapping import GROUP, FieldMapping
from gbar.edc.redcap.project import describe_project, if_permitted
from gbar.edc.redcap.record import BATCH_SIZE, list_records, read_records
from gbar.errors import InvalidInput
from gbar.protocol import Protocol, Value
from gbar.protocol.values import listed


class CheckReport(Value):
    ok: bool
    passed: list[str]
    warnings: list[str]
    failures: list[str] = Field(description="Any of these stops the connection from being made")


class Check:
    """`layout` is set if nothing failed."""

    def __init__(self, api: RedcapApi, protocol: Protocol, enrolled: set[str]) -> None:
        self._api, self._protocol, self._enrolled = api, protocol, enrolled
        self.passed: list[str] = []
        self.warnings: list[str] = []
        self.failures: list[str] = []
        self.layout: Layout | None = None

    def run(self, mapping: FieldMapping) -> "Check":
        try:
            project = describe_project(self._api)
            self.passed.append(f"The token opens project {project.id}, {project.title!r}.")
            fitting = Fitting(mapping, self._protocol, project)
            self.warnings += fitting.warnings
            self.failures += fitting.failures
            if layout := fitting.layout:
                self._describe(layout)
                self._try_groups(layout)
                self._try_import()
                self._try_export(layout)
                self.layout = layout
        except RedcapError as error:
            self.failures.append(str(error))
        return self

    def report(self) -> CheckReport:
        return CheckReport(
            ok=not self.failures, passed=self.passed, warnings=self.warnings, failures=self.failures
        )

    def _describe(self, layout: Layout) -> None:
        written = "code" if self._protocol.disclosure == "blinded" else "arm"
        places: list[tuple[str, Place | None]] = []
        for number, stage in enumerate(layout.stages, 1):
            step, whose = "enrolled", f"The {written}"
            if number > 1:
                step, whose = f"taken to stage {number}", f"Stage {number}'s {written}"
            places.append(
                (f"A record is {step} once {stage.ready.form!r} is complete", stage.ready)
            )
            places.append((f"{whose} goes to {stage.arm.column!r}", stage.arm))
        places.append((f"The kit goes to {layout.kit and layout.kit.column!r}", layout.kit))
        places.append(
            (f"The outcome comes from {layout.outcome and layout.outcome.column!r}", layout.outcome)
        )
        for sentence, place in places:
            if place:
                events = list(filter(None, place.events.values()))
                self.passed.append(f"{sentence} at {listed(events)}." if events else f"{sentence}.")
        if layout.outcome is None:
            self.warnings.append("The mapping has no outcome, so none is read from REDCap.")
        if not layout.knows_repeats:
            self.warnings.append(
                "The token may not list the forms that repeat, which takes the Project Design "
                f"right. Make sure that {listed(stage.arm.form for stage in layout.stages)} does "
                "not repeat, or REDCap will refuse the write-backs."
            )
        if layout.missing_codes:
            self.passed.append(f"The missing-data codes are {listed(layout.missing_codes)}.")

    def _try_groups(self, layout: Layout) -> None:
        if layout.site is None or layout.site.column != GROUP:
            return
        rows = if_permitted(self._api, "dag", "unique_group_name")
        if rows is None:
            self.warnings.append("The token may not list the groups, so they were not checked.")
            return
        if not rows:
            raise RedcapError("site: the project has no data access groups")
        for group in (row["unique_group_name"] for row in rows):
            try:
                self._protocol.check_site(layout.site.codes.get(group, group))
            except InvalidInput:
                self.warnings.append(f"The group {group!r} is no site, so it cannot enrol.")

    def _try_import(self) -> None:
        try:
            self._api.write([], 0)
        except RedcapError as error:
            # REDCap may call an empty import a bad request, but it checks the right first.
            if error.status != 400:
                raise RedcapError(f"The token cannot import. {error}") from None
        self.passed.append("The token may import.")

    def _try_export(self, layout: Layout) -> None:
        names = list_records(self._api, layout)
        if not names:
            self.warnings.append(
                "The project has no records, so the right to export each field was not checked."
            )
            return
        records = read_records(self._api, layout, names[-BATCH_SIZE:])
        if not any(record.is_exported for record in records):
            raise RedcapError(
                "REDCap hides the record ids. The token's user needs Full Data Set export rights"
            )
        self.passed.append("The token may export every mapped field.")
        for place in (stage.arm for stage in layout.stages):
            if any(record.shows_repeating(place) for record in records):
                raise RedcapError(
                    f"arm: {place.column!r} must be a field on a form that does not repeat"
                )
        waiting = sum(
            record.is_ready and not (record.is_excluded(layout) or record.unmet)
            for record in records
            if record.name not in self._enrolled
        )
        if waiting:
            self.warnings.append(
                f"Of {len(records)} records read, {waiting} are complete and not enrolled. Once "
                "connected, gbar randomizes those that can be, and that cannot be undone."
            )
        for number, stage in enumerate(layout.later_stages, 2):
            if due := sum(r.is_complete(stage.ready) and not r.raw(stage.arm) for r in records):
                self.warnings.append(
                    f"Of the records read, {due} are complete for stage {number} and have no arm "
                    "for it. Once connected, gbar randomizes those that can be."
                )
