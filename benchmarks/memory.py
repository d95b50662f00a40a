"""Watches each service's memory, and holds it to a cap."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Self

import psutil

from fairpremium.launching.launcher import Services


class PeakMemory(threading.Thread):
    """Of each service together with its worker, sampled every 20 ms. One that passes `cap` gigabytes is killed."""

    def __init__(self, services: Services, cap: float, others: Mapping[str, int] | None = None) -> None:
        super().__init__()
        ids = {**{name: process.pid for name, process in services.processes.items()}, **(others or {})}
        roots = {name: psutil.Process(pid) for name, pid in ids.items()}
        self._families = {name: [root, *root.children()] for name, root in roots.items()}
        self._cap, self._done, self.gigabytes = cap, threading.Event(), dict.fromkeys(roots, 0.0)

    def run(self) -> None:
        while not self._done.wait(0.02):
            for name, family in self._families.items():
                with suppress(psutil.Error):
                    self.gigabytes[name] = max(
                        self.gigabytes[name], used := sum(p.memory_info().rss for p in family) / 1e9
                    )
                    if used > self._cap:
                        print(f"The {name} service passed {self._cap:g} GB", flush=True)
                        for process in family:
                            process.kill()

    def restart(self) -> None:
        self.gigabytes = dict.fromkeys(self.gigabytes, 0.0)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.join()
