from functools import partial

import pytest

from gbar.trials.access.authentication import authenticate
from tests.support.browser import browser as browser
from tests.web.building import fill
from tests.web.visitor import Visitor

ARMS = ["saline", "licorice"]


@pytest.fixture
def visitor(http):
    """Makes a visitor, signed in if it is given a key."""
    return partial(Visitor, http.app)


@pytest.fixture
def running(new_trial, service):
    """Makes a trial with sites, planned looks and this many units, of which three are pending."""

    def make(units, **fields):
        usual = {
            "arms": ARMS,
            "sites": ["Leeds", "Oslo"],
            "planned_size": 200,
            "design": {"burn_in": 20, "refit_every": 10},
            "analysis": {"looks": {"fractions": [0.25, 0.5, 1]}},
        }
        trial = new_trial(**usual | fields)
        trial.grow = partial(fill, service, authenticate(service, trial.key("enroller")))
        trial.grow(units, pending=3)
        return trial

    return make
