"""The short cuts that only a large book takes, each against the plain way."""

import hashlib

import numpy as np
import polars as pl
import pytest
import safetensors.numpy

from benchmarks import books
from benchmarks.harness import Prepared, privatized
from insurer_service.pricing.groups import group_figures
from insurer_service.transforms import boosting
from shared.design.design import Design, distinct, distinct_rows
from shared.errors import InputError
from shared.security import pseudonyms
from shared.tables import delimited, grid
from shared.tables.labels import read_levels
from shared.tables.numbers import complete_numbers, try_numbers
from shared.tables.reader import read_table
from shared.tensors import as_safetensors
from ttp_service.residual import evidence

generator = np.random.default_rng(0)


@pytest.mark.parametrize("spread", [1, 1000, 200_000, 1 << 62])
def test_distinct_agrees_with_numpy(spread):
    keys = generator.integers(-spread, spread, 300_000)
    first, position = distinct(keys)
    assert np.array_equal(first, np.sort(np.unique(keys, return_index=True)[1]))
    assert np.array_equal(keys[first][position], keys)


def test_distinct_rows_of_more_codes_than_one_number_holds():
    codes = generator.integers(0, 2, (40, 500)).repeat(3, axis=1) * 4000
    cells, cell = distinct_rows(design := Design(numbers=np.zeros((1, 1500)), codes=codes, sizes=[4001] * 40))
    assert cells.rows == 500 and np.array_equal(cells.codes[:, cell], design.codes)


def test_a_compact_record_comes_back_bit_for_bit():
    numbers = np.array(
        [generator.choice([0.1, -0.0, 0.0, 1e300], 30_000), generator.normal(size=30_000), np.arange(30_000) // 40 / 7]
    )
    design = Design(numbers=numbers, codes=generator.integers(0, 100, (2, 30_000)), sizes=[100, 100])
    found = Design.unpack(packed := design.pack(compact=True))
    assert (found.numbers.tobytes(), found.codes.tobytes()) == (design.numbers.tobytes(), design.codes.tobytes())
    assert len(packed) < 0.5 * len(design.pack())
    tensors = safetensors.numpy.load(packed)
    tensors["0.0.values"] = tensors["0.0.values"][:2]
    with pytest.raises(InputError, match="malformed"):
        Design.unpack(as_safetensors(tensors))


def test_the_library_reads_the_tensors_as_written():
    arrays = {
        "a": np.ones((3, 0)),
        "b": np.array([True, False, True]),
        "c": np.arange(6, dtype=np.int16).reshape(2, 3).T,
    }
    arrays |= {"d": np.array([1.5, 2]), "e": np.arange(3, dtype=np.uint32)}
    found = safetensors.numpy.load(as_safetensors(arrays))
    assert all(
        found[name].dtype == array.dtype and np.array_equal(found[name], array) for name, array in arrays.items()
    )


def test_pseudonyms_in_bulk_and_a_join_in_slices(monkeypatch):
    ids, key = pl.Series([f"é{n}" for n in range(5000)]), bytes(range(32))
    found = pseudonyms.pseudonymise(ids, key)
    assert (
        found[4321].tobytes() == hashlib.blake2s("é4321".encode(), key=key, digest_size=16, person=b"fp id 1").digest()
    )
    monkeypatch.setattr(pseudonyms, "_JOINED_AT_ONCE", 700)
    assert pseudonyms.look_up(found[::-1], found[:3000]).tolist() == [-1] * 2000 + list(range(2999, -1, -1))


def test_columns_that_are_kept_as_codes_read_as_text_does(monkeypatch):
    rows = 12_000
    columns = {"id": np.arange(rows), "area": generator.choice(["a", "A ", "b", ""], rows)}
    columns |= {"value": generator.choice(["1,5", "2.000,25", "NA", ""], rows), "slip": ["7"] * (rows - 1) + ["x"]}
    text = pl.DataFrame(columns).write_csv(separator=";", quote_style="never").encode()
    plain = read_table(text)
    monkeypatch.setattr(grid, "_LONG_FILE", 6000)
    monkeypatch.setattr(delimited, "STRETCH_BYTES", (20_000, 5000))
    long = read_table(text)
    assert isinstance(long.frame["1"].dtype, pl.Categorical)
    for table in (long, read_table(long.pack()), read_table(plain.pack())):
        assert all(table.cells(name).equals(plain.cells(name)) for name in columns)
        ours, theirs = (read_levels(each, "area", 10) for each in (table, plain))
        assert ours.labels == theirs.labels and np.array_equal(ours.codes, theirs.codes)
        np.testing.assert_array_equal(try_numbers(table, "value").values, try_numbers(plain, "value").values)
        with pytest.raises(InputError, match=r"row 12001 \(such as 'x'\)"):
            complete_numbers(table, "slip")
    assert table.spellings("area").positions is not None


def test_thinning_keeps_the_claims_and_the_exposure():
    expected = generator.uniform(0.005, 0.05, 1_000_000)
    y = generator.poisson(expected).astype(float)
    rows, weights = boosting._thinned(y, expected, np.random.default_rng(1))
    assert len(rows) < 150_000 and y[rows] @ weights == y.sum()
    assert expected[rows] @ weights == pytest.approx(expected.sum(), rel=0.01)


def test_group_figures_from_a_part_of_the_people(monkeypatch):
    book = books.health(0, 60_000)
    prepared, reported = Prepared.of(book.frame, book.spec), privatized(book.true, 0.8, 0)
    whole = prepared.priced(reported, 0.8)
    monkeypatch.setattr(evidence, "_MOST_ROWS_BY_GROUP", 15_000)
    for epsilon in (1.0, None):
        part = prepared.priced(reported, 0.8, epsilon=epsilon)
        exact, rough = (group_figures(each)["mean_claims"][0] for each in (whole, part))
        assert rough["low"] < exact["estimate"] < rough["high"] and part.evidence[0].result.matched_percent == 100
        assert (rough["high"] - rough["low"]) / (exact["high"] - exact["low"]) == pytest.approx(2, rel=0.3)
    np.testing.assert_array_equal(part.fair, whole.fair)
