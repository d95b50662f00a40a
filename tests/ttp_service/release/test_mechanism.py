"""The private release's bound, noise and accounting, and that nothing else of a private set gets out."""

from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays

from benchmarks import audit, books
from benchmarks.harness import MemoryAccount, Prepared, kl, privatized
from shared.design.design import Design
from shared.errors import RefusedFitError
from tests.system import SPEC, small_book
from ttp_service.release.accounting import UNITS_PER_RHO, epsilon_of, units_of
from ttp_service.release.measure import PaidNoising, PrivateMeasure, PrivateSet
from ttp_service.release.mechanism import GRID, add_noise, bounded_sums, on_grid
from ttp_service.residual.private_fit import fit_private
from ttp_service.sums.basis import Basis
from ttp_service.sums.layout import Layout
from ttp_service.sums.measuring import WHOLE, Query


@given(arrays(np.float64, (3, 7)))
def test_any_vector_comes_out_bounded(vectors):
    assert all(sum(int(value) ** 2 for value in row) <= GRID**2 for row in on_grid(vectors))


def test_a_vector_within_the_bound_is_kept():
    assert on_grid(np.array([[0.6, -0.3], [30, 40]])) / GRID == pytest.approx(
        np.array([[0.6, -0.3], [0.6, 0.8]]), abs=1e-6
    )


@pytest.mark.parametrize(
    "weights", [[1.0] * 1_000_000, [np.nan], [np.inf, -np.inf], [1e308, 1e308], [-1e30]], ids=range(5)
)
def test_one_person_moves_the_sums_by_at_most_the_sensitivity(weights):
    case = audit.crafted(weights, 1)
    first, second = (bounded_sums(case.query, reported, 2) for reported in (case.first, case.second))
    assert np.sum((first - second).astype(object) ** 2) <= 2 * GRID**2


@pytest.mark.parametrize("weight", [1e-3, 1.0, 1e30, 1e200, 1e-200, np.nan], ids=str)
@pytest.mark.parametrize("codes", [[5], [5] * 400, list(range(300))], ids=len)
def test_a_person_in_many_levels_of_a_large_factor_is_bounded_as_a_whole(codes, weight):
    cells = Design(numbers=np.empty((0, 300)), codes=[np.arange(300)], sizes=[300])
    layout = Layout(cells, np.array([*codes, 0]), np.array([0] * len(codes) + [1]))
    basis = Basis(cells.partition, np.ones((1, 1)), np.full(300, 4.0))
    query = Query(layout, np.array([weight] * len(codes) + [0.0]), basis)
    own, nothing = bounded_sums(query, np.array([0, -1]), 2)
    assert np.sum(own.astype(object) ** 2) <= GRID**2 and not nothing.any()
    if 1e-100 < weight < 1e100:
        vector = weight * np.append(len(codes), 4.0 * np.bincount(codes, minlength=300))
        assert own / GRID == pytest.approx(vector / max(np.linalg.norm(vector), 1), abs=1e-6)


def test_the_accounting_is_a_little_above_the_exact_gaussian_one():
    for epsilon in (0.25, 1, 4):
        assert epsilon_of(units_of(epsilon)) <= epsilon < epsilon_of(units_of(epsilon) + 1)
        assert 0.88 * epsilon < audit.gaussian_epsilon(np.sqrt(2 * units_of(epsilon) / UNITS_PER_RHO)) < epsilon
    assert units_of(4) // units_of(1) == 12


def test_the_noise_has_the_stated_size_and_never_repeats():
    first, second = (add_noise(np.zeros((2, 5000), np.int64), units_of(1)) / GRID for _ in range(2))
    assert first.std() == pytest.approx(1 / np.sqrt(units_of(1) / UNITS_PER_RHO), rel=0.05)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.06


