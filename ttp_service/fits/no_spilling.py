"""Runs on each dask worker, which would write blocks to disk in the clear when memory runs short."""

import math
from typing import Any

from distributed import WorkerPlugin


class NoSpilling(WorkerPlugin):
    name = "fairpremium-no-spilling"
    idempotent = True

    def setup(self, worker: Any) -> None:
        worker.memory_manager.memory_spill_fraction = False
        if hasattr(worker.data, "slow"):
            worker.data.n = worker.data.fast.n = math.inf
