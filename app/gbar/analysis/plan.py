"""A protocol or an analysis plan, given as data, applied to a file's columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from gbar.analysis import columns
from gbar.analysis.dataset import Dataset
from gbar.analysis.levels import Levels, some
from gbar.arrays import Floats
from gbar.errors import InvalidInput, about, shown
from gbar.inference.estimands import Estimand, Question
from gbar.protocol import AnalysisPlan, Condition, Covariate, Policy, Protocol, parse
from gbar.protocol.files import read_json
from gbar.protocol.kinds import Kind
from gbar.protocol.values import choose, folded
from gbar.spelling import level_key


@dataclass(frozen=True)
class Plan:
    analysis: AnalysisPlan
    protocol: Protocol | None = None

    @classmethod
    def of(cls, source: Any) -> Self:
        """From a JSON file or a mapping, with a whole protocol or only its `analysis`."""
        is_path = isinstance(source, str | PathLike)
        document = read_json(Path(source)) if is_path else source
        with about(source if is_path else "protocol"):
            return cls._parse(document)

    @classmethod
    def _parse(cls, document: Any) -> Self:
        fields = set(document) if isinstance(document, Mapping) else set()
        if fields == {"analysis"}:
            return cls(parse(AnalysisPlan, document["analysis"]))
        if not (isinstance(document, Protocol) or fields & set(Protocol.model_fields)):
            return cls(parse(AnalysisPlan, {} if document is None else document))
        protocol = parse(Protocol, document)
        if protocol.later_stages:
            raise InvalidInput("has later_stages, and a file is analysed as one stage")
        return cls(protocol.analysis, protocol)

    @property
    def declared(self) -> tuple[Covariate, ...]:
        return self.protocol.covariates if self.protocol else ()

    @property
    def covariates(self) -> tuple[str, ...]:
        return (
            tuple(covariate.name for covariate in self.declared) or self.analysis.adjust_for or ()
        )

    @property
    def rule_columns(self) -> list[str]:
        """Those that a subgroup or a policy reads."""
        cases = [case for policy in self.analysis.policies for case in policy.cases]
        rules = [group.where for group in self.analysis.subgroups] + [case.where for case in cases]
        return sorted({condition.covariate for where in rules for condition in where})

    def estimand(self, question: Question, data: Dataset, kind: Kind) -> Estimand:
        """Only the rules that `question` names need their columns in the file."""
        rules = _Rules(self, data)
        subgroups = []
        if question.subgroup is not None:
            by_name = {group.name: group.where for group in self.analysis.subgroups}
            name = choose("subgroup", question.subgroup, list(by_name))
            subgroups.append({"name": name, "where": list(map(rules.condition, by_name[name]))})
        policies = {
            folded(name): {"name": name, "cases": rules.cases(field, name)}
            for field, name in (("regime", question.regime), ("versus", question.versus))
            if name is not None
        }
        document = {
            "id": "file",
            "covariates": rules.covariates,
            "outcome": {"type": kind.name},
            "analysis": {"subgroups": subgroups, "policies": list(policies.values())},
        }
        values = np.array(rules.values).reshape(-1, len(data.arms)).T
        return Estimand.of(parse(Protocol, document), question, values)


class _Rules:
    """Restates rules on columns of their own, in which the file's spellings are resolved."""

    def __init__(self, plan: Plan, data: Dataset) -> None:
        self._plan, self._data = plan, data
        self._columns: dict[tuple[str, tuple[str, ...]], str] = {}
        self.covariates: list[dict[str, str]] = []
        self.values: list[Floats] = []

    def condition(self, condition: Condition) -> dict[str, Any]:
        key = (condition.covariate, condition.levels)
        if key not in self._columns:
            self._columns[key] = f"column {len(self._columns)}"
            self.covariates.append({"name": self._columns[key], "type": "number"})
            self.values.append(self._read(*key))
        limits = {"at_least": 1} if condition.levels else condition.model_dump()
        return limits | {"covariate": self._columns[key]}

    def cases(self, field: str, name: str) -> list[dict[str, Any]]:
        policies = self._plan.analysis.policies
        policy = next((policy for policy in policies if folded(policy.name) == folded(name)), None)
        if policy is None:
            return [{"probability": self._arm(field, name, policies)}]
        return [
            {
                "stage": case.stage,
                "where": list(map(self.condition, case.where)),
                "probability": self._arm(f"{field} {shown(name)}, arm", case.arm, ())
                if case.probability is None
                else case.probability,
            }
            for case in policy.cases
        ]

    def _read(self, name: str, wanted: tuple[str, ...]) -> Floats:
        """A number, or whether the unit has one of the `wanted` levels."""
        table = self._data.table
        if not wanted:
            return table.numbers(name)
        declared = next((c for c in self._plan.declared if c.name == name), None)
        if declared:
            columns.declared_covariate(table, declared)  # refuses a level that the protocol lacks
        levels = columns.levels_of(table, name, wanted)
        if not declared:
            for level in wanted:  # or a slip in the plan would quietly match nobody
                levels.require("protocol: levels", level, name)
        return 1.0 - np.isnan(columns.recoded(levels, wanted))

    def _arm(self, field: str, label: str | None, others: tuple[Policy, ...]) -> int:
        protocol, in_file = self._plan.protocol, self._data.arm_labels
        for labels in (protocol.arms if protocol else in_file, in_file):
            arms = Levels.of(labels)
            if (position := arms.find(label)) is not None:
                return arms.first_row(position)
        coded = columns.levels_of(self._data.table, self._data.arm_name, in_file)
        if (position := coded.aliases.get(level_key(label))) is not None:
            return int(self._data.arms[coded.first_row(position)])
        allowed = [*(policy.name for policy in others), *in_file]
        raise InvalidInput(f"{field}: got {shown(label)}; allowed: {some(allowed, 52)}")
