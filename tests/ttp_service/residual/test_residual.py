"""The default estimator finds nothing where there is nothing, finds what is there, and says how sure it is."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from benchmarks import books, placebo
from benchmarks.coverage import covered
from benchmarks.harness import Prepared, as_parquet, codes_of, kl, privatized
from insurer_service.models.summary import summarise
from insurer_service.pricing.intervals import price_intervals
from insurer_service.report.figures import figures_of
from shared.heads.splitting import split_price
from tests.public_data import data_file
from tests.references import REFERENCES
from tests.system import SPEC, csv, small_book


def figures(priced):
    return figures_of(priced, summarise(priced))


def log_ratio(priced):
    best = priced.best_estimates
    return float(np.log(best[0] / best[1]).mean())


@pytest.fixture(scope="module")
def french():
    data_file("freMTPL2freq.csv.gz")
    frame = placebo.french().gather_every(3)
    return frame, placebo.draw_placebo(frame, placebo.FRENCH_PLACEBOS["vehicle"], 0)


@pytest.mark.slow
def test_a_placebo_on_real_claims_is_no_finding(french):
    frame, minority = french
    priced = placebo.exact(Prepared.of(frame, placebo.FRENCH), minority, 0)
    assert placebo.move(priced) < 0.025
    assert figures(priced)["findings"][0].startswith("The proxy effect cannot be told from noise")
    assert " pay " not in " ".join(figures(priced)["findings"])


@pytest.mark.slow
def test_a_placebo_with_three_groups_hardly_moves_the_prices_of_real_amounts():
    data_file("beMTPL97.csv.gz")
    found = placebo.three_group_placebo("Drivers and cars", draws=3)
    assert np.mean([outcome.move for outcome in found]) < 0.015
    assert not any(outcome.figures["is_clear"] for outcome in found)


@pytest.mark.slow
def test_the_headline_owns_up_when_posterior_mean_is_fooled(french):
    frame, minority = french
    priced = placebo.exact(Prepared.of(frame, placebo.FRENCH | {"fit": {"estimator": "posterior-mean"}}), minority, 0)
    found = figures(priced)
    assert placebo.move(priced) > 0.08
    assert found["effect_is_clear"] is False
    assert "disagree with the residual estimator" in " ".join(found["findings"][:3])


@pytest.mark.slow
def test_an_effect_planted_in_real_claims_is_found(french):
    frame, minority = french
    priced = placebo.exact(Prepared.of(placebo.plant(frame, minority, 0), placebo.FRENCH), minority, 0)
    ratio, error = placebo.head_ratio(priced)
    assert abs(np.log(ratio / 1.25)) < 1.96 * error < 0.2
    assert figures(priced)["effect_is_clear"]


@pytest.mark.slow
def test_a_simulated_interaction_is_not_taken_for_a_proxy():
    def fitted(seed, **fit):
        generator = np.random.default_rng(seed)
        a, b = generator.integers(0, 2, (2, 20_000))
        true = (generator.random(len(a)) < 0.1 + 0.7 * a * b).astype(int)
        frame = pl.DataFrame({"a": a, "b": b, "claims": generator.poisson(0.2 + 0.6 * a * b)})
        spec = {"response": "claims", "family": "poisson", "features": ["a", "b"], "fit": fit}
        return Prepared.of(frame, spec).priced(privatized(true, 0.8, seed), 0.8)

    draws = [fitted(seed) for seed in range(10)]
    assert np.mean(list(map(placebo.move, draws))) < 0.025
    assert sum(figures(priced)["effect_is_clear"] for priced in draws) <= 2
    assert placebo.move(fitted(0, estimator="posterior-mean")) > 0.08


@pytest.mark.slow
def test_the_health_books_fair_price_is_recovered():
    errors = []
    for seed in range(4):
        book = books.health(seed)
        priced = Prepared.of(book.frame, book.spec).priced(privatized(book.true, 0.8, seed), 0.8)
        errors.append(kl(book.fair, priced.fair))
    assert np.mean(errors) <= 0.19


def _response(family, generator, mean):
    if family == "tweedie":
        return generator.gamma(2 * generator.poisson(mean), 0.5)
    draws = {
        "poisson": lambda: generator.poisson(mean),
        "gamma": lambda: generator.gamma(2, mean / 2),
        "gaussian": lambda: generator.normal(mean, 0.4),
        "bernoulli": lambda: generator.binomial(1, mean),
    }
    return draws[family]()


@pytest.mark.slow
@pytest.mark.parametrize(("family", "levels"), [*((family, 2) for family in REFERENCES), ("poisson", 3)])
def test_without_noise_it_agrees_with_one_glm_per_group(family, levels):
    generator, rows = np.random.default_rng(1), 150_000
    x, region = generator.uniform(-1.7, 1.7, rows), generator.integers(0, 3, rows)
    leanings = np.outer([0, 0.7, -0.6], x) + np.outer([0, 0.8, 0.3], region == 1)
    true = (leanings[:levels] + generator.gumbel(size=(levels, rows))).argmax(axis=0)
    score = np.array([0, 0.3, -0.25])[true] + np.array([0.2, 0.1, 0.3])[true] * x + 0.1 * region
    mean = {"gaussian": 4 + score, "bernoulli": 1 / (1 + np.exp(1 - score))}.get(family, 0.5 * np.exp(score))
    y = _response(family, generator, mean).astype(float)
    spec = {"response": "y", "family": family, "features": ["x", "region"], "categorical": ["region"]}
    frame = pl.DataFrame({"x": x, "region": region, "y": y})
    priced = Prepared.of(frame, spec | {"transform": {"kind": "identity"}}).priced(true, 1)
    design, fair, variance = np.column_stack([np.ones(rows), x, region == 1, region == 2]), 0, 0
    for level in range(levels):
        own = true == level
        found = sm.GLM(y[own], design[own], REFERENCES[family]).fit().get_prediction(design[:2000])
        fair, variance = fair + own.mean() * found.predicted_mean, variance + (own.mean() * found.se_mean) ** 2
    assert priced.rating.shares == pytest.approx(np.bincount(true) / rows, abs=1e-9)
    gaps = (priced.fair[:2000] - fair) / np.sqrt(variance)
    assert np.sqrt(np.mean(gaps**2)) < 1
    assert np.sqrt(np.mean((priced.unaware[:2000] - fair) ** 2 / variance)) > 3
    if family == "poisson":
        errors = price_intervals(priced)["standard_error"].to_numpy()[:2000]
        assert np.mean(errors / np.sqrt(variance)) == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_intervals_hold_the_true_price_with_missing_records():
    shares = []
    for seed in range(25):
        book = books.three_groups(seed, 6000)
        priced = Prepared.of(book.frame, book.spec).priced(privatized(book.true, 0.8, seed, 0.4), 0.8, seed)
        shares.append(covered(book, priced))
    assert 0.88 < np.mean(shares) < 0.995


def test_repeating_every_person_adds_no_certainty(book):
    reported = privatized(codes_of(book["sex"]), 0.8, 0)
    spec = SPEC | {"transform": {"kind": "identity"}}
    once, four = (Prepared.of(pl.concat([book] * copies), spec).priced(reported, 0.8) for copies in (1, 4))
    errors = [price_intervals(priced)["standard_error"].mean() for priced in (once, four)]
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    assert log_ratio(four) == pytest.approx(log_ratio(once), abs=0.03)


def test_records_that_follow_the_claims_do_not_pass_for_a_difference():
    book = small_book(80_000)
    book = book.with_columns(claims=np.random.default_rng(2).poisson(0.5 * book["years"].to_numpy()))
    reported = privatized(codes_of(book["sex"]), 0.8, 0, np.where(book["claims"] > 0, 0.1, 0.6))
    assert abs(log_ratio(Prepared.of(book, SPEC).priced(reported, 0.8))) < 0.06


@pytest.mark.slow
def test_a_penalty_pulls_the_slopes_together_and_leaves_the_level():
    book = books.three_groups(0, 40_000)
    slopes, levels = [], []
    for penalty in (0, 1e8):
        priced = Prepared.of(book.frame, book.spec | {"fit": {"penalty": penalty}}).priced(book.true, 1)
        slopes.append(np.ptp(priced.rating.parts[0].heads.coefficients[:, 1]))
        levels.append(log_ratio(priced))
    assert slopes == [pytest.approx(0.2, abs=0.08), pytest.approx(0, abs=1e-4)]
    assert levels == [pytest.approx(-0.3, abs=0.08)] * 2


def test_a_noisy_small_book_is_told_what_would_help(book):
    priced = Prepared.of(book, SPEC).priced(privatized(codes_of(book["sex"]), 0.58, 0), 0.58)
    assert "needs more policies, or a higher keep probability" in " ".join(figures(priced)["findings"])


def test_an_unknown_keep_probability_is_estimated(system):
    book = books.anchored(0, 30_000)
    noisy = book.frame.with_columns(sex=np.array(["a", "b"])[privatized(book.true, 0.8, 0)])
    name = system.attributes(noisy, privatized=True, keep_probability="unknown").name
    model = system.ready(system.actuary.fit(system.actuary.upload(as_parquet(book.frame)).id, name, book.spec))
    summary = model.summary
    assert (summary["estimator"], summary["noise_identified"]) == ("residual", True)
    assert summary["keep_probability"] == pytest.approx(0.8, abs=0.02)
    assert 0 < summary["noise_sensitivity"]["mean_move"] < 0.02
    assert kl(book.fair, csv(system.actuary.prices(model.id))["fair_price"].to_numpy()) < 0.4


@pytest.mark.parametrize("link", ["log", "logit", "identity"])
def test_a_split_price_averages_to_itself_and_keeps_the_differences(link):
    generator = np.random.default_rng(0)
    price, groups = generator.uniform(0.02, 0.98, 500), generator.dirichlet([1, 1, 1], 500).T
    differences = generator.uniform(-1, 1, (3, 500))
    heads = split_price(link, price, groups, differences)
    np.testing.assert_allclose((groups * heads).sum(axis=0), price, rtol=1e-9)
    scores = heads if link == "identity" else np.log(heads if link == "log" else heads / (1 - heads))
    np.testing.assert_allclose(np.diff(scores, axis=0), np.diff(differences, axis=0), atol=1e-9)
