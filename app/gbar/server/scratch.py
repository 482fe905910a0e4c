"""The real service, on scratch storage and a free port, for the demo and for validation."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import uvicorn
from fastapi import FastAPI
from pydantic import SecretStr

from gbar.errors import Unavailable
from gbar.server.app import create_app, prepare
from gbar.server.process import listen
from gbar.settings import Settings
from gbar.trials.service import Service


@dataclass(frozen=True)
class Scratch:
    url: str
    admin_key: str
    service: Service


@contextmanager
def scratch_service(database_url: str, secret_key: SecretStr | None = None) -> Iterator[Scratch]:
    admin_key = f"gbar_{secrets.token_urlsafe(32)}"
    # Built this way, it reads no GBAR_ variable, so it can reach no real database or mail server.
    settings = Settings.model_construct(
        database_url=database_url, admin_key=SecretStr(admin_key), secret_key=secret_key
    )
    prepare(settings)
    app = create_app(settings)
    with serving(app) as url:
        app.state.settings = settings.model_copy(update={"public_url": url})
        yield Scratch(url, admin_key, app.state.service)


@contextmanager
def serving(app: FastAPI) -> Iterator[str]:
    """Serve from a thread, on a free loopback port. Yields the address."""
    config = uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=3)
    server = uvicorn.Server(config)
    with listen("127.0.0.1", 0) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            while not server.started:
                thread.join(0.02)
                if not thread.is_alive():
                    raise Unavailable("The scratch service did not start.")
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join(10)
