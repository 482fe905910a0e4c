import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbar.protocol import Protocol
from gbar.web.methods import methods
from gbar.web.rendering import exact, figure

AGE = {"name": "age", "type": "number"}
ARMS = ["a", "b", "c"]
BLOCKS = {"method": "blocks", "block_sizes": [14]}
LOOKS = {"looks": {"fractions": [0.5, 1], "spending": "pocock"}, "alpha": 0.01}


@pytest.mark.parametrize(
    ("fields", "said", "unsaid"),
    [
        ({}, "(the average design, ḡ) approaches the Neyman allocation", "Lan-DeMets"),
        ({"design": {"burn_in": 60, "min_probability": 0.2}}, "between 0.2 and 0.8", "40"),
        ({"design": {"kind": "fixed", "initial_probability": 0.7}}, "fixed at 0.7", "Neyman"),
        ({"design": {"kind": "neyman"}}, "it follows the Neyman", "approaches"),
        ({"design": {"kind": "benefit"}}, "better estimated outcome given age", "variances"),
        ({"design": {"refit_every": 25, "refit_growth": 0}}, "every 25 enrolments.", "1,000"),
        ({"analysis": {"time_term": False}}, "adjusted for age,", "order of enrolment"),
        ({"analysis": {"adjust_for": [], "time_term": False}}, "each arm's mean", "folds"),
        ({"analysis": LOOKS, "planned_size": 1200}, "50% and 100% of 1,200", "O'Brien"),
        ({"outcome": {"type": "binary", "follow_up_days": 30}}, "30-day", "mean outcome"),
        ({"later_stages": [{"arms": ["a", "b"]}]}, "At stage 2", "between the arms is"),
        ({"arms": ARMS}, "Dunnett", "between 0.1 and 0.9"),
        ({"arms": ARMS, "design": {"kind": "fixed", "ratio": [2, 1, 1]}}, "at 2:1:1", "Neyman"),
        ({"arms": ARMS, "closed_arms": ["c"]}, "a (the control), b or c", "closed"),
        ({"design": {"ratio": [1, 3]}}, "is 0.75 until", "Dunnett"),
        ({"design": {"balance": {"method": "lean"}}}, "balance age and the site", "blocks"),
        ({"design": {"kind": "fixed", "balance": BLOCKS}}, "stratified by the site", "14"),
        ({"disclosure": "blinded", "test": True, "seed": 4711}, "only a code", "4711"),
    ],
)
def test_the_methods_paragraph_follows_the_protocol(fields, said, unsaid):
    usual = {"id": "t", "covariates": [AGE], "outcome": {"type": "continuous"}}
    paragraph = methods(Protocol(**usual | fields))
    assert said in paragraph and unsaid not in paragraph


@given(st.floats(-1e9, 1e9), st.floats(1e-6, 1e6))
def test_rounding_loses_under_a_tenth_of_a_standard_error(value, std_error):
    written = figure(value, std_error).replace("−", "-").replace(",", "")
    assert abs(float(written) - value) < std_error / 10


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_value_on_record_goes_back_into_a_form_unchanged(value):
    assert float(exact(value)) == value
