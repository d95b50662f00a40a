"""Audits from names alone, on 400,000 people in the ZIP codes of Illinois, with BIFSG beside them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import Prepared, on_two_cores, show
from benchmarks.name_books import RACES, bifsg, draw_names, set_of_names
from benchmarks.shared_fit import Columns, SharedFit, gap_findings, three_findings
from benchmarks.territories import SPEC, StateBook, areas, insurers
from insurer_service.audit.inferred import name_figures
from insurer_service.audit.rules import BEYOND
from insurer_service.audit.verdict import group_findings
from insurer_service.pricing.effect import effect_is_clear

ROWS, DRAWS = 400_000, 20
COMPARED = ["black", "hispanic"]
Record = dict[str, Any]


@dataclass(frozen=True)
class Case:
    source: str
    cost_ratio: float
    epsilon: float | None = None
    # With five, the people of other races have their own names, and the tables have no group for them.
    groups: int = 4


CASES = {
    "Census": Case("census", 1.25),
    "Census, private": Case("census", 1.25, epsilon=1),
    "Census, with other races": Case("census", 1.25, groups=5),
    "Voters": Case("voters", 1.25),
    "Voters, no effect": Case("voters", 1),
}


def _holds(interval: dict[str, float], truth: float) -> bool:
    return interval["low"] <= truth <= interval["high"]


def _by_bifsg(book: StateBook, names: pl.DataFrame, tariff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cost ratios and the gaps by BIFSG's weights. It is given the true fair price."""
    weights = bifsg(names, areas(book.state).select(RACES[:4]).to_numpy().T[:, book.area])
    costs, loadings = (weights @ each / (weights @ book.fair) for each in (book.claims, tariff))
    return costs / costs[0], loadings / loadings[0] - 1


def run(case: Case, seed: int) -> Record:
    book = StateBook.simulate("illinois", ROWS, seed, case.cost_ratio, case.groups)
    names, tariff = draw_names(book.true, seed, case.source), book.real_tariff(insurers("illinois")[seed])
    prepared = Prepared.of(book.frame.with_columns(today=tariff), SPEC | {"current_premium": "today", "seed": seed})
    fit = SharedFit.on(Columns(prepared), set_of_names(prepared, names, seed), seed, case.epsilon)
    real = fit.with_tariff(tariff, seed, with_misfits=True, reference="white", fixed_expense=0)
    result, found = real.evidence[0].result, gap_findings(real)
    stated = name_figures(group_findings(real), result.names)["if_tables_fit_badly"]
    heads = dict(zip(result.levels, result.names.relative_costs[0], strict=True))
    bifsg_ratios, bifsg_gaps = _by_bifsg(book, names, tariff)
    fair = three_findings(fit.with_tariff(book.fair_tariff(0.2 * (seed % 2)), seed, reference="white"))
    record: Record = {"convicted": fair["verdict"] == BEYOND, "proxy_seen": bool(effect_is_clear(fit.priced, None))}
    for race in COMPARED:
        group = RACES.index(race)
        true_gap = book.true_gaps(tariff)[group - 1]
        record[race] = {
            "heads": heads[race] / heads["white"],
            "ratio": 1 + found["cost_difference"][race]["estimate"],
            "bifsg_ratio": bifsg_ratios[group],
            "ratio_holds": _holds(found["cost_difference"][race], case.cost_ratio - 1),
            "ratio_in_range": _holds(stated["cost_difference"][race], case.cost_ratio - 1),
            "gap_error": 100 * (found["gap"][race]["estimate"] - true_gap),
            "bifsg_gap_error": 100 * (bifsg_gaps[group] - true_gap),
            "gap_holds": _holds(found["gap"][race], true_gap),
            "gap_in_range": _holds(stated["gap"][race], true_gap),
        }
    return record


def _means(key: str, form: str) -> Callable[[list[Record]], str]:
    def cell(records: list[Record]) -> str:
        values = [np.array([each[race][key] for each in records]) for race in COMPARED]
        return ", ".join(f"{own.mean():{form}} (sd {own.std():{form.lstrip('+')}})" for own in values)

    return cell


def _count(flags: Iterable[bool]) -> str:
    found = list(flags)
    return f"{sum(found)} of {len(found)}"


def _counts(key: str) -> Callable[[list[Record]], str]:
    return lambda records: _count(each[race][key] for each in records for race in COMPARED)


LINES: dict[str, Callable[[list[Record]], str]] = {
    "The audit's cost ratio": _means("ratio", ".3f"),
    "The best estimates' ratio": _means("heads", ".3f"),
    "BIFSG's ratio": _means("bifsg_ratio", ".3f"),
    "The ratio's interval holds the truth": _counts("ratio_holds"),
    "Its range for badly fitting tables does": _counts("ratio_in_range"),
    "Real tariffs: the gap's error, in points": _means("gap_error", "+.1f"),
    "BIFSG's error": _means("bifsg_gap_error", "+.1f"),
    "The gap's interval holds the truth": _counts("gap_holds"),
    "Its range for badly fitting tables holds it": _counts("gap_in_range"),
    "A proxy effect is seen in the claims": lambda records: _count(each["proxy_seen"] for each in records),
    "The fair tariff is beyond tolerance": lambda records: _count(each["convicted"] for each in records),
}


def main() -> None:
    with on_two_cores() as pool:
        for name, case in CASES.items():
            records = list(pool.map(run, [case] * DRAWS, range(DRAWS)))
            show([name, "Black and Hispanic people"], ([title, line(records)] for title, line in LINES.items()))
