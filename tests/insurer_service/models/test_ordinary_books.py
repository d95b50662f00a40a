"""Honest books with a few rare people get prices, and small ones are not priced worse than flat."""

import numpy as np
import polars as pl
import pytest

from benchmarks import ordinary
from benchmarks.harness import Prepared, as_table, codes_of, privatized
from fairpremium import ServiceError
from insurer_service.transforms.factors import LevelFactor
from tests.public_data import BOOKS, data_file
from tests.system import SPEC, small_book, warned

ROW = pl.int_range(pl.len())
AMOUNTS = {"response": "amount", "family": "tweedie"}
SEVERITY = {"response": "amount", "family": "gamma", "exposure": "claims"}
NESTED = pl.when(pl.col("region").eq("north").xor(ROW < 3)).then(pl.lit("goods")).otherwise(pl.lit("private"))


def fair(system, model):
    return system.prices(model)["fair_price"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "spec"),
    [
        ({"years": pl.when(ROW < 4).then(0.25).otherwise(1)}, {}),
        ({"years": pl.when(ROW == 0).then(364 / 365).otherwise(1)}, {}),
        (
            {
                "years": pl.when(ROW == 0).then(900).otherwise("years"),
                "claims": pl.when(ROW == 0).then(700).otherwise("claims"),
            },
            {},
        ),
        ({"claims": 1 + (ROW < 3).cast(int), "amount": pl.col("amount") + 90}, SEVERITY),
        ({"use": NESTED}, {"features": ["age", "region", "use"]}),
        ({"age": pl.when(ROW == 0).then(2000).otherwise("age")}, {"transform": {"kind": "identity"}}),
        ({"amount": pl.when(ROW == 0).then(5e7).otherwise("amount")}, AMOUNTS),
        ({"today": pl.col("age") * pl.when(ROW == 0).then(1e4).otherwise(1)}, {"current_premium": "today"}),
    ],
    ids=[
        "short policies",
        "one day short",
        "a fleet",
        "double claims",
        "nested",
        "outlier",
        "giant loss",
        "giant premium",
    ],
)
def test_a_rare_person_neither_refuses_the_book_nor_steers_the_groups(book, change, spec):
    prepared, true = Prepared.of(book.with_columns(**change), SPEC | spec), codes_of(book["sex"])
    gaps = []
    for first in (0, 1):
        best = prepared.priced(np.append(first, true[1:]), 1).best_estimates
        gaps.append(np.log(best[0] / best[1])[5:])
    # About the standard error of the gap, for amounts. Unbounded, the giant loss moves it by several units.
    assert np.abs(gaps[0] - gaps[1]).mean() < 0.1


def test_a_large_held_out_loss_costs_one_figure_and_not_the_fit(system, book):
    first = int(Prepared.of(book, SPEC | {"holdout": 0.2}).book.held_out.argmax())
    model = system.fit(
        book.with_columns(amount=pl.when(first == ROW).then(9e6).otherwise("amount")), **AMOUNTS, holdout=0.2
    )
    assert warned(model, "left out its figures for the held-out part")
    assert model.summary["validation"]["fair"]["deviance"] > 0


def test_factors_of_pure_noise_are_shrunk_and_the_headline_says_so(system):
    generator, ratios, models = np.random.default_rng(0), [], []
    for seed in range(4):
        noise = {f"f{n}": generator.choice(list("abcdefgh"), 600) for n in range(12)}
        book = small_book(600, seed).with_columns(amount=generator.gamma(0.8, 3000, 600), **noise)
        models.append(system.fit(book, **SEVERITY | {"exposure": None}, features=list(noise), holdout=0.3))
        scores = models[-1].summary["validation"]
        ratios.append(scores["fair"]["deviance"] / scores["flat"]["deviance"])
    assert np.mean(ratios) < 1.02
    told = ["no better than one flat price" in " ".join(system.actuary.figures(m.id)["findings"]) for m in models]
    assert told == [ratio >= 1 for ratio in ratios]
    assert any(told)


def test_policies_with_no_claim_are_left_out_of_a_severity(system, book):
    spec, name = SEVERITY | {"exposure": None}, system.attributes(book).name
    model, claimed = system.fit(book, name, **spec), book["amount"] > 0
    assert warned(model, f"{(~claimed).sum():,} policies have no claim")
    np.testing.assert_allclose(
        fair(system, model)[claimed], fair(system, system.fit(book.filter(claimed), name, **spec)), rtol=1e-9
    )


