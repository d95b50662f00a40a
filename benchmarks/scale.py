"""Ten times the rows: time and peak memory. Medians of five."""

import numpy as np

from benchmarks.books import FRENCH_SPEC, french
from benchmarks.harness import ROUNDS, running, show, time_model
from benchmarks.memory import PeakMemory


def main() -> None:
    rows = []
    for copies in (1, 10):
        frame = french(copies=copies)
        attributes, policies = (
            part.write_csv().encode() for part in (frame.select("id", "group"), frame.drop("group"))
        )
        with running() as (services, custodian, actuary), PeakMemory(services, cap=6) as memory:
            custodian.upload("book", attributes, {"id": "id", "column": "group", "keep_probability": 0.8})
            portfolio = actuary.upload(policies).id
            fit, whole = np.median([time_model(actuary, portfolio, "book", FRENCH_SPEC) for _ in range(ROUNDS)], axis=0)
        rows.append([frame.height, fit, whole, memory.gigabytes["insurer"], memory.gigabytes["ttp"]])
    shown = [[f"{n:,}", f"{fit:.1f} s", f"{whole:.1f} s", f"{a:.2f} GB", f"{b:.2f} GB"] for n, fit, whole, a, b in rows]
    ratios = ["Ratio", *(f"{large / small:.1f}" for small, large in zip(rows[0][1:], rows[1][1:], strict=True))]
    show(["Rows", "TTP fit", "Request to ready", "Insurer's peak memory", "TTP's peak memory"], [*shown, ratios])
