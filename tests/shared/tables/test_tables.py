import bz2
import gzip
import io
import lzma
import zipfile
from contextlib import suppress
from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.harness import as_parquet
from shared.errors import InputError, ProblemError, TooLargeError
from shared.tables.dates import read_days
from shared.tables.labels import read_ids, read_levels
from shared.tables.numbers import complete_numbers, read_number, try_numbers
from shared.tables.reader import read_table
from shared.tables.table import InputOptions
from shared.tables.writer import to_csv

CLEAN = "id,town,value\n007,Liège,1234.5\n17,None,0.25\n18,Liège,-3\n"
FRAME = pl.DataFrame({"id": ["007", "17", "18"], "town": ["Liège", "None", "Liège"], "value": [1234.5, 0.25, -3]})


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {number}")
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def old_workbook(frame):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("policies")
    for line, row in enumerate([frame.columns, *frame.rows()]):
        for place, value in enumerate(row):
            sheet.write(line, place, value)
    book.save(buffer)
    return buffer.getvalue()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def table(text, **options):
    return read_table(text.encode(), InputOptions(**options))


SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "semicolons": "id;town;value\n007;Liège;1.234,5\n17;None;0,25\n18;Liège;-3\n".encode(),
    "sep line": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "money": 'id,town,value\n007,Liège,"$1,234.50 "\n17,None,25%\n18,Liège,($3)\n'.encode(),
    "title and gaps": ("Policies,,\nExported: today\n\n" + CLEAN.replace("\n17", "\n,,\n\n17")).encode(),
    "spaces and case": ' ID , Town ,VALUE\n007, "Liège" ,1234.5\n17.0,none , 0.25\n18,LIÈGE,−3\n'.encode(),
    "joined files and a total": (CLEAN.replace("\n18", "\nid,town,value\n18") + "Total,,1231.75\n").encode(),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"export/policies.csv": CLEAN, "__MACOSX/export/._policies.csv": "x"}),
    "old excel": old_workbook(FRAME),
    "R's row names": (CLEAN[:14] + "".join(f'"{n}",{row}\n' for n, row in enumerate(CLEAN.split()[1:], 1))).encode(),
    "parquet": as_parquet(FRAME),
    "xlsx": workbook(
        [["Policies"], [], FRAME.columns, ["007", "Liège", "1.234,5"], [17.0, "None", 0.25], [18, "Liège", "-3"]]
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_reads_the_same(form):
    found = read_table(SAVED_AS[form])
    towns = read_levels(found, "town", 10)
    assert read_ids(found, "id").to_list() == ["007", "17", "18"]
    assert [towns.keys[code] for code in towns.codes] == ["liège", "none", "liège"]
    assert complete_numbers(found, "value").tolist() == [1234.5, 0.25, -3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n3,4,5\n", "Row 3 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "Row 2 has a quote that is not closed"),
        ("a,A ,b,b\n1,2,3,4\n", "2 columns named 'b'"),
        ("a;b\nx;1.234\ny;2\n", "could be 1.234 or 1234. Set input.decimal"),
        ("a,b\nx,1\n\ny,1O\nz,2\n", "does not in row 4 .such as '1O'"),
        ('a,b\nx,1.5\ny,2.5\nz,"1,23"\n', "does not in row 4"),
        ("a,b\nx,1\ny,inf\nz,2\n", "does not in row 3"),
        ("a,b\nx,1\ny,NA\n", "empty in row 3"),
    ],
)
def test_a_bad_or_ambiguous_file_names_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        complete_numbers(table(text), "b")


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_the_setting_settles_an_ambiguous_number(decimal, value):
    assert complete_numbers(table("a;b\nx;1.234\n", decimal=decimal), "b").tolist() == [value]


def test_another_column_settles_an_ambiguous_number():
    assert complete_numbers(table("a;b\n0,5;1.234\n"), "b").tolist() == [1234]


def test_a_typed_number_is_never_taken_for_thousands():
    found = read_table(workbook([["a", "b"], ["0,5", 1.234], ["1,5", 2]]))
    assert complete_numbers(found, "b").tolist() == [1.234, 2]