def test_recoveries_can_be_taken_as_nil(system, book):
    name, some = system.attributes(book).name, ROW < 5
    negative, nil = (book.with_columns(amount=pl.when(some).then(value).otherwise("amount")) for value in (-80, 0))
    model = system.fit(negative, name, **AMOUNTS, negatives_as_nil=True)
    assert warned(model, "5 negative responses")
    assert (fair(system, model) == fair(system, system.fit(nil, name, **AMOUNTS))).all()


def test_nil_claims_do_not_inflate_a_whole_premium(system, book):
    book = book.with_columns(amount=pl.when(ROW % 3 == 0).then(0).otherwise("amount"))
    balance = system.fit(book, family="frequency-severity", response="amount", count="claims").summary["balance"]
    assert balance["premium_after"] == pytest.approx(balance["claims"], rel=0.04)


def test_a_response_in_words_is_read_as_one_and_zero(system, book):
    name, spec, some = system.attributes(book).name, {"family": "bernoulli", "exposure": None}, pl.col("claims") > 0
    words, digits = (
        system.fit(book.with_columns(claims=pl.when(some).then(pl.lit(yes)).otherwise(pl.lit(no))), name, **spec)
        for yes, no in (("Oui", "non"), (1, 0))
    )
    assert (fair(system, words) == fair(system, digits)).all()


@pytest.mark.parametrize(
    ("codes", "declared"), [(("1.1", "1.10"), True), (("1.1", "1.10"), False), (("1", "01"), False)]
)
def test_codes_that_are_one_number_get_two_prices(system, book, codes, declared):
    second = np.arange(len(book)) % 2
    book = book.with_columns(zone=np.array(codes)[second], claims=np.random.default_rng(0).poisson(0.2 + 0.4 * second))
    model = system.fit(book, exposure=None, features=["zone"], categorical=["zone"] * declared)
    assert fair(system, model)[:2] == pytest.approx([0.2, 0.6], abs=0.04)
    assert (
        system.actuary.quote(model.id, [{"zone": code} for code in codes]).fair_prices
        == fair(system, model)[:2].tolist()
    )
    assert warned(model, "has both", "read as levels") != declared
    if "." in codes[0]:
        with pytest.raises(ServiceError, match="send it as text"):
            system.actuary.quote(model.id, [{"zone": 1.10}])


def test_a_stored_model_reads_its_levels_as_before():
    stored = LevelFactor(name="zone", labels=["1.1", "2"], codes={"1.1": 0, "2": 1}, empty_code=None, reference="2")
    assert stored.from_table(as_table(pl.DataFrame({"zone": ["1.1", "1.10", "2.0"]}))).tolist() == [0, 0, 1]


@pytest.mark.parametrize("slip", ["female.", "Femal", "F", "zzz"])
def test_a_mistyped_attribute_counts_as_empty(system, book, slip):
    stored = system.attributes(book.with_columns(sex=pl.when(ROW == 4).then(pl.lit(slip)).otherwise("sex")))
    assert (stored.records, f"'{slip}' appears in fewer" in stored.warnings[0]) == (2999, True)
    assert system.fit(book, stored.name).summary["levels"] == ["female", "male"]
    assert system.attributes(book.head(10), stored.name).records == 3000


def test_the_motorcycle_severity_prices_with_a_holdout(system):
    file, column, spec = BOOKS["motorcycle amounts"]
    system.custodian.upload("motorcycle-severity", data_file(file), {"column": column, "keep_probability": 0.8})
    spec = spec | {"family": "gamma", "exposure": "ClaimNb", "holdout": 0.2}
    model = system.ready(system.actuary.fit(system.actuary.upload(data_file(file)).id, "motorcycle-severity", spec))
    scores = model.summary["validation"]
    assert scores["fair"]["deviance"] < 1.05 * scores["flat"]["deviance"]


def test_with_few_claims_the_fair_and_unaware_prices_are_shrunk_alike():
    data_file("swmotorcycle.csv.gz")
    book = ordinary.draw(9)
    rows = Prepared.of(book.frame, book.spec).priced(privatized(book.true, 0.8, 9), 0.8)
    np.testing.assert_allclose(rows.fair, rows.unaware, rtol=0.1)


@pytest.mark.slow
def test_small_real_books_are_priced_no_worse_than_flat():
    data_file("beMTPL97.csv.gz")
    ratios = []
    for seed in range(12):
        book = ordinary.draw(seed)
        prepared = Prepared.of(book.frame, book.spec)
        ratios.append(ordinary.against_flat(prepared, prepared.priced(privatized(book.true, 0.8, seed), 0.8).fair))
    assert (np.mean(ratios) < 1, max(ratios) < 1.2) == (True, True)
