"""Smoothing against dense kriging, and on books whose true prices are known."""

import numpy as np
import polars as pl
import pytest

from benchmarks import smoothing
from benchmarks.harness import Prepared, privatized
from benchmarks.territories import SPEC, StateBook, area_file, territory
from insurer_service.territories.field import Geography, Observations, Posterior, Smoothing, learn_prior
from tests.public_data import data_file

PRIOR = Smoothing(range_km=30, shared_deviation=0.3, own_deviation=0.1)
GUESS = Smoothing(range_km=100, shared_deviation=0.1, own_deviation=0.2)


def simulated_field(count):
    generator = np.random.default_rng(0)
    points = np.column_stack([generator.uniform(0, 300, (count, 2)), np.zeros(count)])
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    covariance = 0.3**2 * np.exp(-distances / 30) + 0.1**2 * np.eye(count)
    precisions = generator.uniform(5, 200, count)
    values = 2 + generator.multivariate_normal(np.zeros(count), covariance + np.diag(1 / precisions), method="cholesky")
    return points, covariance, Observations(values, precisions)


def test_the_posterior_is_that_of_dense_kriging():
    points, covariance, (values, precisions) = simulated_field(400)
    precisions[:40] = 0
    points[-1], covariance[-1, :-1], covariance[:-1, -1] = np.nan, 0, 0
    seen = precisions > 0
    inverse = np.linalg.inv(covariance[np.ix_(seen, seen)] + np.diag(1 / precisions[seen]))
    constant = inverse.sum(axis=0) @ values[seen] / inverse.sum()
    weights = covariance[:, seen] @ inverse

    posterior = Posterior(Geography.of(points, np.zeros(len(points))), PRIOR, precisions)
    misses = posterior.mean(values) - (constant + weights @ (values[seen] - constant))
    assert np.sqrt(np.mean(misses**2)) < 0.01 and abs(misses[-1]) < 0.005
    deviations = np.sqrt(np.diag(covariance - weights @ covariance[seen]))
    np.testing.assert_allclose(posterior.errors(4000, np.random.default_rng(1)).std(axis=0), deviations, rtol=0.07)


def test_the_prior_is_learned_from_the_data():
    points, _, observed = simulated_field(1200)
    found = learn_prior(Geography.of(points, np.zeros(len(points))), observed, 1, start=GUESS)
    assert found.model_dump() == pytest.approx(PRIOR.model_dump(), rel=0.35)
    shuffled = learn_prior(Geography.of(points[::-1], np.zeros(len(points))), observed, 1, start=GUESS)
    assert shuffled.shared_deviation < 0.1 or shuffled.range_km < 3


def test_positions_do_not_reach_the_ttp():
    book, areas = StateBook.simulate("simulated 300", 20_000, 0), area_file("simulated 300")
    moved = areas.with_columns(pl.col("latitude", "longitude").shuffle(0))
    # Which thin territories share a level does depend on the positions, so here none is thin.
    spec = SPEC | territory() | {"transform": {"min_level_people": 1}}
    first, second = (Prepared.of(book.frame, spec, each).request.pack() for each in (areas, moved))
    assert first == second


@pytest.mark.parametrize("epsilon", [None, 1.0])
def test_smoothing_does_not_bring_the_proxy_effect_back(epsilon):
    """All territories cost the same, and all are thin. The dearer group lives in the north."""
    generator, rows = np.random.default_rng(0), 60_000
    areas = area_file("simulated 2000")
    area = generator.integers(0, 2000, rows)
    is_north = (areas["latitude"] > areas["latitude"].median()).to_numpy()[area]
    true = (generator.random(rows) < np.where(is_north, 0.8, 0.2)).astype(int)
    frame = pl.DataFrame({"zip": areas["zip"].gather(area), "claims": generator.poisson(0.5 * 1.5**true)})
    spec = {"response": "claims", "family": "poisson", "features": ["zip"], **territory(groups=0)}
    priced = Prepared.of(frame, spec, areas).priced(privatized(true, 0.9, 0), 0.9, epsilon=epsilon)

    def north_over_south(prices):
        return prices[is_north].mean() / prices[~is_north].mean()

    assert north_over_south(priced.unaware) == pytest.approx(north_over_south(frame["claims"].to_numpy()), abs=0.03)
    assert north_over_south(priced.fair) == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_positions_help_in_illinois_and_shuffled_ones_do_no_harm():
    data_file("us/illinois.csv.gz")
    errors = {name: [] for name in ("No areas", "Positions", "Shuffled positions")}
    for seed in range(4):
        book = StateBook.simulate("illinois", 100_000, seed)
        for name, found in errors.items():
            found.append(smoothing.log_error(smoothing.fitted(book, name, seed, None), book))
    plain, smoothed, shuffled = map(np.mean, errors.values())
    assert smoothed <= 0.14 < plain
    assert shuffled <= plain + 0.002


@pytest.mark.slow
def test_smoothing_lowers_the_deviance_of_real_claims():
    data_file("beMTPL97.csv.gz")
    without, alone, smoothed = (smoothing.belgian_deviance(use, 0) for use in ("No postcode", "Alone", "Smoothed"))
    assert smoothed < min(alone, without)


@pytest.mark.slow
def test_populations_sharpen_p_and_wrong_ones_cause_no_finding():
    data_file("us/illinois.csv.gz")
    plain, right, wrong = (
        np.array([smoothing.findings(name, 1.0, 50_000, seed) for seed in range(3)])
        for name in ("No areas", "Populations", "Shuffled populations")
    )
    error_of_p, convicted = 0, 3
    assert right[:, error_of_p].mean() < 0.6 * plain[:, error_of_p].mean()
    assert wrong[:, error_of_p].mean() < 1.1 * plain[:, error_of_p].mean()
    assert not wrong[:, convicted].any()
