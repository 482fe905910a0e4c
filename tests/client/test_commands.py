"""The commands, against a running service."""

import json
import stat
from pathlib import Path

import pytest
from typer.testing import CliRunner

from gbar import errors
from gbar.cli import app, imports
from gbar.client import BadRows
from gbar.edc.batches import MAX_UPLOAD_BYTES

ENROLMENTS = "unit_id,site,age\n" + "".join(f"{n:03},leeds,{20 + n}\n" for n in range(30))
OUTCOMES = "id,pain\n" + "".join(f"{n:03},{n % 7}\n" for n in range(30))


class Terminal:
    """Runs commands in a folder that holds a protocol and two data files."""

    def __init__(self, live, protocol):
        self.url, self.trial, self.keys = live.url, protocol["id"], {"admin": live.admin_key}
        Path("protocol.json").write_text(json.dumps(protocol))
        Path("enrolments.csv").write_text(ENROLMENTS)
        Path("outcomes.csv").write_text(OUTCOMES)
        self.keys |= self.json("admin", "create protocol.json")["keys"]

    def attempt(self, role, command, typed=None):
        environment = {"GBAR_URL": self.url, "GBAR_KEY": self.keys.get(role)}
        arguments = command.replace("TRIAL", self.trial).split()
        return CliRunner().invoke(app, arguments, input=typed, env=environment)

    def run(self, role, command):
        result = self.attempt(role, command)
        assert result.exit_code == 0, (result.output, result.exception)
        return result.stdout

    def json(self, role, command):
        return json.loads(self.run(role, f"{command} --json"))

    def refusal(self, role, command):
        error = self.attempt(role, command).exception
        assert isinstance(error, errors.GbarError)
        return str(error)

    def fill(self):
        self.run("enroller", "import enrolments enrolments.csv")
        mapping = "--column unit_id=id --column outcome=pain"
        return self.run("enroller", f"import outcomes outcomes.csv {mapping}")


