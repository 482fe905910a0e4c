"""Prometheus metrics. They name no trial, and say nothing of arms, probabilities or results."""

import hmac
import os
from collections.abc import Iterator

from fastapi import Request, Response
from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.exposition import generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from sqlalchemy import func, select

from gbar.api.routing import Credentials, TheService, new_router, required_key
from gbar.errors import Unavailable
from gbar.storage.chain import SERVICE_CHAIN
from gbar.storage.database import Database
from gbar.storage.tables import design_versions, trials
from gbar.trials.access.authentication import authenticate
from gbar.trials.access.roles import Permission

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"  # set for workers, which add up their counts there
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

router = new_router("Operations")


class _Stored(Collector):
    """Figures from the database, which are the same on every replica."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[GaugeMetricFamily]:
        queries = {
            ("gbar_trials", "Trials on record"): (
                select(func.count()).where(trials.c.id != SERVICE_CHAIN)
            ),
            ("gbar_failed_fits", "Refits that failed, leaving the last model in use"): select(
                func.count(design_versions.c.fit_failure)
            ),
        }
        try:
            with self._database.reading() as connection:
                counts = {names: connection.scalar(query) for names, query in queries.items()}
        except Unavailable:
            counts = {}
        yield GaugeMetricFamily("gbar_database_up", "Whether the database answers", bool(counts))
        for names, count in counts.items():
            yield GaugeMetricFamily(*names, count)


class Metrics:
    def __init__(self, database: Database) -> None:
        self.registry = CollectorRegistry()
        self.registry.register(_Stored(database))
        own = None if SHARED_FOLDER in os.environ else self.registry
        self._requests = Counter(
            "gbar_requests", "Requests answered", ("method", "route", "status"), registry=own
        )
        self._seconds = Histogram(
            "gbar_request_seconds", "Time to answer", ("route",), buckets=_SECONDS, registry=own
        )
        if own is None:
            MultiProcessCollector(self.registry)  # type: ignore[no-untyped-call]
        else:
            ProcessCollector(registry=own)

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(route).observe(seconds)


class _Exposition(Response):
    media_type = "text/plain; version=0.0.4"


@router.get("/metrics", response_class=_Exposition)
def metrics(request: Request, service: TheService, credentials: Credentials) -> _Exposition:
    """Prometheus metrics, for GBAR_METRICS_KEY or an admin key."""
    key, own = required_key(credentials), request.app.state.settings.metrics_key
    # The metrics key needs no database, so an outage can be watched.
    if not (own and hmac.compare_digest(key.encode(), own.get_secret_value().encode())):
        authenticate(service, key).require(Permission.ADMINISTER)
    return _Exposition(generate_latest(request.app.state.metrics.registry))
