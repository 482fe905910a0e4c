"""Commands as a reader of the docs types them, against a running server."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.docs import ROOT
from tests.support.tools import require_tool
from tests.support.trials import ADMIN_KEY


class Shell:
    """In a folder with a copy of the examples. A call must succeed, and gives its output."""

    def __init__(self, server, folder):
        shutil.copytree(ROOT / "examples", folder / "examples")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        own = {"PATH": path, "GBAR_URL": server.url, "GBAR_KEY": ADMIN_KEY, "no_proxy": "127.0.0.1"}
        self._folder, self._environment = folder, server.environment | own

    def __call__(self, *command, **variables):
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        environment = self._environment | variables
        done = subprocess.run(command, cwd=self._folder, env=environment, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def script(self, blocks, **variables):
        require_tool("curl")
        return self(require_tool("bash"), "-ec", "\n".join(blocks), **variables)
