"""Prometheus metrics. Requests are labelled by their route's template, so that no name or id appears there."""

import time
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from shared.serving.worker import WorkerProcess
from shared.storage.database import Database
from shared.storage.schema import jobs

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0)


class _Only(Collector):
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def collect(self) -> list[Metric]:
        return [self._metric]


class Metrics(Collector):
    """Counts in plain dicts, since the client library's locks would be felt on the quote path."""

    def __init__(self, database: Database, status: sa.Column[str], worker: WorkerProcess) -> None:
        self._database, self._status, self._worker = database, status, worker
        self._requests: Counter[tuple[str, int]] = Counter()
        self._durations: defaultdict[str, list[float]] = defaultdict(lambda: [0.0] * (len(_BUCKETS) + 2))
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        ProcessCollector("fairpremium_worker", lambda: worker.pid, registry=self._registry)

    def add(self, collector: Collector) -> None:
        """Add a service's own metrics."""
        self._registry.register(collector)

    def observe(self, route: str, status: int, seconds: float) -> None:
        self._requests[route, status] += 1
        counts = self._durations[route]
        counts[bisect_left(_BUCKETS, seconds)] += 1
        counts[-1] += seconds

    def collect(self) -> Iterator[Metric]:
        requests = CounterMetricFamily("fairpremium_requests", "Requests answered.", labels=["route", "status"])
        for (route, status), count in list(self._requests.items()):
            requests.add_metric([route, str(status)], count)
        durations = HistogramMetricFamily("fairpremium_request_seconds", "Time to answer.", labels=["route"])
        for route, (*counts, total) in list(self._durations.items()):
            durations.add_metric(
                [route], list(zip([*map(str, _BUCKETS), "+Inf"], accumulate(counts), strict=True)), total
            )
        yield from (requests, durations)
        yield GaugeMetricFamily("fairpremium_worker_up", "Whether the worker runs.", self._worker.is_ready)
        yield CounterMetricFamily("fairpremium_worker_starts", "Workers started.", self._worker.starts)
        stored: list[Metric] = []
        with suppress(sa.exc.OperationalError, sa.exc.TimeoutError), self._database.read() as connection:
            stored = [self._fits(connection, None), *self._jobs(connection)]
        yield from (
            *stored,
            GaugeMetricFamily("fairpremium_database_up", "Whether the database answers.", bool(stored)),
        )

    def _fits(self, connection: sa.Connection, insurer: str | None) -> Metric:
        query = sa.select(self._status, sa.func.count()).group_by(self._status)
        if insurer:
            query = query.where(sa.func.substr(self._status.table.c.key, 1, len(insurer) + 1) == f"{insurer}/")
        fits = GaugeMetricFamily("fairpremium_fits", "Fits by status.", labels=["status"])
        for state, count in connection.execute(query):
            fits.add_metric([state], count)
        return fits

    def _jobs(self, connection: sa.Connection) -> list[Metric]:
        rows, now = connection.execute(jobs.select()).all(), time.time()
        unfinished = self._status.not_in(["ready", "failed"])
        oldest = connection.scalar(sa.select(sa.func.min(self._status.table.c.created_at)).where(unfinished))
        figures = {
            "open_jobs": ("Jobs to do.", len(rows)),
            "running_jobs": ("Jobs that a worker holds.", sum(row.lease is not None for row in rows)),
            "waiting_jobs": ("Jobs that wait for the other party to come back.", sum(row.waits > 0 for row in rows)),
            "job_crashes": ("Crashes of open jobs since they last made progress.", sum(row.crashes for row in rows)),
            "oldest_job_seconds": ("The age of the oldest unfinished fit.", now - (oldest or now)),
        }
        return [GaugeMetricFamily(f"fairpremium_{name}", *figure) for name, figure in figures.items()]

    def render(self, insurer: str | None) -> bytes:
        """All other figures count every insurer's traffic."""
        if insurer is None:
            return generate_latest(self._registry)
        with self._database.read() as connection:
            return generate_latest(_Only(self._fits(connection, insurer)))
