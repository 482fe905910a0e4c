"""Protocols and patients for the tests of the design."""

import numpy as np

from gbar.design.cohort import Cohort
from gbar.protocol import Protocol

COVARIATES = [
    {"name": "w", "type": "number"},
    {"name": "level", "type": "category", "levels": ["a", "b", "c"]},
]


def protocol_with(arms=2, fields=None, **design):
    return Protocol.model_validate(
        {
            "id": "t",
            "arms": [f"arm{arm}" for arm in range(arms)],
            "covariates": COVARIATES,
            "outcome": {"type": "continuous"},
            "design": design,
            **(fields or {}),
        }
    )


def patients(protocol, n, seed=0, sites=3):
    """A cohort with covariates, sites and outcomes, and no arms."""
    rng, cohort = np.random.default_rng(seed), Cohort(protocol)
    rows = cohort.enroll(n)
    cohort.observe(rows, 0, np.column_stack([rng.normal(size=n), rng.integers(3, size=n)]))
    cohort.sites[:] = [cohort.site_code(f"site {site}") for site in rng.integers(sites, size=n)]
    cohort.record(rows, rng.normal(size=n))
    return cohort
