import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from fairlearn import metrics
from scipy.optimize import minimize

from benchmarks import books
from benchmarks.harness import Prepared, codes_of, kl, own_group, privatized
from shared.errors import InputError, RefusedFitError
from shared.options import FitOptions
from tests.references import REFERENCES
from tests.system import SPEC, csv, small_book
from ttp_service.exact.checks import cross_check
from ttp_service.exact.estimators.noise_rate import anchor_estimate, estimate_noise, likelihood_estimate
from ttp_service.exact.statistics.parity_metrics import measure_parity
from ttp_service.noise.channel import Channel
from ttp_service.sums.softmax import project_onto_simplex


def prepared(book):
    return Prepared.of(book.frame, book.spec)


def dummies(book):
    return np.column_stack([np.ones(len(book)), book["age"], book["region"] == "north", book["region"] == "south"])


def test_randomized_response_keeps_the_level_as_often_as_it_says():
    channel = Channel.randomized_response(3, Channel.keep_probability_of(3, np.log(8)))
    assert (channel.keep_probability, channel.epsilon) == pytest.approx((0.8, np.log(8)))
    true = np.ones(200_000, int)
    first, second = channel.draw(true), channel.draw(true)
    assert np.bincount(first) / len(true) == pytest.approx([0.1, 0.8, 0.1], abs=0.006)
    assert (first != second).any()
    assert pytest.approx(np.array([[-1 / 7, 9 / 7, -1 / 7], [0, 0, 0]])) == channel.weights(np.array([1, -1])).T


@pytest.mark.parametrize("keep", [0.5, 0.2, 1.01, float("nan")])
def test_an_invalid_channel_cannot_exist(keep):
    with pytest.raises(InputError, match="keep_probability"):
        Channel.randomized_response(2, keep)


def test_projection_onto_the_simplex():
    assert project_onto_simplex(np.array([0.8, 0.3, -0.1])) == pytest.approx([0.75, 0.25, 0])


@pytest.mark.parametrize("family", REFERENCES)
def test_without_noise_corrected_risk_is_one_glm_per_group(system, book, family):
    book = book.with_columns(trials=pl.col("claims") + 2, some=pl.col("amount") + 50)
    response, exposure = {
        "poisson": ("claims", "years"),
        "gamma": ("some", "years"),
        "bernoulli": ("claims", "trials"),
    }.get(family, ("amount", "years"))
    options = {"transform": {"kind": "identity"}, "fit": {"estimator": "corrected-risk"}}
    prices = system.prices(system.fit(book, family=family, response=response, exposure=exposure, **options))
    x, y, v, fair = dummies(book), book[response].to_numpy(), book[exposure].to_numpy(), 0
    for level in ("female", "male"):
        rows = (book["sex"] == level).to_numpy()
        expected = sm.GLM((y / v)[rows], x[rows], REFERENCES[family], var_weights=v[rows]).fit(tol=1e-13).predict(x)
        np.testing.assert_allclose(prices[f"best_estimate_{level}"], expected, rtol=1e-6)
        fair += expected * v[rows].sum() / v.sum()
    np.testing.assert_allclose(prices["fair_price"], fair, rtol=1e-6)


def test_standard_errors_match_statsmodels_clustered_by_person(system):
    people = small_book(4000)
    book = pl.concat([people, people.head(2000)])
    model = system.fit(book, transform={"kind": "identity"}, fit={"estimator": "corrected-risk"})
    ours = csv(system.actuary.coefficients(model.id)).filter(head="female", factor="age")
    women = book.filter(sex="female")
    glm = sm.GLM(women["claims"].to_numpy(), dummies(women), sm.families.Poisson(), exposure=women["years"].to_numpy())
    theirs = glm.fit(cov_type="cluster", cov_kwds={"groups": codes_of(women["id"])})
    assert ours["estimate"].item() == pytest.approx(theirs.params[1], rel=1e-6)
    assert ours["standard_error"].item() == pytest.approx(theirs.bse[1], rel=0.1)


def test_with_noise_corrected_risk_minimises_the_signed_loss(book):
    reported = privatized(codes_of(book["sex"]), 0.8, 0)
    fit = Prepared.of(book, {**SPEC, "transform": {"kind": "identity"}}).estimate(
        reported, 0.8, estimator="corrected-risk"
    )
    x, y, v, weights = dummies(book) / [1, 50, 1, 1], fit.sample.y, fit.sample.v, ((reported == 0) - 0.2) / 0.6
    direct = minimize(lambda b: weights @ (v * np.exp(x @ b) - y * (x @ b)), np.zeros(4), tol=1e-9)
    np.testing.assert_allclose(fit.cell_prices[0, fit.sample.cell], np.exp(x @ direct.x), rtol=1e-4)