def test_a_fit_cannot_measure_more_than_it_paid_for():
    case = audit.NEIGHBOURS["A changed value"]
    measure = PrivateMeasure(case.first, 2, PaidNoising(MemoryAccount(units_of(1)), None))
    measure(case.query, WHOLE - 1)
    with pytest.raises(RuntimeError, match="paid for"):
        measure(case.query, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variant", "holds"),
    [
        *((name, nullcontext, True) for name in audit.NEIGHBOURS),
        ("A changed value", audit.noise_halved, False),
        ("A person with 1,000 rows", audit.bounding_removed, False),
    ],
)
def test_the_audit_passes_and_catches_a_broken_mechanism(name, variant, holds):
    """The noise cannot be seeded, so the confidence is high enough that chance never fails this."""
    with variant():
        assert (audit.lower_bound(audit.NEIGHBOURS[name], 8, 700, confidence=1 - 1e-6) <= 8) == holds


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "holds"), [(nullcontext, True), (audit.noise_halved, False)])
def test_the_audit_of_the_mechanism_holds_on_the_sum_that_audits_a_tariff(variant, holds):
    case = audit.in_the_audits_sum()
    with variant():
        assert (audit.lower_bound(case, 8, 700, confidence=1 - 1e-6) <= 8) == holds


def answer(prepared, stored, account):
    opened = PrivateSet.of(stored, prepared.request, PaidNoising(account, 0))
    try:
        delivery = fit_private(prepared.request, opened.person, opened.levels, opened.channel, opened.measure, 100)
    except RefusedFitError as error:
        return str(error), error.columns
    return delivery.model_copy(update={"result": delivery.result.model_copy(update={"fit_seconds": 0})}).pack()


@pytest.mark.slow
@pytest.mark.parametrize("spec", [{}, {"holdout": 0.3, "current_premium": "amount"}, {"base_price": "years"}], ids=str)
@pytest.mark.parametrize("is_noise_known", [True, False])
def test_with_the_noisy_sums_fixed_the_stored_values_change_nothing(spec, is_noise_known):
    book = small_book(4000)
    prepared, north = Prepared.of(book, SPEC | spec), (book["region"] == "north").to_numpy().astype(int)
    ordinary = privatized((book["sex"] == "male").to_numpy().astype(int), 0.9, 0)
    sets = [prepared.attributes(reported, 0.9) for reported in (ordinary, np.where(np.arange(4000) < 9, north | 1, -1))]
    if not is_noise_known:
        unknown = sets[0].attributes[0].model_copy(update={"noise": None})
        sets = [each.model_copy(update={"attributes": [unknown]}) for each in sets]
    answers = []
    for drawn_from, other in (sets, sets[::-1]):
        account = MemoryAccount(units_of(2))
        answers.append(answer(prepared, drawn_from, account))
        assert answer(prepared, other, account) == answers[-1]
    assert isinstance(answers[0], bytes)
    assert "no ids in common" in answers[1][0]


@pytest.mark.slow
def test_a_private_fit_recovers_the_health_books_fair_price():
    errors = []
    for seed in range(4):
        book = books.health(seed)
        priced = Prepared.of(book.frame, book.spec).priced(privatized(book.true, 0.8, seed), 0.8, seed, 1)
        errors.append(kl(book.fair, priced.fair))
        assert priced.single.result.matched_percent == 100
    assert np.mean(errors) <= 0.21


@pytest.mark.slow
@pytest.mark.parametrize(("make", "identified"), [(books.anchored, True), (books.health, False)])
def test_the_keep_probability_is_estimated_from_noisy_sums(make, identified):
    book = make(0)
    prepared = Prepared.of(book.frame, book.spec)
    noising = PaidNoising(MemoryAccount(units_of(1)), 0)
    opened = PrivateSet.of(prepared.attributes(privatized(book.true, 0.8, 0), 0.8), prepared.request, noising)
    noise = fit_private(prepared.request, opened.person, opened.levels, None, opened.measure, 100).result.noise
    assert noise.identified == identified
    assert noise.interval[0] - 0.01 < 0.8 < noise.interval[1] + 0.01
    assert not identified or noise.keep_probability == pytest.approx(0.8, abs=0.03)
