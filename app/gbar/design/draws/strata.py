"""The levels by which blocks and minimization group the units."""

import numpy as np

from gbar.design.draws.rule import Units
from gbar.protocol.balance import Balancing


def levels_of(balancing: Balancing, units: Units) -> list[tuple[int, ...]]:
    """Each unit's level of each balanced factor, the site last. An absent value is a level too."""
    factors = []
    for column, covariate in balancing.columns.items():
        values, cuts = units.covariates[:, column], balancing.settings.cuts.get(covariate.name)
        codes = values if cuts is None else np.searchsorted(cuts, values, side="right")
        factors.append(np.where(np.isnan(values), -1, codes).astype(int).tolist())
    if balancing.by_site:
        factors.append(units.sites.tolist())
    return list(zip(*factors, strict=True)) or [()] * len(units.sites)
