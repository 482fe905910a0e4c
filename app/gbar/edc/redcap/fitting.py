"""Checks a mapping against the protocol and the project, and lays it out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import combinations

from gbar.edc.meaning import STATUS_SUFFIX, has_decimal_comma, read_criterion
from gbar.edc.redcap.dictionary import Field
from gbar.edc.redcap.layout import Layout, OutcomePlace, Place, StageLayout, fingerprint, study_arm
from gbar.edc.redcap.mapping import (
    GROUP,
    FieldMapping,
    LaterStageMapping,
    OutcomeSource,
    Source,
    StageMapping,
)
from gbar.edc.redcap.project import Project
from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol
from gbar.protocol.trial import Stage
from gbar.protocol.values import choose, folded, listed
from gbar.protocol.variables import Outcome
from gbar.spelling import read_answer


class Fitting:
    """Lays a mapping on a project. `layout` is None if there are any `failures`."""

    def __init__(self, mapping: FieldMapping, protocol: Protocol, project: Project) -> None:
        self.failures: list[str] = []
        self.warnings: list[str] = []
        self._mapping, self._protocol, self._project = mapping, protocol, project
        self._events: dict[str, str] = {}  # those of the stage that is being laid out
        if len(mapping.later_stages) != len(protocol.later_stages):
            self.failures.append(
                f"later_stages: the protocol has {len(protocol.later_stages)}, and the mapping has "
                f"{len(mapping.later_stages)}. Give each its `form`, `covariates` and `arm`"
            )
        self.layout = None if self.failures else self._lay_out()

    def _lay_out(self) -> Layout | None:
        mapping, protocol, project = self._mapping, self._protocol, self._project
        first = self._stage(mapping, protocol.stages[0], "")
        if not self._events:
            return None
        site, distinct, outcome = None, None, None
        with self._checking("site"):
            if mapping.site:
                site = self._input(mapping.site, protocol.check_site, protocol.known_sites)
            elif protocol.known_sites:
                raise InvalidInput(f"the protocol lists sites, so give a field or {GROUP!r}")
        with self._checking("distinct"):
            distinct = mapping.distinct and self._place(self._answering(mapping.distinct))
        names = [criterion.name for criterion in protocol.eligibility]
        eligibility, kit = {}, None
        for name, source in self._paired("eligibility", names, mapping.eligibility):
            with self._checking(f"eligibility.{name}"):
                eligibility[name] = self._input(self._answering(source), read_criterion)
        with self._checking("kit"):
            kit = self._kit(mapping.kit)
        pairs = enumerate(zip(mapping.later_stages, protocol.later_stages, strict=True))
        later = [self._stage(own, stage, f"later_stages.{index}.") for index, (own, stage) in pairs]
        stages = list(filter(None, [first, *later]))
        with self._checking("outcome"):
            outcome = mapping.outcome and self._outcome(mapping.outcome, protocol.outcome, stages)
        secondary = {}
        for given, own in mapping.secondary_outcomes.items():
            with self._checking(f"secondary_outcomes.{given}"):
                name = choose("it", given, [one.name for one in protocol.secondary_outcomes])
                secondary[name] = self._outcome(own, protocol.outcomes[name], stages)
        if self.failures:
            return None
        layout = Layout(
            **dict(stages[0]),
            project_id=project.id,
            project_title=project.title,
            record_field=project.dictionary.record_field,
            missing_codes=project.missing_codes,
            site=site,
            distinct=distinct,
            eligibility=eligibility,
            kit=kit,
            later_stages=stages[1:],
            outcome=outcome,
            secondary_outcomes=secondary,
            knows_repeats=project.knows_repeats,
            protocol=fingerprint(protocol),
        )
        self._check_apart(layout)
        return None if self.failures else layout

    def _stage(self, mapping: StageMapping, stage: Stage, prefix: str) -> StageLayout | None:
        events = None
        with self._checking(f"{prefix}form"):
            choose("it", mapping.form, self._project.dictionary.forms)
            events = self._events = self._locate(mapping.form, mapping.events, at_stage=False)
        if events is None:
            return None
        covariates, only_if = {}, []
        declared = {covariate.name: covariate for covariate in stage.covariates}
        for name, source in self._paired(f"{prefix}covariates", list(declared), mapping.covariates):
            with self._checking(f"{prefix}covariates.{name}"):
                covariates[name] = self._input(source, declared[name].check, declared[name].levels)
        for column, code in mapping.only_if.items():
            with self._checking(f"{prefix}only_if.{column}"):
                place = self._place(Source(field=column))
                only_if.append((place, choose("it", code, self._codes(place) or [code])))
        with self._checking(f"{prefix}arm"):
            arm, status = self._target(mapping.arm, stage.arms), mapping.form + STATUS_SUFFIX
            other = mapping.not_randomized if isinstance(mapping, LaterStageMapping) else None
            if other and (other in arm.codes or other not in (self._codes(arm) or [other])):
                raise InvalidInput(
                    f"`not_randomized` must be a value of {arm.column!r} that stands for no arm"
                )
            return StageLayout(
                ready=Place(column=status, field=status, form=mapping.form, events=events),
                only_if=only_if,
                covariates=covariates,
                arm=arm,
                not_randomized=other,
            )
        return None

    def _paired(
        self, part: str, declared: Sequence[str], mapped: Mapping[str, Source]
    ) -> Iterator[tuple[str, Source]]:
        for name in dict.fromkeys([*declared, *mapped]):
            if name in declared and name in mapped:
                yield name, mapped[name]
            elif name in declared:
                cause = "is in the protocol, and has no field in the mapping"
                self.failures.append(f"{part}.{name}: {cause}")
            else:
                cause = f"is not in the protocol; allowed: {listed(declared)}"
                self.failures.append(f"{part}.{name}: {cause}")

    def _answering(self, source: Source) -> Source:
        """A choice that is labelled yes or no means that, whatever its code: 1 may be No."""
        field = self._project.dictionary.fields.get(source.field)
        labels = field.labels.items() if field else ()
        codes = {code: label for code, label in labels if read_answer(label) is not None}
        return source.model_copy(update={"codes": codes | source.codes})

    def _kit(self, source: Source | None) -> Place | None:
        if bool(source) != self._protocol.kits:
            raise InvalidInput("is needed if the protocol has kits, and only then")
        place = self._writable(source) if source else None
        if place and not self._field(place).is_free_text:
            raise InvalidInput(f"{place.column!r} must be a text field with no validation")
        return place

    def _outcome(
        self, source: OutcomeSource, outcome: Outcome, stages: Sequence[StageLayout]
    ) -> OutcomePlace:
        kind, named = outcome.kind, set(source.extents)
        allowed = {"days", "date", "event_date"} if kind.times else {e.name for e in kind.entries}
        for name in sorted(named - allowed):
            raise InvalidInput(f"`{name}` does not apply to an outcome of type {outcome.type!r}")
        if kind.times and len(named & {"days", "date"}) != 1:
            raise InvalidInput("a time to event needs either `days` or `date` beside its `field`")
        levels = () if kind.by_mean else tuple(kind.answers)
        check = partial(kind.read, allowed=(outcome.min, outcome.max))
        place = self._input(source, check, levels, at_stage=False)
        kind.check_column(place.codes.get(code, code) for code in self._codes(place))
        if any(place.overlaps(p) for stage in stages for p in stage.covariates.values()):
            raise InvalidInput("is a covariate too; give it `events` of its own")
        extents = {}
        for name, own in source.extents.items():
            is_beside = (
                not own.events and self._project.dictionary.find(own.field).form == place.form
            )
            beside = source.model_dump(include={"events", "instance"}) if is_beside else {}
            extents[name] = self._place(own.model_copy(update=beside), at_stage=False)
            if "date" in name and not self._field(extents[name]).validation.startswith("date"):
                raise InvalidInput(f"`{name}`: {own.field!r} must be validated as a date")
        return OutcomePlace(**dict(place), extents=extents)

    def _check_apart(self, layout: Layout) -> None:
        taken = {layout.record_field, *(place.field for place in layout.inputs)}
        for name in (stage.arm.field for stage in layout.stages if stage.arm.field in taken):
            self.failures.append(f"arm: {name!r} holds other data; give it a field of its own")
        if layout.kit and layout.kit.field in {*taken, layout.arm.field}:
            self.failures.append(f"kit: {layout.kit.field!r} holds other data")
        for one, other in combinations(layout.stages, 2):
            for part, place, its in (("form", one.ready, other.ready), ("arm", one.arm, other.arm)):
                if place.overlaps(its):
                    self.failures.append(
                        f"later_stages: two stages share their `{part}`. Give each its own, or "
                        "`events` of its own"
                    )

    @contextmanager
    def _checking(self, part: str) -> Iterator[None]:
        try:
            yield
        except InvalidInput as error:
            self.failures.append(f"{part}: {str(error).removeprefix('it: ')}")

    def _locate(self, form: str, named: Sequence[str], at_stage: bool = True) -> dict[str, str]:
        """The form's event in each study arm that enrols."""
        if self._project.events is None:
            if named:
                raise InvalidInput("names events, but the project is not longitudinal")
            return {"": ""}
        offered = self._project.events.get(form, [])
        candidates = [choose("events", event, offered) for event in named] or offered
        located = {}
        for arm in self._events or dict.fromkeys(map(study_arm, candidates)):
            events = [event for event in candidates if study_arm(event) == arm]
            if at_stage and not named and self._events.get(arm) in events:
                events = [self._events[arm]]
            if len(events) != 1:
                raise InvalidInput(
                    f"`events` must name one event in the project's arm {arm}; "
                    f"the form {form!r} is at {listed(offered)}"
                )
            located[arm] = events[0]
        if not located:
            raise InvalidInput(f"the form {form!r} is at no event")
        return located

    def _place(self, source: Source, at_stage: bool = True) -> Place:
        if source.field == GROUP:
            return Place(
                column=GROUP, field=GROUP, form="", events=self._events, codes=source.codes
            )
        field = self._project.dictionary.find(source.field)
        return Place(
            column=source.field,
            field=field.name,
            form=field.form,
            events=self._locate(field.form, source.events, at_stage),
            instance=source.instance,
            codes=source.codes,
            decimal_comma=has_decimal_comma(field.validation),
            calculated=field.calculated,
        )

    def _field(self, place: Place) -> Field:
        return self._project.dictionary.fields[place.field]

    def _codes(self, place: Place) -> list[str]:
        if place.field == GROUP:
            return []
        return ["0", "1"] if place.is_checkbox else list(self._field(place).choices)

    def _repeats(self, place: Place) -> bool:
        return any(self._project.repeats(event, place.form) for event in place.events.values())

    def _input(
        self,
        source: Source,
        check: Callable[[str], object],
        levels: Sequence[str] = (),
        at_stage: bool = True,
    ) -> Place:
        place = self._place(source, at_stage)
        for value in source.codes.values():
            try:
                check(value)
            except InvalidInput as error:
                raise InvalidInput(f"codes: got {str(error).partition('got ')[2]}") from None
        offered = [code for code in self._codes(place) if code not in self._project.missing_codes]
        unfit = [code for code in offered if not _fits(place, code, check)]
        by_label = self._by_label(place, unfit, levels)
        place = place.model_copy(update={"codes": place.codes | by_label})
        unfit = [code for code in unfit if code not in by_label]
        if offered and unfit == offered:
            raise InvalidInput(
                f"no choice of {place.column!r} is a value of the protocol; "
                f"say in `codes` what {listed(offered)} stand for"
            )
        if unfit:
            self.warnings.append(
                f"A record whose {place.column!r} is {listed(unfit)} cannot be used: the protocol "
                "has no such value, and `codes` gives none."
            )
        if self._repeats(place):
            self.warnings.append(f"{place.column!r} repeats. Instance {place.instance} is read.")
        return place

    def _by_label(self, place: Place, codes: Sequence[str], names: Sequence[str]) -> dict[str, str]:
        """Those of the codes that REDCap labels with one of the names, so that a level or an arm
        that both sides gain needs no new mapping."""
        if not codes or place.is_checkbox:
            return {}
        known, labels = {folded(name): name for name in names}, self._field(place).labels
        return {
            code: known[folded(labels[code])] for code in codes if folded(labels[code]) in known
        }

    def _writable(self, source: Source) -> Place:
        place = self._place(source)
        if place.field == GROUP or self._repeats(place):
            raise InvalidInput(f"{place.column!r} must be a field on a form that does not repeat")
        if place.calculated:
            raise InvalidInput(f"{place.field!r} is calculated, so REDCap would overwrite it")
        return place

    def _target(self, source: Source, arms: Sequence[str]) -> Place:
        field = self._field(place := self._writable(source))
        is_free_text = field.is_free_text
        if self._protocol.disclosure == "blinded":
            if not is_free_text or source.codes:
                raise InvalidInput(
                    f"a blinded trial writes a code, so {field.name!r} must be a text field with "
                    "no validation, and takes no `codes`"
                )
            return place
        if not is_free_text and field.kind not in ("radio", "dropdown"):
            raise InvalidInput(
                f"{field.name!r} must be a radio, a drop-down, or a text field with no validation"
            )
        codes = {code: choose("codes", arm, arms) for code, arm in source.codes.items()}
        spare = [code for code in field.choices if code not in codes and code not in arms]
        codes |= self._by_label(place, spare, [arm for arm in arms if arm not in codes.values()])
        uncoded = [arm for arm in arms if arm not in codes.values()]
        is_written_out = is_free_text and not source.codes
        codes |= {arm: arm for arm in uncoded if is_written_out or arm in field.choices}
        if lacking := [arm for arm in arms if arm not in codes.values()]:
            remedy = "" if is_free_text else "Add a choice with the arm's name as its label, or "
            raise InvalidInput(
                f"{field.name!r} has no code for {listed(lacking)}. "
                f"{remedy}{'give' if remedy else 'Give'} each arm one in `codes`"
            )
        if len(codes) > len(arms):
            raise InvalidInput(f"`codes` must give one code for each of {listed(arms)}")
        for code, arm in codes.items():
            if field.choices and code not in field.choices:
                raise InvalidInput(
                    f"{shown(code)} is no code of {field.name!r}; say in `codes` which of "
                    f"{listed(field.choices)} stands for each arm"
                )
            if code in self._project.missing_codes:
                raise InvalidInput(f"{shown(code)} is one of the project's missing-data codes")
            label = field.choices.get(code, arm)
            if label.casefold() in {other.casefold() for other in arms if other != arm}:
                raise InvalidInput(
                    f"`codes` gives {shown(code)} for {arm!r}, but REDCap labels it {shown(label)}"
                )
        return place.model_copy(update={"codes": codes})


def _fits(place: Place, code: str, check: Callable[[str], object]) -> bool:
    try:
        check(place.codes.get(code, code))
    except InvalidInput:
        return False
    return True
