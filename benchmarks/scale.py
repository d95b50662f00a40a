"""Ten times the rows: time and peak memory. Medians of five."""

import threading
from contextlib import suppress
from typing import Self

import numpy as np
import psutil

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import ROUNDS, running, show, time_model
from fairpremium.launcher import Services


class _PeakMemory(threading.Thread):
    """Of each service together with its worker, sampled every 20 ms."""

    def __init__(self, services: Services) -> None:
        super().__init__()
        roots = {name: psutil.Process(process.pid) for name, process in services.processes.items()}
        self._families = {name: [root, *root.children()] for name, root in roots.items()}
        self._done, self.gigabytes = threading.Event(), dict.fromkeys(roots, 0.0)

    def run(self) -> None:
        while not self._done.wait(0.02):
            for name, family in self._families.items():
                with suppress(psutil.Error):
                    self.gigabytes[name] = max(self.gigabytes[name], sum(p.memory_info().rss for p in family) / 1e9)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.join()


def main() -> None:
    rows = []
    for copies in (1, 10):
        frame = french(copies=copies)
        attributes, policies = (
            part.write_csv().encode() for part in (frame.select("id", "group"), frame.drop("group"))
        )
        with running() as (services, custodian, actuary), _PeakMemory(services) as memory:
            custodian.upload("book", attributes, {"id": "id", "column": "group", "keep_probability": 0.8})
            portfolio = actuary.upload(policies).id
            fit, whole = np.median([time_model(actuary, portfolio, "book", FRENCH_SPEC) for _ in range(ROUNDS)], axis=0)
        rows.append([frame.height, fit, whole, memory.gigabytes["insurer"], memory.gigabytes["ttp"]])
    shown = [[f"{n:,}", f"{fit:.2f} s", f"{whole:.1f} s", f"{a:.2f} GB", f"{b:.2f} GB"] for n, fit, whole, a, b in rows]
    ratios = ["Ratio", *(f"{large / small:.1f}" for small, large in zip(rows[0][1:], rows[1][1:], strict=True))]
    show(["Rows", "TTP fit", "Request to ready", "Insurer's peak memory", "TTP's peak memory"], [*shown, ratios])
