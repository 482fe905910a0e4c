"""The simulated sizes, where theory gives them."""

import json

import pytest
from typer.testing import CliRunner

from gbar.cli import app
from gbar.protocol import Protocol

PROTOCOL = {"id": "t", "outcome": {"type": "continuous"}, "planned_size": 100}
PROTOCOL["covariates"] = [{"name": "x", "type": "number"}]


def plan(*options):
    arguments = ["plan", "--replications", "60", "--json", *map(str, options)]
    return json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)


@pytest.mark.parametrize(("sd", "gains"), [("1", False), ("0.4 + 1.6 * arm", True)])
def test_the_size_falls_with_the_covariates_and_the_allocation(tmp_path, sd, gains):
    scenario = {"protocol": PROTOCOL, "mean": "x + 0.4 * arm", "sd": sd}
    (path := tmp_path / "scenario.json").write_text(json.dumps(scenario))
    found = plan("--scenario", path, "--out", tmp_path / "p.json", "--html", tmp_path / "p.html")
    simulated, (first, second) = found["simulated"], (0.4, 2) if gains else (1, 1)
    unadjusted = 2 * (2 + first**2 + second**2)
    assert found["max_size"] == pytest.approx(unadjusted * found["information"], rel=0.02)
    # Neyman's variance, and a little for the burn-in and the guard.
    assert 0.95 < simulated["gbar_size"] / found["information"] / (first + second) ** 2 < 1.1
    assert ("gbar saves" in simulated["verdict"]) == gains
    assert simulated["verdict"] in (tmp_path / "p.html").read_text()
    assert Protocol.model_validate_json((tmp_path / "p.json").read_text()).analysis.by_information


@pytest.mark.parametrize("name", ["survival", "stroke"])
def test_prognostic_covariates_need_fewer_than_the_classical_size(name):
    found = plan("--scenario", name)
    assert 0.6 < found["simulated"]["gbar_size"] / found["max_size"] < 1
