"""What the options, the protocol and an export's own columns together say to analyse."""

from functools import cached_property
from typing import Any

from gbar.analysis import exports
from gbar.analysis.arms import Arms, found_arms, listed_arms, position
from gbar.analysis.dataset import Dataset, take_dataset
from gbar.analysis.levels import some
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.analysis.results import Results
from gbar.errors import InvalidInput, shown
from gbar.protocol.balance import SITE
from gbar.protocol.design import MAX_ARMS
from gbar.spelling import level_key
from gbar.tabular import Table
from gbar.tabular.by_arm import arms_under
from gbar.tabular.cells import name_key


class Scope:
    def __init__(self, table: Table, options: Options, plan: Plan) -> None:
        self._table, self._options, self._plan = table, options, plan
        self._stated = self._stated_arms()
        design = options.average_design or options.own_probability
        by_arm = design is not None and len(arms_under(design, table.columns)) > 2
        # Otherwise the two compared arms are the whole trial, and any other is left out.
        self.every_arm = bool(
            options.all_arms
            or options.ratio
            or options.contrast
            or plan.later_arms
            or (options.probability is None and (by_arm or len(self._stated) > 2))
        )
        is_whole = self.every_arm or len(self._stated) <= 2
        self.exported = is_whole and exports.is_export(table, options)
        if self.exported and exports.has_stages(table) and not plan.later_arms:
            raise InvalidInput(
                "protocol: is required, since the file is the export of a trial with several "
                "stages. Give the trial's whole protocol, which says what was known at each."
            )

    @cached_property
    def stated_outcome(self) -> dict[str, Any]:
        """As the protocol has it, or else as far as an export says."""
        table, protocol = self._table, self._plan.protocol
        if protocol is None:
            kind = self.exported and exports.constant(table, exports.TYPE)
            return {"type": kind} if kind else {}
        name = exports.constant(table, exports.NAME) if self.exported else None
        if name is None and name_key(self._options.outcome) != "outcome":
            names = (one.name for one in protocol.secondary_outcomes)
            name = next((n for n in names if name_key(n) == name_key(self._options.outcome)), None)
        outcome = protocol.outcomes[protocol.outcome_name(name)]
        return outcome.model_dump(exclude_none=True, exclude={"name"})

    def _results(self) -> Results | None:
        table, options = self._table, self._options
        given = options.model_dump(include={"outcome_type", "event", "horizon", "levels"})
        for name, column in exports.BESIDE.items():
            is_ours = name_key(options.outcome) == "outcome" and table.has(column)
            given[name] = getattr(options, name) or (column if is_ours else None)
        return Results.of(table, options.outcome, self.stated_outcome, **given)

    def dataset(self) -> Dataset:
        table, options, plan = self._table, self._options, self._plan
        covariates = self._covariates()
        table.require(options.arm, options.outcome, *covariates)
        sequence = exports.SEQUENCE if self.exported and table.has(exports.SEQUENCE) else None
        return take_dataset(
            table,
            options.arm,
            None if self.every_arm else self._treatment(),
            options.outcome,
            covariates,
            control=options.control,
            arms=self._every_arm() if self.every_arm and len(table) else None,
            later=plan.later_arms,
            event=options.event,
            results=self._results(),
            categorical=options.categorical,
            declared=plan.declared,
            exported=self.exported,
            id=options.id,
            order=options.order or sequence,
            site=self._site(covariates),
            further=options.design_columns(table.columns) + plan.rule_columns,
        )

    def _stated_arms(self) -> list[str]:
        """The control first."""
        if self._plan.protocol:
            return list(self._plan.protocol.arms)
        if name_key(self._options.arm) != "arm":
            return []
        stem = "probability" if exports.is_of_units(self._table) else "initial"
        if self._table.has(exports.TYPE):
            stem = "average_design"
        return exports.exported_arms(self._table, stem)

    def _covariates(self) -> list[str]:
        if (named := self._options.covariates) is not None:
            if self._plan.later_arms:
                raise InvalidInput(
                    "covariates: with several stages they are the protocol's. To adjust for "
                    "fewer, set its analysis.adjust_for."
                )
            return list(named)
        if self.exported and self._stated and not self._plan.protocol:
            return exports.exported_covariates(self._table)
        return list(self._plan.covariates)

    def _site(self, covariates: list[str]) -> str | None:
        """The column that the outcome model takes as the site."""
        table, options = self._table, self._options
        is_ours = (self.exported or exports.is_of_units(table)) and table.has(SITE)
        site = (None if options.pools_sites else options.site) or (SITE if is_ours else None)
        return None if site is None or name_key(site) in map(name_key, covariates) else site

    def _every_arm(self) -> Arms:
        table, options = self._table, self._options
        named = [options.control, options.treatment]
        labels = self._stated or found_arms(table, options.arm, list(options.ratio or ()), named)
        first = 0
        if options.control is not None:
            first = self._position("control", labels, options.control)
        elif not (self._stated or options.contrast):
            if options.treatment is None or len(labels) > 2:
                raise InvalidInput(f"control: is required; allowed: {some(labels, MAX_ARMS)}")
            first = 1 - self._position("treatment", labels, options.treatment)
        if first and self._plan.protocol and len(labels) == 2:
            raise InvalidInput(
                f"control: got {shown(options.control)}, but the protocol's is {shown(labels[0])}"
            )
        if options.all_arms or not self._stated:
            labels = [labels[first], *labels[:first], *labels[first + 1 :]]
        return listed_arms(table, options.arm, labels)

    def _position(self, field: str, labels: list[str], label: object) -> int:
        if (found := position(self._table, self._options.arm, labels, label)) is None:
            raise InvalidInput(f"{field}: got {shown(label)}; allowed: {some(labels, MAX_ARMS)}")
        return found

    def _treatment(self) -> object:
        given = self._options.treatment
        if self._plan.protocol is None:
            if given is None:
                raise InvalidInput(
                    "treatment: is required; give the arm's level for the treatment, or choose "
                    "`all_arms`"
                )
            return given
        control, treatment = self._plan.protocol.arms[:2]
        if given is not None and level_key(given) == level_key(control):
            raise InvalidInput(
                f"treatment: got {shown(control)}, which is the protocol's control arm"
            )
        return treatment if given is None else given
