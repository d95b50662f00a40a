"""Files and frames whose cells have types: categories, 32-bit numbers, dates and labels."""

import io
import json
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from fairpremium.inputs.frames import as_parquet
from insurer_service.portfolios.book import read_book
from insurer_service.spec import ModelSpec
from insurer_service.transforms.factors import BandFactor, LevelFactor
from insurer_service.transforms.learning import learn_factors
from shared.errors import InputError
from shared.tables.numbers import try_numbers
from shared.tables.reader import read_table
from shared.tables.single_precision import all_as_meant, as_meant
from shared.tables.table import Table
from shared.tables.time_formats import converter_for
from tests.system import small_book

CODES = np.arange(3000) % 30 + 1
CLAIMS = np.random.default_rng(0).poisson(0.2 + CODES % 2)
WIDENED = float(np.float32(0.7))


def factor_of(table, **spec):
    """Through the narrowing and packing of an upload."""
    uploaded = Table.unpack(table.only(["claims", "code"]).pack())
    spec = ModelSpec.model_validate({"response": "claims", "family": "poisson", "features": ["code"], **spec})
    return learn_factors(read_book(uploaded, spec), [])[0].factors[0]


def noted_by_pandas():
    buffer, note = io.BytesIO(), {"columns": [{"name": "code", "field_name": "code", "pandas_type": "categorical"}]}
    pl.DataFrame({"code": CODES, "claims": CLAIMS}).write_parquet(buffer, metadata={"pandas": json.dumps(note)})
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        noted_by_pandas,
        lambda: as_parquet(pd.DataFrame({"code": pd.Categorical(CODES), "claims": CLAIMS}), []),
        lambda: as_parquet(
            pl.DataFrame({"code": pl.Series(CODES).cast(str).cast(pl.Categorical), "claims": CLAIMS}), []
        ),
    ],
    ids=["parquet", "pandas", "polars"],
)
def test_a_categorical_column_is_levels_unless_the_spec_gives_it_edges(content):
    table = read_table(content())
    assert sorted(map(int, factor_of(table).labels)) == list(range(1, 31))
    assert factor_of(table, transform={"edges": {"code": [10]}}).labels == ["<10", "≥10"]


def test_a_pandas_frame_keeps_its_empty_categories_narrow_floats_and_far_dates():
    frame = pd.DataFrame(
        {
            "category": pd.Categorical(np.array([0.7, np.nan], np.float32)),
            "nullable": pd.array([0.7, None], "Float32"),
            "half": np.array([0.5, np.nan], np.float16),
            "end": np.array(["9999-12-31", "NaT"], "datetime64[s]"),
        }
    )
    table = read_table(as_parquet(frame, []))
    assert [table.cells(name)[1] for name in frame] == [None] * 4
    assert [table.cells(name)[0][:10] for name in frame] == ["0.7", "0.7", "0.5", "9999-12-31"]


def test_only_a_widened_number_is_shortened():
    short = np.round(np.random.default_rng(0).uniform(-99, 99, 2000), 3)
    ordinary = np.array([0.1, 1 / 3, 0.5, 123456.125, 2.0**40, 0.69999999, 1e300, 1e-300, np.inf])
    given, meant = np.append(short.astype(np.float32), ordinary), np.append(short, ordinary)
    assert all_as_meant(given).tolist() == [as_meant(each) for each in given.tolist()] == meant.tolist()


def test_a_model_that_learned_widened_edges_or_levels_prices_as_it_did():
    edge = float(np.float32(0.1))
    bands = BandFactor(name="x", decimal=".", accepts_empty=False, reference=0, edges=[edge], empty_code=0)
    assert bands.bands(bands.from_values([0.09, 0.1, edge])).tolist() == [0, 1, 1]
    levels = LevelFactor(name="x", labels=["a", "b"], codes={"0.5": 0, str(WIDENED): 1}, empty_code=None, reference="")
    assert levels.from_values([0.7, WIDENED, "0.7"]).tolist() == [1, 1, 1]


def test_a_32_bit_number_is_on_its_edge_in_a_stata_file_and_in_quotes(system, tmp_path):
    book = small_book().with_columns(bm=pl.when(pl.col("claims") > 0).then(0.7).otherwise(0.6))
    book = book.with_columns(bm=pl.when(pl.col("age") % 3 == 0).then(1.3 - pl.col("bm")).otherwise("bm").round(1))
    columns = {name: book[name].to_numpy() for name in ("id", "years", "claims")}
    pd.DataFrame(columns | {"bm": book["bm"].to_numpy().astype(np.float32)}).to_stata(tmp_path / "book.dta")
    assert set(read_table((tmp_path / "book.dta").read_bytes()).cells("bm")) == {"0.6", "0.7"}
    spec = {
        "id": "id",
        "response": "claims",
        "family": "poisson",
        "features": ["bm"],
        "transform": {"edges": {"bm": [0.7]}},
    }
    portfolio = system.actuary.upload(tmp_path / "book.dta").id
    model = system.ready(system.actuary.fit(portfolio, system.attributes(book).name, spec))
    policies = [{"bm": value} for value in (0.7, np.float32(0.7), WIDENED, str(WIDENED), 0.6)]
    *high, low = system.actuary.quote(model.id, policies).fair_prices
    assert len(set(high)) == 1 and high[0] > 2 * low
    assert system.actuary.quote(model.id, policies[2:3]).fair_prices == pytest.approx(high[:1])
    assert system.actuary.quote(model.id, policies[2:3] * 2).fair_prices == pytest.approx(high[:2])


