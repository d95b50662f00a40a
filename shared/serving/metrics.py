"""Prometheus metrics. Labels are route templates, so no name or id appears."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate

import sqlalchemy as sa
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from shared.storage.database import Database
from shared.storage.schema import jobs

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0)


class Metrics(Collector):
    """Counts in plain dicts, since the client library's locks would be felt on the quote path."""

    def __init__(self, database: Database, status: sa.Column[str]) -> None:
        self._database, self._status = database, status
        self._requests: Counter[tuple[str, int]] = Counter()
        self._durations: defaultdict[str, list[float]] = defaultdict(lambda: [0.0] * (len(_BUCKETS) + 2))
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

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
        fits = GaugeMetricFamily("fairpremium_fits", "Fits by status.", labels=["status"])
        with self._database.read() as connection:
            for state, count in connection.execute(sa.select(self._status, sa.func.count()).group_by(self._status)):
                fits.add_metric([state], count)
            open_jobs = connection.scalar(sa.select(sa.func.count()).select_from(jobs))
        yield from (requests, durations, fits, GaugeMetricFamily("fairpremium_open_jobs", "Jobs to do.", open_jobs))

    def render(self) -> bytes:
        return generate_latest(self._registry)
