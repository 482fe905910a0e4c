"""The estimators for outcomes that are not analysed by their mean, one module for each kind."""

from gbar.inference.initial import InitialFit, Modelling, fit_initial
from gbar.inference.kinds.count import Rates
from gbar.inference.kinds.method import Method
from gbar.inference.kinds.ordinal import Distributions
from gbar.inference.kinds.time_to_event.survival import Survival
from gbar.inference.sample import Sample

METHODS: dict[str, Method] = {
    "time_to_event": Survival(),
    "ordinal": Distributions(),
    "count": Rates(),
}


def fit_start(sample: Sample, modelling: Modelling) -> InitialFit:
    """`fit_initial`, for an outcome of any kind."""
    if sample.kind.by_mean:
        return fit_initial(sample, modelling)
    sample.require_outcomes()
    return METHODS[sample.kind.name].fit(sample, modelling)
