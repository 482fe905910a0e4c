import uuid

import pytest

from gbar.server.scratch import scratch_service
from tests.support.trials import COVARIATES


@pytest.fixture(scope="module")
def live(new_database):
    """The service on a real socket."""
    with scratch_service(new_database("sqlite")) as scratch:
        yield scratch


@pytest.fixture
def protocol():
    return {
        "id": f"trial-{uuid.uuid4().hex[:12]}",
        "covariates": COVARIATES,
        "outcome": {"type": "continuous"},
        "sites": ["leeds"],
        "planned_size": 60,
        "analysis": {"looks": {"fractions": [0.5, 1]}},
        "test": True,
        "seed": 1,
    }