def test_an_error_cell_is_not_an_empty_one():
    found = read_table(workbook([["a", "b"], ["x", 1], ["y", "#DIV/0!"], ["z", 2]]))
    assert try_numbers(found, "b").unreadable.tolist() == [False, True, False]


def test_two_sheets_with_tables_need_a_choice():
    content = workbook([["a", "b"], *[[1, 2]] * 3], [["a", "b"], *[[3, 4]] * 3])
    with pytest.raises(InputError, match=r"Set input\.sheet"):
        read_table(content)
    assert read_table(content, InputOptions(sheet="Sheet 1")).cells("b")[0] == "4"


def test_a_code_page_is_named_in_a_warning_and_can_be_set():
    content = "a,b\nŁódź,1\n".encode("cp1250")
    assert "input.encoding" in read_table(content).layout.warnings[0]
    assert read_table(content, InputOptions(encoding="cp1250")).cells("a")[0] == "Łódź"


def test_headers_match_whatever_their_separators():
    assert table("Policy Id,b\nx,1\n").cells("policy_id")[0] == "x"


def test_ids_that_a_spreadsheet_rounded_are_refused():
    with pytest.raises(InputError, match="scientific notation in row 2"):
        read_ids(table("id,b\n1.23457E+17,1\n"), "id")


def test_a_split_off_table_keeps_its_row_numbers_and_nothing_else():
    packed = table("Title\n\na,secret,b\n1,female,x\n").only(["b", "a"]).pack()
    found = read_table(packed)
    assert (found.names, found.where(np.array([True]))) == (["b", "a"], "row 4")
    assert b"secret" not in packed


@pytest.mark.parametrize(
    "cells", ["2024-02-01,2024-03-13", "01/02/2024,13/03/2024", "2/1/24,3/13/24", "1 Feb 2024,13-Mar-24", "45323,45364"]
)
def test_dates_whose_order_is_clear(cells):
    start, end = read_days(table(f"a,b\n{cells}\n"), ["a", "b"], None)
    assert (start[0], end[0]) == (date(2024, 2, 1).toordinal(), date(2024, 3, 13).toordinal())


def test_the_order_of_dates_is_never_guessed():
    found = table("a,b\n01/02/2024,01/03/2024\n")
    with pytest.raises(InputError, match=r"exposure_dates\.order"):
        read_days(found, ["a", "b"], None)
    assert [np.diff(read_days(found, ["a", "b"], order), axis=0).item() for order in ("day-first", "month-first")] == [
        29,
        1,
    ]


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"a,b\n" + b"\n" * 40_000_000),
        b"a," * 2000 + b"a\n" + b"1," * 2000 + b"1\n",
        b"a,b\n" + b"1,2\n" * 101,
        b"a" * 2_000_000,
        as_parquet(pl.DataFrame({"a": range(101)})),
    ],
    ids=["bomb", "columns", "rows", "line", "parquet rows"],
)
def test_limits(content):
    with pytest.raises(TooLargeError):
        read_table(content, max_rows=100)


def test_text_never_becomes_a_formula():
    written = to_csv(pl.DataFrame({"=h": ["=1+1", "@x", "-5", "-a", "ok"], "n": [-1.5] * 5})).decode()
    assert [line.split(",")[0] for line in written.split()] == ["'=h", "'=1+1", "'@x", "-5", "'-a", "ok"]
    assert written.split()[1].endswith(",-1.5")


@given(st.sampled_from(sorted(SAVED_AS)), st.integers(0, 10_000), st.integers(0, 20), st.binary(max_size=6))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(form, at, cut, inserted):
    content = SAVED_AS[form]
    at %= len(content)
    with suppress(ProblemError):
        found = read_table(content[:at] + inserted + content[at + cut :])
        assert all(len(try_numbers(found, name).values) == found.rows > 0 for name in found.names)


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_read_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert read_number(text, ".") == read_number(text, ",") == cents / 100


@given(st.lists(st.text('ab ,;"\n\té', min_size=1).map(lambda text: f"x{text}y"), min_size=1, max_size=8))
def test_any_quoted_text_survives(cells):
    content = pl.DataFrame({"id": range(len(cells)), "text": cells}).write_csv()
    assert table(content, delimiter=",").cells("text").to_list() == cells
