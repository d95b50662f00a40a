"""The audit on books with known truth: how often each verdict comes, and how often each interval holds."""

from collections import Counter
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl
import statsmodels.api as sm
from scipy.optimize import minimize

from benchmarks.books import health
from benchmarks.harness import Prepared, on_two_cores, privatized, show
from fairpremium.books import health_book
from insurer_service.audit.rules import BEYOND, UNDECIDED, WITHIN
from insurer_service.audit.verdict import audit
from insurer_service.pricing.groups import group_figures
from shared.records import Floats

DRAWS, ROWS, KEEP = 100, 100_000, 0.8
TARIFFS = ("fair", "unaware")
_SIZES = {"age": 6, "region": 8, "car": 4, "use": 2}
_FEE_SHARE = 0.05 / 0.4


def _norm(values: Floats, weights: Floats) -> float:
    return float(np.sqrt(values**2 @ weights))


def _relative(prices: Floats, weights: Floats) -> Floats:
    return prices / (prices @ weights)


@dataclass(frozen=True)
class Motor:
    """A population of 384 kinds of policy, whose groups' costs are log-linear. Arrays run over the kinds."""

    codes: np.ndarray
    weights: Floats
    groups: Floats
    costs: Floats

    @property
    def fair(self) -> Floats:
        return self.groups @ self.weights @ self.costs

    def tariff(self, name: str) -> Floats:
        """With a fixed fee and a proportional loading on top, which are no proxy."""
        return 0.05 + 0.35 * _relative(self.fair if name == "fair" else self.mixture, self.weights)

    @property
    def mixture(self) -> Floats:
        return (self.groups * self.costs).sum(axis=0)

    @property
    def tolerance(self) -> float:
        """Half the proxy effect of the unaware tariff."""
        return (
            0.35
            / 0.4
            * _norm(_relative(self.mixture, self.weights) - _relative(self.fair, self.weights), self.weights)
            / 2
        )


@cache
def motor(rate: float = 0.3) -> Motor:
    age, region, car, use = codes = np.indices(list(_SIZES.values())).reshape(4, -1)
    weights = (1 + age % 3) * (1 + region / 4) / (1 + car)
    second = 1 / (1 + np.exp(0.9 - 0.7 * car - 0.9 * use + 0.15 * age - 0.3 * (region % 3)))
    common = rate * np.exp(-0.12 * (age - 2.5) + 0.05 * (region - 4) + 0.04 * car + 0.05 * use - 0.2)
    groups, costs = np.array([1 - second, second]), np.array([common, common * np.exp(0.3 - 0.02 * age)])
    return Motor(codes, weights / weights.sum(), groups, costs)


def _true_measures(book: Motor, price: Floats) -> dict[str, float]:
    w, members = book.weights, book.groups * book.weights
    charged, fair = _relative(price, w), _relative(book.fair, w)
    vulnerability, variance = _relative(book.mixture, w) - fair, _norm(charged - 1, w) ** 2
    columns = np.column_stack([np.ones(len(w)), fair, vulnerability])
    held = sm.WLS(charged, columns, w).fit().params[2]
    heads = book.costs / (book.mixture @ w)
    nearest = minimize(
        lambda x: 1e4 * (charged - x[0] - x[1:] @ heads) ** 2 @ w,
        np.array([0.1, 0.4, 0.4]),
        bounds=[(None, None), (0, 1), (0, 1)],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[1:].sum()},
        tol=1e-14,
    )

    def by_group(values: Floats) -> Floats:
        return (members * values).sum(axis=1) / members.sum(axis=1)

    due = _FEE_SHARE + (1 - _FEE_SHARE) * fair
    by_car = np.bincount(book.codes[2], w * held * vulnerability) / np.bincount(book.codes[2], w)
    return {
        "proxy_effect": held * _norm(vulnerability, w),
        "proxy_vulnerability": _norm(vulnerability, w),
        "commercial_loading": _norm(charged - fair, w),
        "proxy_discrimination": nearest.fun / 1e4 / variance,
        "demographic_unfairness": (by_group(charged) - 1) ** 2 @ members.sum(axis=1) / variance,
        "loss ratio of a group": (by_group(book.costs) / by_group(price))[0],
        "loading of a group": (by_group(charged) / by_group(fair))[0] - 1,
        "gap after cost": float(np.diff(by_group(price) - by_group(book.costs))[0]),
        "size along a factor": _norm(by_car, np.bincount(book.codes[2], w)),
        "proxy part of a segment": by_car[3],
        "log gap": float(np.diff(np.log(by_group(charged) / by_group(due)))[0]),
    }


