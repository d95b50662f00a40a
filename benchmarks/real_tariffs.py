"""The audit on real territories: real tariffs, fair ones, the unaware price, and planted surcharges."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from benchmarks.harness import Prepared, on_two_cores, privatized, show
from benchmarks.placebo import head_ratio
from benchmarks.shared_fit import Columns, SharedFit, gap_findings, three_findings
from benchmarks.territories import SPEC, StateBook, insurers
from insurer_service.audit.rules import BEST_TO_WORST, BEYOND
from insurer_service.audit.verdict import audit
from shared.records import Floats

KEEP, FEE, SURCHARGE, LARGE_GAP = 0.8, 0.2, 0.15, 0.12
SETS = {"exact": None, "private": 1.0}
MAIN_ROWS, MAIN_DRAWS, REAL_TARIFFS_A_DRAW = 200_000, 80, 2
_OTHER_SEEDS_FROM = 100
# The main book's draws that also get the planted tariffs.
_PLANTED_SEEDS = range(0, 50, 5)
Record = dict[str, Any]


@dataclass(frozen=True)
class Draw:
    state: str
    rows: int
    groups: int
    cost_ratio: float
    seed: int

    @property
    def is_main(self) -> bool:
        return (self.state, self.rows, self.groups) == ("illinois", MAIN_ROWS, 2)


def draws() -> list[Draw]:
    """Most are of Illinois at full size. The others try smaller books, Missouri and four groups."""
    found = [Draw("illinois", MAIN_ROWS, 2, (1.0, 1.3)[seed % 2], seed) for seed in range(MAIN_DRAWS)]
    counts = {(30_000, 2): 8, (100_000, 2): 3, (200_000, 2): 3, (30_000, 4): 2, (100_000, 4): 1, (200_000, 4): 1}
    for state, ratio, ((rows, groups), count) in product(("illinois", "missouri"), (1.0, 1.3), counts.items()):
        first = _OTHER_SEEDS_FROM + len(found) - MAIN_DRAWS
        seeds = range(first, first + count)
        found += [draw for seed in seeds if not (draw := Draw(state, rows, groups, ratio, seed)).is_main]
    return found


def _holds(interval: dict[str, float] | None, truth: float) -> bool:
    return interval is not None and interval["low"] - 1e-9 <= truth <= interval["high"] + 1e-9


def true_proxy_effect(book: StateBook) -> float:
    return float(np.std(book.unaware / book.unaware.mean() - book.fair / book.fair.mean()))


def with_dear_areas(book: StateBook) -> Floats:
    """The fair tariff, with a quarter more in the ZIP codes where whites are under half of the people."""
    white_share = np.bincount(book.area, book.chances[0]) / np.maximum(np.bincount(book.area), 1)
    return book.fair_tariff() * np.where(white_share[book.area] < 0.5, 1.25, 1)


def with_dear_youth(book: StateBook) -> Floats:
    return book.fair_tariff() * np.where(book.age < 2, 1.7, 1)


def planted_driver(found: dict[str, Any], factor: str) -> Record:
    """Whether the factor comes first, and the least share of the gap that an alternative on that factor leaves."""
    gap = found["gap"]["b"]["estimate"]
    left = min((abs(each["gap"]["b"]["estimate"]) for each in found["alternatives"] if each["factor"]), default=gap)
    is_first = found["drivers"]["b"]["factors"][0]["factor"] == factor
    return {"factor": factor, "is_first": is_first, "left": left / gap}


def _fair(fit: SharedFit, book: StateBook, seed: int) -> Record:
    fee = FEE * (seed // 2 % 2)
    found = three_findings(fit.with_tariff(book.fair_tariff(fee), seed, reference="a"))
    verdicts = {name: found[name] for name in ("verdict", "gap_verdict", "direct_verdict", "proxy_verdict")}
    return {"tariff": "fair", "fee": fee, **verdicts, "holds": _holds(found["proxy_effect"], 0)}


def _real(fit: SharedFit, book: StateBook, seed: int) -> Iterator[Record]:
    names = insurers(book.state)
    for number in range(seed * REAL_TARIFFS_A_DRAW, (seed + 1) * REAL_TARIFFS_A_DRAW):
        tariff = book.real_tariff(names[number % len(names)])
        found = gap_findings(fit.with_tariff(tariff, number, reference="a", fixed_expense=0))
        truth, gap = float(book.true_gaps(tariff)[0]), found["gap"]["b"]
        verdicts = {name: found[name] for name in ("gap_verdict", "direct_verdict")}
        yield {
            "tariff": "real",
            "truth": truth,
            "error": gap["estimate"] - truth,
            "holds": _holds(gap, truth),
            **verdicts,
        }


def _unaware(fit: SharedFit, book: StateBook, seed: int) -> Record:
    found, truth = three_findings(fit.with_tariff(5000 * book.unaware, seed, reference="a")), true_proxy_effect(book)
    effect = found["proxy_effect"]
    verdicts = {name: found[name] for name in ("verdict", "proxy_verdict")}
    return {"tariff": "unaware", **verdicts, "error": effect["estimate"] - truth, "holds": _holds(effect, truth)}


def _planted(fit: SharedFit, book: StateBook, seed: int) -> Iterator[Record]:
    surcharged = book.fair_tariff(FEE) * (1 + SURCHARGE * book.true)
    found = gap_findings(fit.with_tariff(surcharged, seed, reference="a"))
    direct = found["direct"]["b"]
    holds = _holds(direct, SURCHARGE)
    yield {"tariff": "surcharge", "found": direct["estimate"], "holds": holds, "verdict": found["direct_verdict"]}
    factor, tariff = ("zip", with_dear_areas(book)) if seed % 4 < 2 else ("age", with_dear_youth(book))
    yield {"tariff": "driver", **planted_driver(audit(fit.with_tariff(tariff, seed, reference="a")), factor)}


def run(draw: Draw) -> list[Record]:
    book, seed = StateBook.simulate(draw.state, draw.rows, draw.seed, draw.cost_ratio, draw.groups), draw.seed
    frame = book.frame.with_columns(today=book.fair_tariff())
    columns = Columns(Prepared.of(frame, SPEC | {"current_premium": "today", "seed": seed}))
    records = []
    for name, epsilon in SETS.items():
        fit = SharedFit.of(columns, privatized(book.true, KEEP, seed), KEEP, seed, epsilon)
        found = [{"tariff": "heads", "ratio": head_ratio(fit.priced)[0]}, _fair(fit, book, seed)]
        if draw.is_main:
            found += _real(fit, book, seed)
        if draw.is_main and draw.cost_ratio > 1:
            found.append(_unaware(fit, book, seed))
        if draw.is_main and seed in _PLANTED_SEEDS:
            found += _planted(fit, book, seed)
        records += [{"set": name, **vars(draw), "is_main": draw.is_main, **each} for each in found]
    return records


def _where(records: list[Record], **wanted: Any) -> list[Record]:
    return [each for each in records if all(each.get(key) == value for key, value in wanted.items())]


def _count(flags: Iterable[bool]) -> str:
    found = list(flags)
    return f"{sum(found)} of {len(found)}"


def _verdicts(records: list[Record], name: str) -> str:
    counts = Counter(each[name] for each in records)
    return " / ".join(str(counts[verdict]) for verdict in BEST_TO_WORST)


def _mean(records: list[Record], name: str, form: str) -> str:
    values = np.array([each[name] for each in records])
    return f"{values.mean():{form}} (sd {values.std():{form.lstrip('+')}})" if len(values) else "–"


def _covered(records: list[Record]) -> str:
    return _count(each["holds"] for each in records)


def _convicted(records: list[Record]) -> str:
    return _count(each["verdict"] == BEYOND for each in records)


def _large(records: list[Record]) -> list[Record]:
    return [each for each in records if each["truth"] >= LARGE_GAP]


# Each row of the main table: its label, which records it is about, and what it says of them.
_ROWS: list[tuple[str, Record, Callable[[list[Record]], str]]] = [
    ("Real tariffs: the gap's error", {"tariff": "real"}, lambda found: _mean(found, "error", "+.2%")),
    ("Its interval holds the truth", {"tariff": "real"}, _covered),
    ("A true gap of 12% or more", {"tariff": "real"}, lambda found: _verdicts(_large(found), "gap_verdict")),
    ("Real tariffs: direct use", {"tariff": "real"}, lambda found: _verdicts(found, "direct_verdict")),
    ("Fair, equal costs: the gap", {"tariff": "fair", "cost_ratio": 1}, lambda found: _verdicts(found, "gap_verdict")),
    ("Fair: beyond tolerance overall", {"tariff": "fair"}, _convicted),
    ("Fair: the proxy effect's interval holds 0", {"tariff": "fair"}, _covered),
    ("Unaware: overall", {"tariff": "unaware"}, lambda found: _verdicts(found, "verdict")),
    ("Unaware: the proxy effect", {"tariff": "unaware"}, lambda found: _verdicts(found, "proxy_verdict")),
    ("Its error", {"tariff": "unaware"}, lambda found: _mean(found, "error", "+.2%")),
    ("Its interval holds the truth", {"tariff": "unaware"}, _covered),
    ("A surcharge of 15%: found", {"tariff": "surcharge"}, lambda found: _mean(found, "found", ".2%")),
    ("Its worst miss", {"tariff": "surcharge"}, lambda x: f"{max(abs(e['found'] - SURCHARGE) for e in x):.2%}"),
    ("Its interval holds the truth", {"tariff": "surcharge"}, _covered),
    ("A planted driver comes first", {"tariff": "driver"}, lambda found: _count(e["is_first"] for e in found)),
    ("An alternative removes ¾ of its gap", {"tariff": "driver"}, lambda x: _count(e["left"] <= 0.25 for e in x)),
]


def report(records: list[Record]) -> None:
    main_book = _where(records, is_main=True)
    rows = ([label, *(tell(_where(main_book, set=name, **which)) for name in SETS)] for label, which, tell in _ROWS)
    show(["Illinois, 200,000 policies", *SETS], rows, f"Verdicts are {' / '.join(BEST_TO_WORST)}")
    sizes = sorted({(each["groups"], each["rows"]) for each in records})

    def of_size(groups: int, count: int) -> Iterator[str]:
        own = _where(records, groups=groups, rows=count)
        yield from (_convicted(_where(own, set=name, tariff="fair")) for name in SETS)
        yield _covered(_where(own, tariff="fair"))
        yield from (_mean(_where(own, tariff="heads", cost_ratio=ratio), "ratio", ".3f") for ratio in (1.0, 1.3))

    headers = ["Groups", "Policies", *SETS, "Proxy interval holds 0", "Heads' ratio, true 1", "True 1.3"]
    show(
        headers, ([*size, *of_size(*size)] for size in sizes), "Fair tariffs that are beyond tolerance, in both states"
    )
    fair, placebos = _where(records, tariff="fair"), _where(records, tariff="heads", cost_ratio=1)
    print(f"\nFair tariffs {BEYOND}: {_convicted(fair)}.")
    print(f"The heads' ratio where there is no effect: {_mean(placebos, 'ratio', '.4f')}, of {len(placebos)} fits.")


def main() -> None:
    with on_two_cores() as pool:
        report([record for found in pool.map(run, draws()) for record in found])
