"""The re-randomization test of a stored trial."""

import numpy as np
import pytest

from gbar.errors import Forbidden, InvalidInput, NotEstimable, TooLarge, TooManyRequests
from gbar.trials.access.authentication import authenticate
from gbar.trials.results import rerandomization
from gbar.trials.results.estimation import take_cut
from gbar.trials.results.rerandomization import RerandomizationQuery, course_of, rerandomize
from tests.design.support import rerun
from tests.support.trials import Trial, ok
from tests.trials.support import run, trail


def caller_of(service, trial, role="statistician"):
    return authenticate(service, trial.key(role))


def ask(service, trial, role="statistician", **query):
    return rerandomize(service, caller_of(service, trial, role), RerandomizationQuery(**query))


def assert_its_own_draws_give_the_trial_again(service, trial):
    cut = take_cut(service, caller_of(service, trial))
    with service.database.reading() as connection:
        again = rerun(course_of(connection, cut), cut.cohort.draws)
    assert again.ledger.versions == cut.ledger.versions
    np.testing.assert_array_equal(again.cohort.arms, cut.cohort.arms)
    np.testing.assert_allclose(again.cohort.probabilities, cut.cohort.probabilities, atol=1e-9)


def test_a_rerun_follows_corrections_and_later_stages(service, eventful, staged):
    assert_its_own_draws_give_the_trial_again(service, eventful)
    assert_its_own_draws_give_the_trial_again(service, staged)
    assert 0 < ask(service, staged, replications=19).p_value <= 1


def test_a_rerun_follows_the_lean_late_outcomes_and_exclusions(http, service):
    design = {"burn_in": 20, "refit_every": 3, "balance": {"method": "lean"}}
    trial = Trial(http, design=design, analysis={"exclude_randomized_in_error": True})
    trial.run(3, outcomes=False, site="york")
    run(trial, 24, start=3, ratio=3)
    ok(trial.outcome("u1", 90))
    ok(trial.post("/randomized-in-error", unit_id="u7", reason="ineligible"))
    trial.run(7, start=27, site="York")
    assert_its_own_draws_give_the_trial_again(service, trial)


@pytest.fixture(scope="module")
def by_site(http):
    trial = Trial(http, design={"kind": "fixed", "site_probabilities": {"York": 0.3, "Hull": 0.7}})
    trial.run(12, site="york")
    trial.run(12, start=12, site="Hull")
    return trial


def test_a_rerun_follows_each_sites_probability(service, by_site):
    assert_its_own_draws_give_the_trial_again(service, by_site)


def test_the_same_data_give_the_same_answer_and_each_read_is_audited(service, by_site):
    first, second = (ask(service, by_site, replications=39) for _ in range(2))
    assert first == second == ask(service, by_site, replications=39, arm="treatment")
    assert first.replications == 39
    assert trail(by_site)[-1]["detail"] == {"read": "rerandomization", "replications": 39}


def test_a_clear_effect_gets_the_least_p_value(http, service):
    trial = Trial(http, design={"kind": "fixed", "balance": {"method": "blocks"}})
    for index, reply in enumerate(trial.run(24, outcomes=False)):
        ok(trial.outcome(reply["unit_id"], 50 * (reply["arm"] == "treatment") + index % 5))
    assert ask(service, trial, replications=49).p_value == 1 / 50


def test_refusals_name_their_cause(http, service, eventful, monkeypatch):
    with pytest.raises(Forbidden):
        ask(service, eventful, "enroller")
    with pytest.raises(InvalidInput, match="arm: got 'other'"):
        ask(service, eventful, arm="other")
    with pytest.raises(InvalidInput, match=r"replications: got 99999; allowed: 19 to \d+\. Each"):
        ask(service, eventful, replications=99_999)
    with pytest.raises(NotEstimable, match="at least 3"):
        ask(service, Trial(http))
    with rerandomization._RUNNING, pytest.raises(TooManyRequests):
        ask(service, eventful)
    monkeypatch.setattr(rerandomization, "MOST_SECONDS", 0.1)
    with pytest.raises(TooLarge, match="too few reruns"):
        ask(service, eventful)


@pytest.mark.parametrize(("seconds", "default"), [(0.01, 999), (0.09, 199), (1, 99), (20, 30)])
def test_the_default_follows_the_work(seconds, default):
    assert rerandomization._replications(None, seconds) == default
