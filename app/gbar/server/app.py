"""Puts the ways in together as one ASGI application."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from sqlalchemy.exc import DBAPIError
from threadpoolctl import threadpool_limits

from gbar import api, edc, web
from gbar.accounts.links import make_link
from gbar.api.problems import answer_with_problems
from gbar.background import Poller, log_fault
from gbar.errors import Unavailable
from gbar.mail.sender import Sender
from gbar.server import logs, metrics, probes
from gbar.server.limits import Limited
from gbar.server.observing import Observed
from gbar.server.root import Rooted
from gbar.settings import Settings, load_settings
from gbar.storage import schema
from gbar.storage.database import Database
from gbar.trials.access.keys import ensure_admin_key
from gbar.trials.notifying import reminders
from gbar.trials.service import Service

_DESCRIPTION = """
Live randomization for adaptive trials. Press **Authorize** and paste a key: an admin key creates a
trial, and its answer holds the keys that enroll and estimate. A lone probability is that of the
second arm. Errors are RFC 9457 problem documents.
"""

TEND_SECONDS = 5

_log = logging.getLogger("gbar.server")


def prepare(settings: Settings) -> str | None:
    """Create or upgrade the schema. Returns the first admin key, if one had to be made."""
    database = Database.of(settings)
    try:
        schema.upgrade(database)
        configured = settings.admin_key and settings.admin_key.get_secret_value()
        return ensure_admin_key(Service(database), configured or None)
    except (Unavailable, DBAPIError) as error:
        cause = getattr(error, "orig", None) or getattr(error.__cause__, "orig", error)
        first_line = str(cause).partition("\n")[0]
        raise Unavailable(f"GBAR_DATABASE_URL: cannot use {database}: {first_line}") from None
    finally:
        database.close()


def create_app(settings: Settings | None = None) -> FastAPI:
    """The application, on a database that `prepare` has readied."""
    settings = settings or load_settings()
    service = Service(Database.of(settings))
    # The matrices are small, and one thread gives the same bits on every replica.
    threadpool_limits(1)

    @asynccontextmanager
    async def lifespan(_app: FastAPI) -> AsyncIterator[None]:
        try:
            service.warm_up()
        except Exception as error:  # that trial's requests will report it, and the others go on
            log_fault("warm-up", error)
        tending = Poller("cache", service.tend, TEND_SECONDS)
        with tending, edc.running(service), app.state.sender.poller, reminders.poller(service):
            _log.info("Started gbar %s.", version("gbar"))
            yield
        service.database.close()
        _log.info("Stopped.")
        logs.flush()

    app = FastAPIOffline(
        title="gbar",
        version=version("gbar"),
        description=_DESCRIPTION,
        redoc_url=None,
        lifespan=lifespan,
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
        generate_unique_id_function=lambda route: route.name,
        # The built-in telemetry can record validation errors, and so patient data.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.service, app.state.settings = service, settings
    # The clock is looked up at each call, since a demo replaces it.
    app.state.sender = Sender(service.database, settings, lambda: service.clock(), make_link)
    app.state.metrics = metrics.Metrics(service.database)
    answer_with_problems(app)
    for router in (*api.ROUTERS, probes.router, metrics.router):
        app.include_router(router)
    web.install(app)
    app.add_middleware(Limited, settings)
    app.add_middleware(Observed, app.state.metrics)
    if settings.root_path:
        app.add_middleware(Rooted, settings.root_path, app.routes)  # added last, so outermost
    return app