DAYS = (date(2023, 7, 1) - date(1960, 1, 1)).days
SPSS_SECONDS = (datetime(2023, 7, 1) - datetime(1582, 10, 14)).total_seconds()
FAMILIES = [
    ("dta", "%td %tdDD/NN/CCYY %-tdMonth_dd,_CCYY %d %dD_m_Y", DAYS, "2023-07-01"),
    ("dta", "%tc %tcCCYY-NN-DD_HH:MM:SS %-tcDDmonCCYY", DAYS * 86_400_000 + 37_800_000, "2023-07-01 10:30:00"),
    ("dta", "%tC", DAYS * 86_400_000 + 26_000, "2023-06-30 23:59:59"),
    ("dta", "%tcHH:MM:SS %tchh:MM_am", 37_800_000, "10:30:00"),
    ("dta", "%tm %tmCCYY-NN", 63 * 12 + 6, "2023-07-01"),
    ("dta", "%tq", 63 * 4 + 2, "2023-07-01"),
    ("dta", "%th", 63 * 2 + 1, "2023-07-01"),
    ("dta", "%tw", 63 * 52 + 1, "2023-01-08"),
    (
        "xport",
        "DATE9. date DDMMYYP10. YYMMDDN8 MONYY7. YYQ6. E8601DA10. NLDATE20. EURDFDD10. WORDDATE",
        DAYS,
        "2023-07-01",
    ),
    ("sas7bdat", "DATETIME22.3 DTDATE9. E8601DZ B8601DN NLDATM30. DEUDFDT", DAYS * 86_400 + 60, "2023-07-01 00:01:00"),
    ("sas7bdat", "TIME8. HHMM5. E8601TM", 37_800, "10:30:00"),
    ("sav", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10", SPSS_SECONDS, "2023-07-01"),
    ("sav", "DATETIME23.2 YMDHMS19", SPSS_SECONDS + 60, "2023-07-01 00:01:00"),
    ("sav", "TIME8 DTIME11 MTIME8", 90_000, "25:00:00"),
]


@pytest.mark.parametrize(("reader", "formats", "number", "text"), FAMILIES)
def test_a_formats_family_says_what_its_numbers_count(reader, formats, number, text):
    assert {converter_for(reader, each)(number) for each in formats.split()} == {text}


def test_plain_formats_are_no_dates():
    plain = {"dta": "%9.0g %ty %tg %10.2fc", "xport": "BEST12. DOLLAR8.2 DAYSFMT. Z5.", "sav": "F8.2 WKDAY9 MONTH3"}
    assert not [each for reader, formats in plain.items() for each in formats.split() if converter_for(reader, each)]


def test_a_business_calendar_is_an_error_only_if_it_is_used(tmp_path):
    frame = pd.DataFrame({"day": [5.0], "other": [1.0]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format={"day": "%tbsimple"})
    table = read_table((tmp_path / "a.dta").read_bytes())
    assert table.cells("other").to_list() == ["1"]
    with pytest.raises(InputError, match="business calendar"):
        table.cells("day")


def labelled(path, count):
    labels = {"code": {code: f"job {code}" for code in range(1, count + 1)}}
    pyreadstat.write_sav(pd.DataFrame({"code": CODES, "claims": CLAIMS}), str(path), variable_value_labels=labels)
    return read_table(path.read_bytes())


def test_labels_on_most_codes_are_kept_and_on_few_are_not(tmp_path):
    assert set(factor_of(labelled(tmp_path / "a.sav", 29)).labels) == {"30", *(f"job {n}" for n in range(1, 30))}
    assert factor_of(labelled(tmp_path / "b.sav", 2)).kind == "bands"


def test_a_partly_labelled_column_still_serves_where_its_codes_are_wanted(tmp_path):
    table = labelled(tmp_path / "a.sav", 29)
    assert try_numbers(table, "code").values.tolist() == CODES.tolist()
    on_codes = factor_of(labelled(tmp_path / "b.sav", 2), categorical=["code"])
    assert [on_codes.labels[code] for code in on_codes.from_table(table)] == list(map(str, CODES))
