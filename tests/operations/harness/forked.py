"""`gbar serve` in a process forked from one that has only done the imports.

Imports are most of a start, and the faults need hundreds of starts.
"""

import multiprocessing
import os

from gbar.cli import app
from gbar.design import engine
from tests.support.server import Server

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["gbar.cli", "gbar.server.process", "httpx", "uvloop"])


def _serve(arguments, environment, log):
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    fit = engine.fit_variances

    def fail_or_fit(*arguments, **options):
        if os.path.exists(environment.get("FAIL_FITS_WHILE", "")):
            raise ArithmeticError("a fit that throws")
        return fit(*arguments, **options)

    engine.fit_variances = fail_or_fit
    app(arguments)


class _Process(_context.Process):
    """With the methods of `subprocess.Popen` that `Server` calls."""

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        return self.exitcode


class ForkedServer(Server):
    """Its fits throw for as long as the file named by FAIL_FITS_WHILE exists."""

    def launch(self, output=None):
        arguments = (self._arguments, self.environment, output or self._log.name)
        self.process = _Process(target=_serve, args=arguments, daemon=True)
        self.process.start()
        return self