def _intervals(found: dict[str, Any], groups: dict[str, Any]) -> dict[str, Any]:
    gaps = groups["premiums"]["current"]["gap_after_cost"]
    gap = gaps[1] if groups["reference"] == "a" else {"low": -gaps[0]["high"], "high": -gaps[0]["low"]}
    named = {"loss ratio of a group": found["groups"]["loss_ratio"][0], "gap after cost": gap}
    ((level, own),) = found["gap"].items()
    ends = sorted(np.log1p(own[end]) * (1 if level == "b" else -1) for end in ("low", "high"))
    named["log gap"] = {"low": ends[0], "high": ends[1]}
    named["loading of a group"] = found["groups"]["commercial_loading"][0]
    if carriers := found["carriers"]:
        named["size along a factor"] = next(each["size"] for each in carriers["factors"] if each["factor"] == "car")
        for segment in (*carriers["raised_most"], *carriers["lowered_most"]):
            if (segment["factor"], segment["label"]) == ("car", "3"):
                named["proxy part of a segment"] = segment["proxy_effect"]
    return found | named


def on_motor(tariff: str, seed: int, rows: int = ROWS, epsilon: float | None = None) -> tuple[str, dict[str, bool]]:
    """The proxy effect's verdict, and whether each interval holds the truth."""
    book, generator = motor(), np.random.default_rng([seed, 7])
    kind, price = generator.choice(len(book.weights), rows, p=book.weights), book.tariff(tariff)
    true = (generator.random(rows) < book.groups[1, kind]).astype(int)
    frame = pl.DataFrame(dict(zip(_SIZES, book.codes[:, kind], strict=True)))
    frame = frame.with_columns(claims=generator.poisson(book.costs[true, kind]), today=price[kind])
    spec = {"response": "claims", "family": "poisson", "features": list(_SIZES), "categorical": list(_SIZES)}
    spec |= {
        "current_premium": "today",
        "audit": {"tolerance": book.tolerance, "fixed_expense": _FEE_SHARE},
        "seed": seed,
    }
    priced = Prepared.of(frame, spec).priced(privatized(true, KEEP, seed), KEEP, seed, epsilon)
    found = _intervals(audit(priced), group_figures(priced) or {})
    truth = {name: value for name, value in _true_measures(book, price).items() if name in found}
    return found["proxy_verdict"], {
        n: found[n]["low"] - 1e-7 <= value <= found[n]["high"] + 1e-7 for n, value in truth.items()
    }


def on_health(tariff: str, seed: int) -> tuple[str, dict[str, bool]]:
    """Here the heads are wrong in form: age acts within its bands, and the tariff has the true interactions."""
    book, truth = health(seed), health_book(ROWS, seed)
    today = truth.fair if tariff == "fair" else truth.unaware
    effect = float(np.std(truth.unaware / truth.unaware.mean() - truth.fair / truth.fair.mean()))
    spec = book.spec | {"current_premium": "today", "audit": {"tolerance": effect / 2}}
    priced = Prepared.of(book.frame.with_columns(today=today), spec).priced(
        privatized(book.true, KEEP, seed), KEEP, seed
    )
    found, true = audit(priced), effect * (tariff != "fair")
    return found["proxy_verdict"], {
        "proxy_effect": found["proxy_effect"]["low"] <= true <= found["proxy_effect"]["high"]
    }


def main() -> None:
    books = {"Motor": on_motor, "Motor, private at ε = 1": partial(on_motor, epsilon=1.0), "Health": on_health}
    with on_two_cores() as pool:
        found = {
            f"{book}, {tariff}": list(pool.map(partial(draw, tariff), range(DRAWS)))
            for book, draw in books.items()
            for tariff in TARIFFS
        }
    counts = {case: Counter(verdict for verdict, _ in draws) for case, draws in found.items()}
    verdicts = (WITHIN, UNDECIDED, BEYOND)
    show(["Book and tariff", *verdicts], ([case, *(each[v] for v in verdicts)] for case, each in counts.items()))
    covered = {case: [held for _, held in draws] for case, draws in found.items()}

    def share(name: str, draws: list[dict[str, bool]]) -> str:
        held = [each[name] for each in draws if name in each]
        return f"{np.mean(held):.0%}" if held else ""

    names = dict.fromkeys(name for draws in covered.values() for each in draws for name in each)
    pooled = [each for draws in covered.values() for each in draws]
    show(
        ["Interval", *covered, "All"],
        ([name, *(share(name, d) for d in (*covered.values(), pooled))] for name in names),
    )
