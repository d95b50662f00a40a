"""Metrics of the quotes by tariff."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

_MEANINGS = {
    "quotes": "Policies that were priced.",
    "refusals": "Quote requests that were refused.",
    "warnings": "Policies that were priced with a warning.",
}


@dataclass(slots=True)
class Counts:
    quotes: int = 0
    refusals: int = 0
    warnings: int = 0


class TariffCounts(Collector):
    """Only names that exist are counted, so a caller cannot make up labels."""

    def __init__(self) -> None:
        self.by_tariff: defaultdict[str, Counts] = defaultdict(Counts)

    def collect(self) -> Iterator[Metric]:
        for kind, meaning in _MEANINGS.items():
            family = CounterMetricFamily(f"fairpremium_tariff_{kind}", meaning, labels=["tariff"])
            for name, counts in list(self.by_tariff.items()):
                family.add_metric([name], getattr(counts, kind))
            yield family
