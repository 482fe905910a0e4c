"""Starts the server's processes, and stops them gracefully."""

import logging
import multiprocessing
import os
import shutil
import signal
import socket
import tempfile
import threading

import uvicorn
from fastapi import FastAPI
from uvicorn.config import STARTUP_FAILURE
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.supervisors import Multiprocess

from gbar.errors import Unavailable
from gbar.server import logs
from gbar.server.app import create_app
from gbar.server.metrics import SHARED_FOLDER
from gbar.settings import Settings, load_settings

MAX_HEAD_BYTES = 64 * 1024
_MEMORY = "/dev/shm"  # a full disk would crash a process that maps a file on it


class _BoundedProtocol(HttpToolsProtocol):
    """uvicorn's fast parser would otherwise collect a URL or headers without end."""

    _head_bytes: int | None = None

    def on_message_begin(self) -> None:
        self._head_bytes = 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._head_bytes is not None:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
                self.send_400_response(f"The URL and headers pass {MAX_HEAD_BYTES:,} bytes.")


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, TypeError) as error:  # TypeError: a name that cannot be encoded
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise Unavailable(
            f"Cannot listen on port {port} of {host!r}: {cause}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def run(settings: Settings, listener: socket.socket, workers: int) -> None:
    """Serve until SIGINT or SIGTERM, then finish the requests in flight."""
    logs.configure(settings.log_level)
    config = uvicorn.Config(
        f"{__name__}:worker_app" if workers > 1 else lambda: create_app(settings),
        factory=True,
        workers=workers,
        log_config=None,
        access_log=False,  # a query string can hold a unit's id
        server_header=False,
        http=_BoundedProtocol,
        ws="none",
        lifespan="on",
        forwarded_allow_ips=settings.trusted_proxies,
        timeout_keep_alive=75,  # longer than a proxy's, so that the proxy closes first
        timeout_graceful_shutdown=settings.shutdown_seconds,
        timeout_worker_healthcheck=60,  # a worker deep in an analysis is slow, not hung
    )
    if workers == 1:
        server = uvicorn.Server(config)
        for stop in (signal.SIGINT, signal.SIGTERM):
            # uvicorn raises the signal again when it is done, which would count as a failure.
            signal.signal(stop, lambda *_: setattr(server, "should_exit", True))
        server.run([listener])
        return
    parent = _MEMORY if os.access(_MEMORY, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="gbar-metrics-", dir=parent) as folder:
        os.environ[SHARED_FOLDER] = folder
        os.environ["GBAR_PUBLIC_URL"] = settings.public_url  # it may be the default
        supervisor = Multiprocess(config, [listener])
        supervisor.run()
    if any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes):
        raise Unavailable("A worker failed to start. The log has the cause.")


def worker_app() -> FastAPI:
    settings = load_settings()
    logs.configure(settings.log_level)
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    return create_app(settings)


def _stop_with_parent() -> None:
    """Workers that outlived a killed parent would keep the port from its successor."""
    if parent := multiprocessing.parent_process():
        parent.join()
        logging.getLogger("gbar.server").warning("The parent process has gone.")
        shutil.rmtree(os.environ[SHARED_FOLDER], ignore_errors=True)
        signal.raise_signal(signal.SIGTERM)
