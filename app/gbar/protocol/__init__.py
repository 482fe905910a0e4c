"""What a trial is: its arms, covariates, outcome, design and analysis plan."""

from gbar.protocol.design import Design, DesignKind
from gbar.protocol.plan import AnalysisPlan, Condition, Looks, Policy, Subgroup
from gbar.protocol.trial import Protocol, Stage
from gbar.protocol.values import Label, Reason, Value, describe_errors, parse
from gbar.protocol.variables import Covariate, Covariates, Outcome, SecondaryOutcome

__all__ = [
    "AnalysisPlan",
    "Condition",
    "Covariate",
    "Covariates",
    "Design",
    "DesignKind",
    "Label",
    "Looks",
    "Outcome",
    "Policy",
    "Protocol",
    "Reason",
    "SecondaryOutcome",
    "Stage",
    "Subgroup",
    "Value",
    "describe_errors",
    "parse",
]
