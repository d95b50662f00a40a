import numpy as np
import polars as pl
import pytest
import torch

from benchmarks import books
from benchmarks.harness import Prepared, kl, own_group, privatized
from fairpremium import ServiceError
from shared.heads.training import Ensemble, ScaledLoss, one_hot, tensor
from shared.options import ParityOptions
from shared.solver.families import Family
from tests.references import REFERENCES
from tests.system import SPEC, csv, small_book
from ttp_service.exact.estimators.parity import fit_parity


@pytest.mark.parametrize("name", REFERENCES)
def test_an_exported_network_and_its_loss_are_the_numpy_ones(book, name):
    request = Prepared.of(book, SPEC | {"transform": {"kind": "identity"}}).request
    family, y, v = Family(name), (request.y + 1) / 20, request.v
    scaled, model = ScaledLoss(family, y, v), Ensemble(request.design, [6, 4, 1], 3, "relu", 0)
    with torch.no_grad():
        means = scaled.mean(model(one_hot(request.design, np.arange(len(y))))[..., 0]).double()
        in_torch = scaled(*map(tensor, scaled.scaled(y, v)), means).sum(1).numpy()
    exported = np.array(
        [family.mean(model.export(m, scaled.scale, scaled.offset).scores(request.design))[0] for m in range(3)]
    )
    np.testing.assert_allclose(exported, means * scaled.price_unit, rtol=1e-5)
    in_numpy = family.loss(y, v, exported).sum(axis=1)
    assert np.diff(in_torch)[0] / np.diff(in_torch)[1] == pytest.approx(
        np.diff(in_numpy)[0] / np.diff(in_numpy)[1], rel=1e-2
    )


@pytest.mark.parametrize(
    "options",
    [{"heads": "multi-output"}, {"heads": "multi-task"}, {"heads": "multi-task", "unaware_target": "unaware-price"}],
)
@pytest.mark.slow
def test_neural_heads_learn_the_health_book_from_noisy_reports(options):
    book = books.health(0)
    spec = book.spec | {"transform": {"kind": "identity"}, "fit": options | {"networks": 3}}
    fit = Prepared.of(book.frame, spec).estimate(privatized(book.true, 0.8, 0), 0.8)
    # Linear heads on raw age score about 3.
    assert kl(own_group(book.best_estimates, book.true), fit.cell_prices[book.true, fit.sample.cell]) < 0.6


@pytest.mark.slow
def test_neural_heads_refuse_what_they_cannot_do(system, book):
    with pytest.raises(ServiceError, match="need the posterior-mean"):
        system.start(book, fit={"heads": "multi-task", "estimator": "corrected-risk"})
    with pytest.raises(ServiceError, match="linear heads only"):
        system.actuary.intervals(system.fit(book, fit={"heads": "multi-output", "networks": 1}).id)


@pytest.mark.parametrize(
    "options",
    [{"penalty": "correlation", "structure": "two-step"}, {"penalty": "adversary"}, {"objective": "equalized-odds"}],
)
@pytest.mark.slow
def test_each_penalty_removes_the_dependence_on_the_true_attribute(options):
    book = books.anchored(0, 20_000, slope=1)
    frame = book.frame.with_columns(
        claims=np.random.default_rng(0).poisson(0.5 * np.exp(0.5 * book.frame["x0"].to_numpy()))
    )
    prepared = Prepared.of(frame, book.spec)
    fit = prepared.estimate(privatized(book.true, 0.8, 0), 0.8)
    free, held = fit_parity(fit.sample, fit.channel, fit.shares, ParityOptions(**options), [[1, 2]], [0, 30], 0)
    rows = (frame["claims"] == 0).to_numpy() if "objective" in options else slice(None)
    free, held = (heads.prices(fit.sample.design)[0] for heads in (free, held))
    assert np.corrcoef(free[rows], book.true[rows])[0, 1] > 0.15
    assert abs(np.corrcoef(held[rows], book.true[rows])[0, 1]) < 0.05
    assert np.corrcoef(held, free)[0, 1] > 0.5


@pytest.mark.slow
def test_the_parity_price_is_served_beside_the_fair_one(system):
    book = small_book(12_000).filter(pl.col("region") != "east")
    model = system.fit(book, parity={"curve": [0], "encoders": {"geography": ["region"]}})
    prices, figures = csv(system.actuary.prices(model.id)), system.actuary.figures(model.id)
    assert system.actuary.quote(model.id, book.head(1).to_dicts()).quotes == [
        pytest.approx(prices.select("fair_price", "parity_price").row(0, named=True))
    ]
    unaware, _, free, held = figures["parity"]
    assert (free["strength"], held["strength"]) == (0, 10)
    assert held["p_rule"] > 0.9 > unaware["p_rule"]
    assert held["deviance"] > free["deviance"] == pytest.approx(unaware["deviance"], rel=2e-3)
    assert figures["groups"]["premiums"]["parity"]["adverse_impact_ratio"][0]["estimate"] == pytest.approx(1, abs=0.02)
