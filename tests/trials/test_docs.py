"""The shell examples of the three pages, run against a real server."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.docs import blocks
from tests.support.server import Server
from tests.support.trials import ADMIN_KEY, Trial, ok
from tests.trials.support import trail


def test_the_examples_run(tmp_path):
    if not (os.environ.get("CI") or (shutil.which("bash") and shutil.which("curl"))):
        pytest.skip("needs bash and curl")
    url, plan = f"sqlite:///{tmp_path}/gbar.db", json.loads(blocks("docs/conduct.md", "json")[0])
    script = [
        b for page in ("access.md", "conduct.md", "audit.md") for b in blocks(f"docs/{page}", "sh")
    ]
    with Server(url) as server:
        trial = Trial(server.http, id="throat-pain", disclosure="blinded", sites=["leeds"], **plan)
        ok(trial.enroll("007", "leeds", age=54))
        trial.run(16, site="leeds")
        environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "GBAR_URL": server.url,
            "GBAR_DATABASE_URL": url,
            "GBAR_KEY": ADMIN_KEY,
            "ENROLLER": trial.key("enroller"),
            "STATISTICIAN": trial.key("statistician"),
            "no_proxy": "127.0.0.1",
        }
        command = ["bash", "-ec", "\n".join(script)]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        assert [entry["action"] for entry in trail(trial, "admin")[-10:]] == [
            *("key_issued", "arm_dispensed", "key_revoked", "protocol_amended"),
            *("protocol_amended", "protocol_amended", "covariates_corrected", "unit_corrected"),
            *("look_taken", "unblinded_read"),
        ]
    assert done.stdout.count("throat-pain: verified") == 3
