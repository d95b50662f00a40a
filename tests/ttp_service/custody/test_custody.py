import json

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_parquet
from fairpremium import ServiceError
from shared.security.pseudonyms import pseudonymise
from tests.system import small_book, warned
from ttp_service.custody import catalogue, store


def stored(system, name, book):
    """What the TTP holds for each of the book's rows."""
    with system.ttp.database.read() as connection:
        found = store.load(system.ttp, connection, catalogue.get_row(connection, "insurer", name)["id"])
    return found.reports_of(pseudonymise(book["id"], system.insurer.invitation().linkage_key))


def true_codes(book):
    return (book["sex"] == "male").to_numpy()


def test_the_interface_of_an_upload(system, book):
    spec = json.dumps({"id": "id", "column": "sex", "privatized": False, "epsilon": 1.39})
    files = {"file": ("a.csv", book.write_csv().encode())}
    with system.http("ttp", "custodian") as http:
        first, second = (http.put("/v1/attribute-sets/interface", files=files, data={"spec": spec}) for _ in range(2))
    assert (first.status_code, second.status_code) == (201, 200)
    (warning,) = first.json()["warnings"]
    assert first.json() == {"name": "interface", "records": 3000, "warnings": [warning]}
    assert "an insurer that cheats can read every stored value" in warning


def test_a_true_value_is_randomized_once_per_person(site, book):
    system = site().serve("ttp")
    name = system.attributes(pl.concat([book.head(2000)] * 3), keep_probability=0.7).name
    first = stored(system, name, book)
    assert (first[:2000] == true_codes(book)[:2000]).mean() == pytest.approx(0.7, abs=0.06)
    assert (first[2000:] == -1).all()
    again = system.attributes(book.reverse(), name, keep_probability=0.7)
    assert again.records == 3000
    assert (stored(system, name, book)[:2000] == first[:2000]).all()
    other = system.attributes(book, keep_probability=0.7).name
    assert (stored(system, other, book)[:2000] != first[:2000]).mean() > 0.3


def test_privatized_values_are_stored_as_they_come(system, book):
    name = system.attributes(book, privatized=True, keep_probability=0.7).name
    assert (stored(system, name, book) == true_codes(book)).all()


def test_an_erased_person_is_gone_and_is_not_drawn_again(system, book):
    name = system.attributes(book, keep_probability=0.8).name
    assert system.custodian.erase(name, [book["id"][0], "nobody"]) == 1
    assert system.attributes(book, name, keep_probability=0.8).records == 2999
    assert stored(system, name, book)[0] == -1


def test_a_deleted_set_cannot_be_fitted(system, book):
    name = system.attributes(book).name
    system.custodian.delete(name)
    with pytest.raises(ServiceError, match="no attribute set"):
        system.fit(book, name)


def test_the_noise_and_the_levels_of_a_set_cannot_change(system, book):
    name = system.attributes(book, keep_probability=0.8).name
    with pytest.raises(ServiceError, match="another keep probability") as refusal:
        system.attributes(book, name, keep_probability=0.9)
    assert refusal.value.status == 409
    with pytest.raises(ServiceError, match="level 'other'"):
        system.attributes(book.with_columns(sex=pl.lit("other")), name, keep_probability=0.8)


def test_an_id_with_two_values_or_none_is_missing(system, book):
    twice = book.head(200).with_columns(
        sex=pl.when(pl.col("sex") == "male").then(pl.lit("Female")).otherwise(pl.lit("male"))
    )
    blank = pl.DataFrame({"id": ["a", "b"], "sex": [None, "NA"]})
    found = system.attributes(pl.concat([book, twice, blank], how="diagonal"))
    assert found.records == 2800
    assert "200 ids have two different attribute values" in " ".join(found.warnings)
    model = system.fit(book, found.name)
    assert warned(model, "About 7%", "no attribute record")
    assert len(system.prices(model)) == 3000


def test_a_stray_spelling_is_pointed_out_to_the_custodian(system, book):
    slip = book.with_columns(sex=pl.when(pl.int_range(pl.len()) == 4).then(pl.lit("mael")).otherwise("sex"))
    assert "'mael' appears in fewer than 10 rows" in system.attributes(slip, keep_probability=0.8).warnings[0]


@pytest.mark.parametrize(
    ("sensitive", "message"),
    [
        ({"keep_probability": 0.5}, "above 1/2"),
        ({"keep_probability": 1.2}, "at most 1"),
        ({"epsilon": 1}, "exactly one"),
        ({"keep_probability": "unknown"}, "already noisy"),
        ({"colum": "x"}, "did you mean 'column'"),
        (
            {
                "keep_probability": None,
                "confusion": {level: {"female": 0.5, "male": 0.5} for level in ("female", "male")},
            },
            "inverted",
        ),
    ],
)
def test_a_bad_sensitive_section_is_explained(system, book, sensitive, message):
    with pytest.raises(ServiceError, match=message) as refusal:
        system.attributes(book, **sensitive)
    assert refusal.value.status == 422


def test_a_confusion_matrix_corrects_an_imputed_attribute(system):
    book = small_book(60_000)
    wrong = np.random.default_rng(9).random(len(book)) < np.where(book["sex"] == "female", 0.35, 0.05)
    imputed = book.with_columns(sex=np.where(true_codes(book) ^ wrong, "male", "female"))
    confusion = {"female": {"female": 0.65, "male": 0.35}, "male": {"female": 0.05, "male": 0.95}}
    model = system.fit(
        book, system.attributes(imputed, privatized=True, keep_probability=None, confusion=confusion).name
    )
    prices = system.prices(model)
    assert model.summary["pricing_distribution"]["male"] == pytest.approx(true_codes(book).mean(), abs=0.01)
    assert np.log(prices["best_estimate_female"] / prices["best_estimate_male"]).mean() == pytest.approx(0.5, abs=0.06)


def test_two_columns_give_the_product_of_their_levels_and_channels(system):
    book = small_book(20_000)
    book = book.with_columns(income=np.random.default_rng(5).lognormal(10, 0.5, len(book)))
    columns = [
        {"column": "sex", "keep_probability": 0.9},
        {"column": "income", "quantiles": 2, "keep_probability": 0.8},
    ]
    system.custodian.upload("both", as_parquet(book), {"id": "id", "columns": columns})
    summary, edge = system.fit(book, "both").summary, f"{float(format(book['income'].median(), '.3g')):g}"
    assert summary["levels"] == [
        f"{sex}/{band}" for sex in ("female", "male") for band in (f"under {edge}", f"{edge} and over")
    ]
    assert (summary["keep_probability"], summary["epsilon"]) == pytest.approx((0.72, np.log(9) + np.log(4)))
    women = 1 - true_codes(book).mean()
    assert list(summary["pricing_distribution"].values()) == pytest.approx(
        [women / 2] * 2 + [(1 - women) / 2] * 2, abs=0.02
    )
