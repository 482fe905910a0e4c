"""A real `gbar serve` process on loopback."""

import os
import subprocess
import sys
import tempfile
import time

import httpx

from tests.support.postgres import free_port
from tests.support.trials import ADMIN_KEY


class Server:
    def __init__(self, database_url, *arguments, **environment):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._arguments = ["serve", "--port", str(self.port), *arguments]
        self.environment = {
            **os.environ,
            "GBAR_DATABASE_URL": database_url,
            "GBAR_ADMIN_KEY": ADMIN_KEY,
            **environment,
        }
        self._log = tempfile.NamedTemporaryFile("a+b")  # noqa: SIM115
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)
        self.process = None

    def configure(self, **environment):
        """For a setting that depends on the port."""
        self.environment |= environment

    def launch(self):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "gbar", *self._arguments],
            env=self.environment,
            stdout=self._log,
            stderr=subprocess.STDOUT,
        )
        return self

    def wait_until_ready(self):
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                if self.http.get("/health").is_success:
                    return self
            except httpx.TransportError:
                pass
            time.sleep(0.05)
        self.kill()
        raise RuntimeError(f"The server did not start:\n{self.log}")

    def start(self):
        return self.launch().wait_until_ready()

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(60)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        self._log.seek(0)
        return self._log.read().decode()

    def __enter__(self):
        return self.wait_until_ready() if self.process else self.start()

    def __exit__(self, *_):
        self.stop()
        self.http.close()
        self._log.close()
