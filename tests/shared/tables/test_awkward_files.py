"""Files that used to be misread or refused for being ordinary."""

import gzip
import io
from datetime import timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from benchmarks import fuzzing
from benchmarks.harness import as_parquet
from shared.errors import InputError
from shared.tables.answers import try_answers
from shared.tables.labels import read_ids, read_levels
from shared.tables.numbers import complete_numbers
from shared.tables.reader import read_table
from shared.tables.table import InputOptions
from tests.shared.tables.test_tables import table, zipped


def saved(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def sheet_of(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    ("cells", "codes"),
    [
        (["1.1", "1.10", "1,10", "2", "2.0"], [0, 1, 1, 2, 2]),
        (["01", "1", "1.0"], [0, 1, 1]),
        (["1.50", "2.5"], [0, 1]),
    ],
)
def test_codes_that_differ_as_text_are_two_levels(cells, codes):
    assert read_levels(table("id;code\n" + "".join(f"x;{cell}\n" for cell in cells)), "code", 9).codes.tolist() == codes


def test_merged_cells_hold_their_value_but_a_title_is_no_header():
    book = sheet_of(
        ["Motor book"], ["id", "region", "zone", "age"], *([n, "west", "a", 30] for n in range(4)), ["A note"]
    )
    for cells in ("A1:D1", "B3:B5", "B6:C6", "A7:D7"):
        book.active.merge_cells(cells)
    book.active["A7"] = "Source: the policy system"
    found = read_table(saved(book))
    assert (found.cells("region").to_list(), found.cells("zone").to_list()) == (["west"] * 4, ["a", "a", "a", "west"])


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    book = sheet_of(["a", "b"], [1, 2])
    old = book.create_sheet("old")
    for row in [["a", "b"], *[[8, 9]] * 50]:
        old.append(row)
    old.sheet_state = state
    found = read_table(saved(book))
    assert (found.cells("b").to_list(), "hidden sheet 'old'" in found.layout.warnings[0]) == (["2"], True)
    assert read_table(saved(book), InputOptions(sheet="old")).rows == 50
    book.active.delete_rows(1, 2)
    with pytest.raises(InputError, match="only tables are on hidden sheets"):
        read_table(saved(book))


def test_a_formula_with_no_value_is_an_error_only_where_it_is_used():
    found = read_table(saved(sheet_of(["a", "b", "c"], [1, 2, "x"], [2, "=A3*2", "y"], [3, 6, "z"])))
    assert found.only(["a", "c"]).cells("c").to_list() == ["x", "y", "z"]
    for each in (found, read_table(found.pack())):
        with pytest.raises(InputError, match="'b' has formulas with no stored value, in row 3"):
            each.cells("b")


def test_columns_that_disagree_on_the_decimal_mark_are_named_but_not_to_the_ttp():
    found = table("sex,score,miles\nF,645.873.181.125.018,12000.0\nM,3.888.506.996.347.092,16000.0\n")
    (warning,) = found.layout.warnings
    assert all(word in warning for word in ("disagree on the decimal mark", "'score'", "'miles'"))
    assert b"miles" not in found.without_warnings_that_name_columns().only(["sex"]).pack()


@pytest.mark.parametrize("scale", [0, 2, 3, 10])
def test_a_decimal_id_is_the_same_id_as_in_a_csv_file(scale):
    ids = pl.Series("id", [Decimal(17), Decimal(120), Decimal(10**17 + 1)], pl.Decimal(38, scale))
    assert read_ids(read_table(as_parquet(ids.to_frame())), "id").to_list() == ["17", "120", "100000000000000001"]


def test_a_parquet_column_of_an_odd_kind_matters_only_if_it_is_used():
    frame = pd.DataFrame({"n": [1, 2], "held": [timedelta(1.5), timedelta(365)], "list": [[1], [2]]})
    frame["month"] = pd.period_range("2024-01", periods=2, freq="M")
    found = read_table(frame.to_parquet())
    assert (found.cells("n").to_list(), complete_numbers(found, "held").tolist()) == (["1", "2"], [1.5, 365])
    for name in ("list", "month"):
        with pytest.raises(InputError, match=f"column '{name}' holds"):
            found.cells(name)


@pytest.mark.parametrize(
    "words", ["Yes No", "y N", "TRUE false", "Ja Nein", "oui non", "Sí NO", "sim Não", "VRAI FAUX", "tak nie", "да Нет"]
)
def test_yes_and_no_in_words(words):
    yes, no = words.split()
    found = try_answers(table(f"id,claim\n1,{no}\n2,{yes}\n3,\n"), "claim")
    np.testing.assert_array_equal(found, [0, 1, np.nan])
    assert try_answers(table(f"id,claim\n1,{no}\n2,{yes}\n3,maybe\n"), "claim") is None


@pytest.mark.parametrize("padding", [0, 400], ids=["in the opening", "further down"])
@pytest.mark.parametrize(
    ("delimiter", "written", "cells"),
    [
        ("\t", ['"Sport" pack'], ['"Sport" pack']),
        ("\t", ['"Sport pack', 'wheels 17"'], ['"Sport pack', 'wheels 17"']),
        ("\t", ['"open'], ['"open']),
        (",", ['"say ""hi"", twice"'], ['say "hi", twice']),
        (",", [r'"say \"hi\", twice"'], ['say "hi", twice']),
        (",", ['"two\\"\nlines"'], ['two"\nlines']),
        (",", ['"17" wheels, alloy"'], ['17" wheels, alloy']),
        (",", ['17" wheels', '"C:\\"'], ['17" wheels', "C:\\"]),
        (";", ['"Sport" pack', '"a\nb"'], ['"Sport" pack', "a\nb"]),
    ],
)
def test_quotes_inside_cells(delimiter, written, cells, padding):
    rows = [f"{n}{delimiter}{cell}{delimiter}7" for n, cell in enumerate(["plain"] * (padding + 2) + written + ["end"])]
    found = table("\n".join([delimiter.join(["id", "note", "age"]), *rows]))
    assert found.cells("note").to_list()[padding + 2 :] == [*cells, "end"]
    assert set(found.cells("age")) == {"7"}


@pytest.mark.parametrize(
    ("first", "is_units"),
    [
        (",,-,-", True),
        ("text,,EUR,years", True),
        (",,[1000 EUR],(years)", True),
        ("K9,north,NA,NA", False),
        (",north,-,-", False),
    ],
)
def test_a_units_row_is_left_out_and_a_policy_with_gaps_is_not(first, is_units):
    found = table(f"id,region,value,age\n{first}\n" + "".join(f"K{n},north,{n}.5,30\n" for n in range(8)))
    assert (found.rows, found.layout.warnings) == (
        (8, ["Row 2 gives units, not a policy, and was left out."]) if is_units else (9, [])
    )


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_stata_spss_and_sas_files_are_read(kind, tmp_path):
    frame = pd.DataFrame({"id": [17.0, 18.0], "sex": [1, 2], "value": [1.234, np.nan], "town": ["Gent", ""]})
    labels = {} if kind == "xport" else {"variable_value_labels": {"sex": {1: "female", 2: "male"}}}
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "book", **labels)
    content = (tmp_path / "book").read_bytes()
    found = read_table(content)
    assert read_ids(found, "id").to_list() == ["17", "18"]
    assert found.cells("sex").to_list() == (["female", "male"] if labels else ["1", "2"])
    assert (float(found.cells("value")[0]), found.cells("value")[1], found.cells("town")[1]) == (1.234, None, None)
    with pytest.raises(InputError, match="Export it as CSV"):
        read_table(content[:150])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"RDX3\nX\n\0\0\0\3" + bytes(400)), "R data file.*write.csv"),
        (gzip.compress(b"X\n\0\0\0\3" + bytes(400)), "R data file"),
        (zipped({"a.csv": "a", "b.csv": "b"}), "holds 'a.csv', 'b.csv'. Unzip"),
        (zipped({"content.xml": "", "mimetype": ""}), "OpenDocument"),
        (bytes(4000), "not a table"),
        ("a,b\nLiège,1\nNîmes,2\n".encode() + b"caf\xe9,3\n", "^Row 4 holds the byte 0xE9"),
        ("a,b\nx,1\n北京市,2\n上海市朝阳区,3\n天津市河西区,4\n".encode("gbk"), "^Row 3 holds"),
    ],
    ids=["rda", "rds", "zip", "ods", "zeros", "stray byte", "gbk"],
)
def test_what_is_not_read_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read_table(content)


def test_row_numbers_stay_the_files_own_on_the_fast_path():
    rows = [f"{n},{'x' if n == 59_000 else 1}" for n in range(60_000)]
    rows[30_000:30_000] = ["", '7,"1\n"']
    with pytest.raises(InputError, match="does not in row 59005"):
        complete_numbers(table("\r\n".join(["a,b", *rows])), "b")


@pytest.mark.slow
def test_the_fast_and_the_slow_path_agree_and_any_bytes_give_a_table_or_an_error():
    found = fuzzing.run(range(250))
    assert found.disagreements == []
    assert min(found.tables, found.errors, found.fast) > 25
