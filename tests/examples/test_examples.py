"""The examples, and the code in two pages of the docs, against `gbar serve`."""

import json
import re
import sys

import numpy as np
import pytest

from gbar.client import Client
from tests.support.docs import blocks
from tests.support.server import Server
from tests.support.shell import Shell
from tests.support.tools import require_tool
from tests.support.trials import ADMIN_KEY, bearer, ok


@pytest.fixture(scope="module")
def server(new_database):
    with Server(new_database("sqlite")) as started:
        yield started


@pytest.fixture
def run(server, tmp_path):
    return Shell(server, tmp_path)


def figures(label, output):
    line = re.search(f"^{label} (.*)", output, re.MULTILINE)[1]
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


def assert_near(truth, estimate, low, high):
    """Within four standard errors, by an interval that shows an effect."""
    assert abs(estimate - truth) < high - low < 2 * abs(truth)


def test_the_curl_example_ends_with_an_estimate(run):
    require_tool("curl")
    assert '"n_analyzed":40' in run("sh", "examples/trial.sh").splitlines()[-1]


def test_the_python_example_finds_its_effect(run):
    assert_near(-2, *figures("Effect", run(sys.executable, "examples/trial.py")))


def test_the_r_example_finds_its_effect(run):
    assert_near(-2, *figures("Effect", run(require_tool("Rscript"), "examples/trial.R")))


def test_the_actg_example_finds_the_effect_in_a_file_of_that_form(run, tmp_path):
    rng, size = np.random.default_rng(1), 150
    numbers = ["age", "wtkg", "karnof", "preanti", "cd40", "cd80"]
    indicators = ["hemo", "homo", "drugs", "oprior", "z30", "race", "gender", "str2", "symptom"]
    columns = {name: rng.integers(200, 500, size) for name in numbers}
    columns |= {name: rng.integers(2, size=size) for name in [*indicators, "treat"]}
    columns["cd420"] = columns["cd40"] + 100 * columns["treat"] + rng.integers(-50, 51, size)
    table = np.column_stack(list(columns.values()))
    np.savetxt(tmp_path / "a.csv", table, "%d", ",", header=",".join(columns), comments="")

    output = run(sys.executable, "examples/actg175.py", "a.csv")

    assert f"{size} patients" in output
    assert_near(100, *figures("Estimate", output))


def test_the_protocol_with_four_arms_takes_the_example_files(run):
    printed = run("gbar", "create", "examples/doses.json")
    key = re.search(r"enroller +(gbar_\S+)", printed)[1]
    printed = run("gbar", "import", "enrolments", "examples/enrolments.csv", GBAR_KEY=key)
    arms = re.findall(r"\b(placebo|low|medium|high)\b", printed)
    assert "New 24" in printed and len(arms) == 24 and len(set(arms)) > 1  # the draws are real
    assert "New 23" in run("gbar", "import", "outcomes", "examples/outcomes.csv", GBAR_KEY=key)


def test_the_docs_commands_and_code_run(run, server, tmp_path):
    require_tool("curl")
    as_admin, as_others = blocks("docs/client.md", "sh")
    printed = run("sh", "-ec", as_admin)
    keys = {role.upper(): key for role, key in re.findall(r"^  (\w+) +(gbar_\S+)", printed, re.M)}

    (imports,) = blocks("docs/imports.md", "sh")
    printed = run("sh", "-ec", imports, GBAR_KEY=keys["ENROLLER"])
    assert "nothing changed. Rows: 24. New 24" in printed
    assert '"new":23' in printed

    assert "Average treatment effect" in run("sh", "-ec", as_others, **keys)
    assert len((tmp_path / "units.csv").read_text().splitlines()) == 25

    (code,) = blocks("docs/client.md", "python")
    assert run(sys.executable, "-c", code, **keys).endswith("Add a reason to correct it.\n024\n")
    counts = ok(server.http.get("/trial", headers=bearer(keys["ENROLLER"])))["counts"]
    assert (counts["observed"], counts["missing"]) == (23, 1)


def test_the_dose_trial_of_the_docs_runs(run, tmp_path):
    # Another test on this server has the example's own id.
    path = tmp_path / "examples/doses.json"
    path.write_text(path.read_text().replace('"doses"', '"mg"'))
    scripts = blocks("docs/arms.md", "sh")
    create, analyse, change = (text.replace("--trial doses", "--trial mg") for text in scripts)
    found = re.findall(r"gbar_[\w-]{40,}", run("sh", "-ec", create))
    keys = dict(zip(("ENROLLER", "STATISTICIAN"), found, strict=True))
    assert "vs placebo" in run("sh", "-ec", analyse, **keys)
    assert re.search(r"low +closed.*highest +open", run("sh", "-ec", change), re.DOTALL)


def test_the_rehearsal_of_the_outcomes_page_runs(server):
    (protocol,), (code,) = (blocks("docs/outcomes.md", kind) for kind in ("json", "python"))
    keys = Client(server.url, ADMIN_KEY).create_trial(json.loads(protocol))["keys"]
    exec(code, {"site": Client(server.url, keys["enroller"])})
    assert Client(server.url, keys["statistician"]).unit("001")["outcomes"] == {
        "primary": {"event": True, "days": 235},
        "class": {"value": "II"},
        "admissions": {"value": 2, "exposure": 0.64},
    }