@pytest.fixture
def gbar(live, protocol, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Terminal(live, protocol | {"title": "[bold]Pain[/] :smile:"})


def line_with(word, text):
    (line,) = (line for line in text.splitlines() if word in line)
    return line.split()


def test_check_needs_no_key_and_names_what_is_wrong(gbar):
    assert "(optional)" in line_with("smoker", gbar.run(None, "check protocol.json"))
    assert gbar.json(None, "check protocol.json")["design"]["burn_in"] == 40
    Path("bad.json").write_text('{"id": "x", "outcome": {"type": "tally"}}')
    assert "bad.json: outcome.type: got 'tally'" in gbar.refusal(None, "check bad.json")


def test_status_shows_counts_by_site_and_users_text_as_typed(gbar):
    assert "New 30" in gbar.fill()
    shown = gbar.run("enroller", "status")
    assert line_with("leeds", shown) == ["leeds", "30", "30", "0", "0", "0"]
    assert "[bold]Pain[/] :smile:" in shown
    assert "open" in line_with(gbar.trial, gbar.run("admin", "trials"))


def test_estimates_and_looks_read_as_tables_or_as_json(gbar):
    gbar.fill()
    result = gbar.json("statistician", "estimate --estimand mean_control --alpha 0.1")
    assert (result["estimand"], result["alpha"]) == ("mean_control", 0.1)
    assert "Average treatment effect" in gbar.run("statistician", "estimate")
    assert "No look" in gbar.run("statistician", "looks list")
    look = gbar.json("statistician", "looks take")
    assert f"{look['boundary']:.2f}" in gbar.run("statistician", "looks list")


def test_a_key_is_issued_listed_expired_and_revoked(gbar):
    issue = "keys issue Ann --role enroller --site leeds --expires 2900-01-02 --trial TRIAL"
    gbar.keys["Ann"] = gbar.run("admin", issue).split()[-1]
    assert gbar.json("Ann", "status")["role"] == "enroller"
    key_id, *listed = line_with("Ann", gbar.run("admin", "keys list --trial TRIAL"))
    assert listed == ["Ann", "enroller", gbar.trial, "leeds", "active", "2900-01-02", "00:00"]
    expire = f"keys expire {key_id} --at"
    assert "2899-01-01 11:00" in gbar.run("admin", f"{expire} 2899-01-01T12:00+01:00")
    assert "--at: got 'soon'" in gbar.refusal("admin", f"{expire} soon")
    gbar.run("admin", f"keys revoke {key_id} --reason left")
    assert "revoked" in gbar.refusal("Ann", "status")


def test_a_trial_is_amended_paused_resumed_closed_and_locked(gbar):
    Path("site.json").write_text('{"sites": ["leeds", "york"]}')
    gbar.run("admin", "amend site.json --reason growth --trial TRIAL")
    assert "york" in gbar.run("enroller", "status")
    steps = ("pause", "resume", "close", "lock")
    statuses = [gbar.json("admin", f"{step} --trial TRIAL")["status"] for step in steps]
    assert statuses == ["paused", "open", "closed", "locked"]


def test_a_running_trial_is_put_right(gbar):
    gbar.fill()
    assert "Look 1 is due: 30 analysed, planned at 30." in gbar.run("statistician", "status")
    assert "due" not in gbar.run("enroller", "status").replace("Overdue", "")
    gbar.run("statistician", "looks take")
    settings = '--set covariates.age.min=16 --set sites=["leeds","york"] --set title=Pain'
    assert "unblinded" not in gbar.run("admin", f"amend {settings} --reason x --trial TRIAL")
    late = gbar.run("admin", "amend --set analysis.outcome_model=glm --reason x --trial TRIAL")
    assert "after unblinded results had been seen: outcome_model" in late
    assert "--set FIELD=VALUE" in gbar.refusal("admin", "amend --reason x --trial TRIAL")

    fields = "--site york --new-unit-id 1 --covariate age=16 --covariate smoker="
    result = gbar.attempt("enroller", f"correct 007 {fields} --reason slip")
    assert (result.stdout, "very like '001'" in result.stderr) == ("Corrected 1.\n", True)
    assert "york" in line_with("1,8,", gbar.run("statistician", "export"))[0]
    assert gbar.json("enroller", f"correct 007 {fields} --reason slip")["changed"] is False
    assert "NAME=VALUE" in gbar.refusal("enroller", "correct 1 --covariate age --reason slip")


def test_a_terminal_is_asked_before_what_cannot_be_taken_back(gbar, monkeypatch):
    for module in ("connection", "imports"):
        monkeypatch.setattr(f"gbar.cli.{module}.at_terminal", lambda: True)
    assert gbar.attempt("admin", "close --trial TRIAL", "n\n").exit_code == 1
    assert gbar.attempt("enroller", "import enrolments enrolments.csv", "n\n").exit_code == 1
    status = gbar.json("enroller", "status")
    assert (status["status"], status["counts"]["enrolled"]) == ("open", 0)
    assert gbar.attempt("enroller", "import enrolments enrolments.csv", "y\n").exit_code == 0
    assert gbar.json("admin", "close --trial TRIAL --yes")["counts"]["enrolled"] == 30


def test_an_export_is_private_and_never_replaces_a_file(gbar):
    gbar.fill()
    gbar.run("statistician", "export -o units.csv")
    assert Path("units.csv").read_text() == gbar.run("statistician", "export")
    assert stat.S_IMODE(Path("units.csv").stat().st_mode) == 0o600
    assert "exists" in gbar.refusal("statistician", "export -o outcomes.csv")
    assert Path("outcomes.csv").read_text() == OUTCOMES


def test_a_bad_file_prints_every_bad_row(gbar):
    Path("bad.csv").write_text("unit_id,site,age\na,leeds,7\nb,leeds,40\nc,paris,40\n")
    result = gbar.attempt("enroller", "import enrolments bad.csv")
    assert isinstance(result.exception, BadRows)
    assert line_with("paris", result.stdout)[:2] == ["4", "c"]
    printed = json.loads(gbar.attempt("enroller", "import enrolments bad.csv --json").stdout)
    assert [problem["row"] for problem in printed["problems"]] == [2, 4]


@pytest.mark.parametrize(
    ("role", "command", "cause"),
    [
        (None, "status", "GBAR_KEY"),
        ("admin", "status", "trial: is required"),
        ("admin", "create protocol.json", "exists already"),
        ("enroller", "estimate", "may not"),
        ("enroller", "import outcomes absent.csv", "Cannot read 'absent.csv'"),
        ("enroller", "import outcomes outcomes.csv --column id", "FIELD=NAME"),
    ],
)
def test_a_mistake_gets_its_cause(gbar, role, command, cause):
    assert cause in gbar.refusal(role, command)


def test_the_command_and_the_service_have_one_upload_limit():
    assert imports.MAX_UPLOAD_BYTES == MAX_UPLOAD_BYTES
