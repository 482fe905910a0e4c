"""A question in a file's own words, as the questions and estimands that the estimators take."""

from dataclasses import asdict
from typing import Any

import numpy as np

from gbar.analysis import columns
from gbar.analysis.arms import position
from gbar.analysis.dataset import Dataset
from gbar.analysis.levels import Levels, some
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.arrays import Floats
from gbar.errors import InvalidInput, about, shown
from gbar.inference.estimands import Estimand, Question
from gbar.protocol import Condition, Policy, Protocol, parse
from gbar.protocol.kinds import Kind
from gbar.protocol.plan import Contrast
from gbar.protocol.values import choose, folded


def questions(
    question: Question, data: Dataset, kind: Kind, options: Options, plan: Plan, every_arm: bool
) -> list[tuple[Question, Estimand]]:
    """The one that is asked or, with `all_arms`, the family."""
    rules = _Rules(plan, data, every_arm)
    if every_arm:
        question = question.model_copy(update=_compared(question, options, rules))
    if plan.protocol and plan.later_arms:
        protocol, values = plan.protocol, data.covariates
    else:
        protocol = rules.protocol(question, kind, _contrasts(options, plan))
        values = np.array(rules.values).reshape(-1, len(data.arms)).T
    asked = question.family(protocol) if options.all_arms else [question.named(protocol)]
    return [(one, Estimand.of(protocol, one, values)) for one in asked]


def _compared(question: Question, options: Options, rules: "_Rules") -> dict[str, str]:
    """The fields of a `Question` that say which arms."""
    if options.all_arms and question.versus is not None:
        raise InvalidInput("versus: does not go with `all_arms`. Name that arm as the `control`.")
    if isinstance(contrast := options.contrast, dict):
        return {"contrast": _spelt(contrast)}
    if contrast is not None:
        return {"contrast": contrast}
    if options.all_arms or question.estimand.startswith("regime"):
        return {}
    if options.treatment is None and len(rules.arms) > 2:
        raise InvalidInput(
            f"treatment: is required among {len(rules.arms)} arms ({some(rules.arms, 12)}), "
            "unless you choose `all_arms` or a `contrast`."
        )
    arm = rules.arms[1] if options.treatment is None else rules.arm("treatment", options.treatment)
    other = options.control if question.versus is None else question.versus
    versus = rules.arms[0] if other is None else rules.arm("versus", other)
    if arm == versus:
        raise InvalidInput(f"treatment: got {shown(arm)}, which is also the arm to compare it with")
    return {} if (versus, arm) == rules.arms else {"arm": arm, "versus": versus}


def _contrasts(options: Options, plan: Plan) -> tuple[Contrast, ...]:
    if isinstance(weights := options.contrast, dict):
        with about("contrast"):
            return (parse(Contrast, {"name": _spelt(weights), "weights": weights}),)
    return plan.analysis.contrasts if options.all_arms or options.contrast else ()


def _spelt(weights: dict[str, float]) -> str:
    return ", ".join(f"{arm}={weight:g}" for arm, weight in weights.items())[:100]


class _Rules:
    """Restates rules on columns of their own, in which the file's spellings are resolved."""

    def __init__(self, plan: Plan, data: Dataset, every_arm: bool) -> None:
        self._plan, self._data = plan, data
        self.arms = data.arm_labels if every_arm else ("control", "treatment")
        self._columns: dict[tuple[str, tuple[str, ...]], str] = {}
        self.covariates: list[dict[str, str]] = []
        self.values: list[Floats] = []

    def protocol(self, question: Question, kind: Kind, contrasts: tuple[Contrast, ...]) -> Protocol:
        """Only the rules that `question` names need their columns in the file."""
        subgroups = []
        if question.subgroup is not None:
            by_name = {group.name: group.where for group in self._plan.analysis.subgroups}
            name = choose("subgroup", question.subgroup, list(by_name))
            subgroups.append({"name": name, "where": list(map(self.condition, by_name[name]))})
        policies = {
            folded(name): {"name": name, "cases": self.cases(field, name)}
            for field, name in (("regime", question.regime), ("versus", question.versus))
            if name is not None and question.estimand.startswith("regime")
        }
        analysis = {
            "subgroups": subgroups,
            "policies": list(policies.values()),
            "contrasts": list(map(self.contrast, contrasts)),
        }
        fields = {"arms": self.arms, "covariates": self.covariates, "analysis": analysis}
        return parse(
            Protocol, {"id": "file", "outcome": {"type": kind.name, **asdict(kind)}, **fields}
        )

    def contrast(self, contrast: Contrast) -> dict[str, Any]:
        field = f"contrast {shown(contrast.name)}"
        weights = {self.arm(field, arm): weight for arm, weight in contrast.weights.items()}
        if len(weights) < len(contrast.weights):
            raise InvalidInput(f"{field}: names one arm twice")
        return {"name": contrast.name, "weights": weights}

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
            return [{"arm": self.arm(field, name, policies)}]
        return [
            {
                "stage": case.stage,
                "where": list(map(self.condition, case.where)),
                "arm": case.arm and self.arm(f"{field} {shown(name)}, arm", case.arm),
                "probability": case.probability,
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

    def arm(self, field: str, label: object, others: tuple[Policy, ...] = ()) -> str:
        protocol, data = self._plan.protocol, self._data
        if protocol and len(protocol.arms) == 2 == len(self.arms):  # the file's may be named apart
            planned = Levels.of(protocol.arms)
            if (found := planned.find(label)) is not None:
                return self.arms[planned.first_row(found)]
        if (found := position(data.table, data.arm_name, data.arm_labels, label)) is not None:
            return self.arms[found]
        allowed = [*(policy.name for policy in others), *data.arm_labels]
        raise InvalidInput(f"{field}: got {shown(label)}; allowed: {some(allowed, 62)}")