def test_corrected_risk_says_when_it_has_no_minimum_and_the_remedies_work():
    book = books.health(1, 2000)
    ready, reported = prepared(book), privatized(book.true, 0.6, 0)
    with pytest.raises(RefusedFitError, match=r"no minimum.*posterior-mean.*penalty.*merge"):
        assert ready.estimate(reported, 0.6, estimator="corrected-risk").heads
    for remedy in ({}, {"estimator": "corrected-risk", "penalty": 100}):
        assert 0.1 < ready.estimate(reported, 0.6, **remedy).cell_prices.min() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keep", "overdispersed", "target"), [(0.8, False, 0.27), (0.7, False, 0.37), (0.7, True, 0.55)]
)
def test_posterior_mean_meets_its_accuracy_on_the_health_book(keep, overdispersed, target):
    errors = []
    for seed in range(10):
        book = books.health(seed, overdispersed=overdispersed)
        fit = prepared(book).estimate(privatized(book.true, keep, seed), keep)
        errors.append(kl(own_group(book.best_estimates, book.true), fit.cell_prices[book.true, fit.sample.cell]))
    assert np.mean(errors) <= target


@pytest.mark.slow
@pytest.mark.parametrize("make", [books.bent, books.three_groups])
def test_posterior_mean_recovers_other_books(make):
    book = make(0)
    fit = prepared(book).estimate(privatized(book.true, 0.8, 0), 0.8)
    assert kl(own_group(book.best_estimates, book.true), fit.cell_prices[book.true, fit.sample.cell]) < 0.25
    assert fit.shares == pytest.approx(np.bincount(book.true) / len(book.true), abs=0.01)


@pytest.mark.slow
def test_the_cross_check_notices_a_wrong_model_of_the_groups():
    book, generator = books.health(0), np.random.default_rng(0)
    fit = prepared(book).estimate(privatized(book.true, 0.7, 0), 0.7)
    assert not cross_check(fit, fit.coefficient_errors(generator), generator).disagrees
    wrong = prepared(book).estimate(fit.sample.reported, 0.7)
    wrong.classifier.probabilities[:] = np.where(wrong.classifier.probabilities > 0.5, 0.97, 0.03)[::-1]
    assert cross_check(wrong, wrong.coefficient_errors(generator), generator).disagrees


@pytest.mark.parametrize("estimator", ["posterior-mean", "corrected-risk"])
def test_shares_are_of_the_whole_book_when_missingness_follows_the_factors(estimator):
    book = books.health(0)
    reported = privatized(book.true, 0.9, 0, np.where(book.frame["smoker"] == "yes", 0.95, 0.5))
    assert (book.true[reported >= 0] == 0).mean() < 0.35
    assert prepared(book).estimate(reported, 0.9, estimator=estimator).shares[0] == pytest.approx(0.45, abs=0.012)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [0.7, 0.9])
def test_near_anchors_identify_the_noise(keep):
    book = books.anchored(0)
    sample = prepared(book).sample(privatized(book.true, keep, 0))
    found = likelihood_estimate(sample)
    assert found.identified
    assert found.low < found.keep_probability == pytest.approx(keep, abs=0.02)


def test_the_anchor_estimator_finds_true_anchors_and_adds_its_margin():
    book, generator = books.health(0, 40_000), np.random.default_rng(0)
    frame = book.frame.with_columns(anchor=(book.true == 0) & (np.arange(40_000) % 2 == 0))
    sample = Prepared.of(frame, {**book.spec, "features": ["anchor"], "transform": {}}).sample(
        privatized(book.true, 0.8, 0)
    )
    assert anchor_estimate(sample, 1, generator) == pytest.approx(
        (sample.reported[frame["anchor"].to_numpy()] == 0).mean(), abs=1e-4
    )
    with_margin = estimate_noise(sample, FitOptions(noise_estimator="anchor", noise_margin=0.05), generator)
    assert with_margin.keep_probability == pytest.approx(0.85, abs=0.015)


@pytest.mark.slow
def test_parity_metrics_match_fairlearn_and_see_through_noise():
    generator = np.random.default_rng(0)
    true = generator.integers(0, 2, 200_000)
    prices = generator.beta(2 + true, 5)
    y, flagged = (generator.random(len(true)) < prices).astype(int), prices > 0.3
    exact = measure_parity(np.eye(2)[true].T, prices, y, 0.3)
    assert exact.p_rule == pytest.approx(metrics.demographic_parity_ratio(y, flagged, sensitive_features=true))
    assert exact.disparate_impact == pytest.approx(
        metrics.demographic_parity_difference(y, flagged, sensitive_features=true)
    )
    assert exact.disparate_mistreatment == pytest.approx(
        2 * metrics.equalized_odds_difference(y, flagged, sensitive_features=true, agg="mean")
    )
    assert exact.fairquant == pytest.approx((3 / 8 - 2 / 7) / 2, rel=0.02)
    assert exact.hgr == pytest.approx(np.corrcoef(prices, true)[0, 1], rel=0.05)
    noisy = measure_parity(Channel.randomized_response(2, 0.75).weights(privatized(true, 0.75, 0)), prices, y, 0.3)
    assert vars(noisy) == pytest.approx(vars(exact), rel=0.06)
