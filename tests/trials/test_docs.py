"""The shell examples of the three pages, run against a real server."""

import json

from tests.support.docs import blocks
from tests.support.server import Server
from tests.support.shell import Shell
from tests.support.trials import Trial, ok
from tests.trials.support import trail


def test_the_examples_run(tmp_path):
    url, plan = f"sqlite:///{tmp_path}/gbar.db", json.loads(blocks("docs/conduct.md", "json")[0])
    script = [
        b for page in ("access.md", "conduct.md", "audit.md") for b in blocks(f"docs/{page}", "sh")
    ]
    with Server(url) as server:
        trial = Trial(server.http, id="throat-pain", disclosure="blinded", sites=["leeds"], **plan)
        ok(trial.enroll("007", "leeds", age=54))
        trial.run(16, site="leeds")
        keys = {role.upper(): trial.key(role) for role in ("enroller", "statistician")}
        printed = Shell(server, tmp_path).script(script, **keys)
        assert [entry["action"] for entry in trail(trial, "admin")[-10:]] == [
            *("key_issued", "arm_dispensed", "key_revoked", "protocol_amended"),
            *("protocol_amended", "protocol_amended", "covariates_corrected", "unit_corrected"),
            *("look_taken", "unblinded_read"),
        ]
    assert printed.count("throat-pain: verified") == 3
