"""Two million policies in 3,000 and in 30,000 territories, and quotes from 50,000. Each service is held to 4 GB."""

import json
from statistics import median
from typing import Any

import numpy as np

from benchmarks.harness import ROUNDS, as_parquet, load, running, seconds, show
from benchmarks.memory import PeakMemory
from benchmarks.quotes import Load
from benchmarks.territories import SPEC, StateBook, area_file, territory

ROWS, GROUPS, CAP = 2_000_000, 4, 4
_CONNECTIONS = 8
# Every territory keeps a level of its own.
_UNMERGED = SPEC | {"transform": {"min_level_people": 12}}


def _fit(count: int, *, is_whole: bool) -> list[str]:
    """A whole fit is on a private set, with an audit, positions and populations."""
    state = f"simulated {count}"
    book = StateBook.simulate(state, ROWS, 0, 1.3, GROUPS)
    frame = book.frame.with_columns(group=np.array(list("abcd"))[book.true], today=5000 * book.unaware)
    spec = _UNMERGED | ({"current_premium": "today", **territory(groups=GROUPS)} if is_whole else {})
    private: dict[str, Any] = {"release_epsilon": 1} if is_whole else {}
    with running() as (services, custodian, actuary), PeakMemory(services, CAP) as memory:
        portfolio = load(custodian, actuary, "book", frame, "group", keep_probability=0.8, **private)
        areas = actuary.upload(as_parquet(area_file(state, GROUPS))).id if is_whole else None
        models = []
        fitting = seconds(lambda: models.append(actuary.wait(actuary.fit(portfolio, "book", spec, areas=areas).id).id))
        reading = seconds(lambda: (actuary.prices(models[0]), actuary.report(models[0])))
        exporting = seconds(lambda: [actuary.export(models[0], kind) for kind in ("tables", "onnx", "pmml")])
        intervals = seconds(lambda: actuary.intervals(models[0]))
    times = (f"{taken:.0f} s" for taken in (fitting, reading, exporting, intervals))
    peaks = (f"{memory.gigabytes[party]:.1f} GB" for party in ("insurer", "ttp"))
    return ["Private, audited and smoothed" if is_whole else "Exact", f"{count:,}", *times, *peaks]


def _quotes() -> None:
    with running() as (services, custodian, actuary):
        connection = json.loads(services.connection_file.read_text())
        port, loads = int(services.urls["insurer"].rpartition(":")[2]), {}
        for count in (500, 50_000):
            state = f"simulated {count}"
            book = StateBook.simulate(state, 100_000, 0)
            portfolio = load(
                custodian, actuary, state[10:], book.frame.with_columns(d=book.true), "d", keep_probability=1
            )
            areas = actuary.upload(as_parquet(area_file(state))).id
            model = actuary.wait(actuary.fit(portfolio, state[10:], SPEC | territory(groups=0), areas=areas).id).id
            loads[count] = Load(connection, port, model), book.frame.head(1).to_dicts()
        rounds = [[each.rate(policies, _CONNECTIONS) for each, policies in loads.values()] for _ in range(ROUNDS)]
    few, many = map(median, zip(*rounds, strict=True))
    show(
        ["Single quotes a second, 500 levels", "50,000 levels", "Ratio"],
        [[f"{few:,.0f}", f"{many:,.0f}", f"{many / few:.2f}"]],
    )


def main() -> None:
    headers = ["Fit", "Territories", "Request to ready", "Prices and report", "Exports", "Intervals", "Insurer", "TTP"]
    show(headers, (_fit(count, is_whole=is_whole) for is_whole in (False, True) for count in (3000, 30_000)))
    _quotes()
