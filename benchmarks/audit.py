"""An audit of *measure*: how well the best test tells crafted neighbours apart, as a lower bound on ε."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from unittest.mock import patch

import numpy as np
import polars as pl
from scipy.optimize import brentq
from scipy.stats import beta, norm

from benchmarks.harness import MemoryAccount, Prepared, show
from shared.design.design import Design
from shared.records import Floats, Indices
from ttp_service.custody.from_names import classes_of
from ttp_service.names.classifier import classifier_for
from ttp_service.names.tables import built_in_tables
from ttp_service.noise.classes import Classes
from ttp_service.release import mechanism
from ttp_service.release.accounting import DELTA, units_of
from ttp_service.release.measure import PaidNoising, PrivateMeasure
from ttp_service.sums.basis import Basis
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import WHOLE, Query

DRAWS = 20_000
_PEOPLE = 200


@dataclass(frozen=True)
class Neighbours:
    query: Query
    first: Indices
    second: Indices
    classes: Classes | None = None

    @property
    def levels(self) -> int:
        return len(self.classes.prior) if self.classes else 2

    def sums(self, reported: Indices) -> Indices:
        return mechanism.bounded_sums(self.query, reported, self.levels, self.classes)


def crafted(weights: list[float], value: int) -> Neighbours:
    """Person 0 has a row for each weight, and is in level 0 or has `value`. Person 1 adds nothing."""
    rows = len(weights) + 1
    cells = Design(numbers=np.empty((0, 1)), codes=np.empty((0, 1)), sizes=[])
    layout = Layout(cells, np.zeros(rows, int), np.append(np.zeros(len(weights), int), 1))
    return Neighbours(
        Query(layout, np.array([*weights, 0.0]), Basis.of_matrix(np.ones((1, 1)))),
        np.array([0, 1]),
        np.array([value, 1]),
    )


@cache
def in_the_audits_sum() -> Neighbours:
    """The query that an audit really asks, where person 0 has a giant claim and a giant premium."""
    generator = np.random.default_rng(0)
    frame = pl.DataFrame({"band": np.arange(_PEOPLE) % 2, "claims": generator.gamma(1, 1, _PEOPLE)})
    frame = frame.with_columns(today=generator.uniform(1, 2, _PEOPLE))
    frame[0, "claims"] = frame[0, "today"] = 1e4
    spec = {"response": "claims", "family": "tweedie", "features": ["band"], "current_premium": "today"}
    reported = np.arange(_PEOPLE) // 2 % 2
    with patch("ttp_service.release.measure.bounded_sums", wraps=mechanism.bounded_sums) as summing:
        Prepared.of(frame, spec).priced(reported, 1, epsilon=100)
    query, first, *_ = summing.call_args.args
    second = first.copy()
    second[query.layout.person[0]] = 1 - first[query.layout.person[0]]
    return Neighbours(query, first, second)


def with_names() -> dict[str, Neighbours]:
    """Person 0 has the two classes of names that are furthest apart, or the heaviest one and then none."""
    classes = classes_of(classifier_for(built_in_tables("us-race"), ("surname", "first")).description(), 1)
    distances = np.linalg.norm(classes.steps[:, :, None] - classes.steps[:, None], axis=0)
    one, other = np.unravel_index(distances.argmax(), distances.shape)
    heaviest = np.linalg.norm(classes.steps, axis=0).argmax()
    query = crafted([1e3], 0).query
    weighted = replace(query, priors=np.full((4, 2), 0.25))
    changed = np.array([one, 0]), np.array([other, 0])
    return {
        "A changed name": Neighbours(query, *changed, classes),
        "A removed name": Neighbours(query, np.array([heaviest, 0]), np.array([-1, 0]), classes),
        "A changed name, in the conventional totals": Neighbours(weighted, *changed, classes),
    }


NEIGHBOURS = {
    "A changed value": crafted([1e3], 1),
    "A removed record": crafted([1e3], -1),
    "A person with 1,000 rows": crafted([1.0] * 1000, 1),
}


@contextmanager
def noise_halved() -> Iterator[None]:
    """Four times the charge gets past OpenDP's own check, with half the noise."""
    with patch(
        "ttp_service.release.measure.add_noise", lambda sums, units, study: mechanism.add_noise(sums, 4 * units)
    ):
        yield


@contextmanager
def bounding_removed() -> Iterator[None]:
    with patch.object(mechanism, "on_grid", lambda vectors: (vectors * mechanism.GRID).astype(np.int64)):
        yield


def _statistics(case: Neighbours, reported: Indices, epsilon: float, draws: int) -> Floats:
    def released() -> Floats:
        noising = PaidNoising(MemoryAccount(units_of(epsilon)), None)
        return PrivateMeasure(reported, case.levels, noising, case.classes)(case.query, WHOLE).ravel()

    return np.array([released() for _ in range(draws)])


def gaussian_epsilon(separation: float) -> float:
    """The exact ε at δ of two unit Gaussians this far apart (Balle and Wang)."""

    def excess(epsilon: float) -> float:
        far = np.exp(epsilon + norm.logcdf(-separation / 2 - epsilon / separation))
        return float(norm.cdf(separation / 2 - epsilon / separation) - far - DELTA)

    return float(brentq(excess, 0, 1000)) if separation > 0 and excess(0) > 0 else 0.0


def lower_bound(case: Neighbours, epsilon: float, draws: int, confidence: float = 0.95) -> float:
    """From Clopper–Pearson limits on the two error rates of a threshold that is fixed before any draw.

    The errors bound the separation of a Gaussian mechanism from below, and so its ε. A bound that assumed no
    shape would need millions of draws to reach an ε of 1 at this δ, and so could not fail.
    """
    means = [case.sums(each).ravel() / mechanism.GRID for each in (case.first, case.second)]
    direction = means[0] - means[1]
    threshold = direction @ (means[0] + means[1]) / 2
    first, second = (_statistics(case, each, epsilon, draws) @ direction for each in (case.first, case.second))
    wrong = ((first <= threshold).sum(), (second > threshold).sum())
    highest = [beta.ppf((1 + confidence) / 2, count + 1, draws - count) if count < draws else 1 for count in wrong]
    return gaussian_epsilon(float(-norm.ppf(highest).sum()))


def main() -> None:
    def cells(case: Neighbours) -> Iterator[str]:
        for variant in (nullcontext, noise_halved, bounding_removed):
            with variant():
                yield f"{lower_bound(case, 1, DRAWS):.2f}"

    cases = NEIGHBOURS | {"A giant claim and premium, in the audit's sum": in_the_audits_sum()} | with_names()
    rows = ([name, *cells(case)] for name, case in cases.items())
    show(
        ["Neighbours", "As released", "Noise halved", "Bounding removed"], rows, "95% lower bound on ε; the claim is 1"
    )
