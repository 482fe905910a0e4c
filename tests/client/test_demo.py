import os
import re
import signal
import subprocess
import sys

import httpx
import pytest

from gbar.cli import demo_trial
from gbar.client import Client

COMMAND = [sys.executable, "-m", "gbar", "demo", "--patients", "150"]


@pytest.fixture
def environment(tmp_path):
    """Settings that the demo must not use, and a folder that it must leave empty."""
    settings = {"DATABASE_URL": f"sqlite:///{tmp_path}/real.db", "RATE_LIMIT": "x", "URL": "x"}
    return os.environ | {"TMPDIR": str(tmp_path)} | {f"GBAR_{k}": v for k, v in settings.items()}


def test_the_demo_reports_on_its_trial_and_leaves_nothing(environment, tmp_path):
    done = subprocess.run(
        COMMAND, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    # A demo this small takes its first look at about 25 outcomes an arm, which may be too few.
    complaints = re.sub(r"Warning: Look 1: One arm has only \d+ outcomes.*\n", "", done.stderr)
    assert (done.returncode, complaints) == (0, "")
    assert f"True effect  {demo_trial.TRUE_EFFECT}" in done.stdout
    assert re.search(r"Estimate +-?[\d.]+ m .*\nPrecision .*\d%.* than 1:1", done.stdout)
    assert list(tmp_path.iterdir()) == []


def test_the_demo_stays_up_with_a_link_and_keys_until_it_is_stopped(environment, tmp_path):
    arguments = {"env": environment, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, "--stay"], **arguments) as process:
        try:
            printed = ""
            while "Ctrl-C" not in printed and (line := process.stdout.readline()):
                printed += line
            link, url = re.search(r"((http://[\d.:]+)/dashboard\S+)", printed).groups()
            keys = dict(re.findall(r"^  (\w+) +(gbar_\S+)$", printed, re.MULTILINE))
            assert len(keys) == 6
            for role, key in keys.items():
                with Client(url, key, trial="walk") as client:
                    status = client.status()
                assert status["role"] == role
            assert all(status["counts"][name] for name in ("observed", "missing", "pending"))
            with httpx.Client(trust_env=False, follow_redirects=True, timeout=60) as browser:
                home = browser.get(link)
                assert home.url.path == "/dashboard/results" and "Switch role" in home.text
                roles = re.findall(
                    r'href="(/dashboard\?as=\w+)"', browser.get(f"{url}/dashboard/roles").text
                )
                homes = {browser.get(url + role).raise_for_status().url.path for role in roles}
                assert len(homes) == 6
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert list(tmp_path.iterdir()) == []


def test_the_stated_truth_is_every_patients_expected_effect():
    for age, severe in ((40, False), (80, True)):
        control, treated = (demo_trial.walk_gain(age, severe, arm, 0) for arm in (False, True))
        assert treated - control == pytest.approx(demo_trial.TRUE_EFFECT)
