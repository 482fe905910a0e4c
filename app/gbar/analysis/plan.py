"""A protocol or an analysis plan, given as data."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

from gbar.errors import about
from gbar.protocol import AnalysisPlan, Covariate, Protocol, parse
from gbar.protocol.files import read_json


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
        return cls(protocol.analysis, protocol)

    @property
    def declared(self) -> tuple[Covariate, ...]:
        return self.protocol.all_covariates if self.protocol else ()

    @property
    def covariates(self) -> tuple[str, ...]:
        if self.protocol:
            return tuple(covariate.name for covariate in self.declared)
        return self.analysis.adjust_for or ()

    @property
    def later_arms(self) -> list[tuple[str, ...]]:
        return [stage.arms for stage in self.protocol.later_stages] if self.protocol else []

    @property
    def rule_columns(self) -> list[str]:
        """Those that a subgroup or a policy reads."""
        cases = [case for policy in self.analysis.policies for case in policy.cases]
        rules = [group.where for group in self.analysis.subgroups] + [case.where for case in cases]
        return sorted({condition.covariate for where in rules for condition in where})
