"""The workbook, as openpyxl reads it and as LibreOffice recalculates it."""

import io
import shutil
import subprocess
import zipfile

import numpy as np
import openpyxl
import polars as pl
import pytest

from tests.system import SPEC, small_book

WHOLE = {"family": "frequency-severity", "response": "amount", "count": "claims"}
NUMBERS = {"transform": {"kind": "identity"}}
HOSTILE = ["=1+1", "+SUM(A1)", "@a*", "a?c", "abc", "{=2}", "https://example.com", "007"]
CASES = {
    "bands": {"pricing": {"balance": "uniform"}},
    "numbers": NUMBERS
    | {"features": ["age", "region", "value"], "interactions": [["age", "region"], ["age", "value"]]},
    "pairs and a control": {"interactions": [["age", "region"]], "controls": ["year"], "offset": "own"},
    "whole": WHOLE | {"pricing": {"balance": "proportional"}},
    "base price": WHOLE | {"base_price": "own"},
    "logit": {"family": "bernoulli", "response": "claimed", "exposure": None},
    "gaussian": NUMBERS | {"family": "gaussian", "response": "amount"},
    "hostile": {"features": ["age", "=cover/[a]"]},
    "territory": {"territory": {"column": "region"}},
}


@pytest.fixture(scope="module")
def rich():
    book, generator = small_book(8000, seed=7), np.random.default_rng(1)
    return book.with_columns(
        pl.Series("=cover/[a]", generator.choice(HOSTILE, book.height)),
        age=pl.when(pl.int_range(pl.len()) % 15 > 0).then("age"),
        region=pl.when(pl.int_range(pl.len()) % 14 > 0).then(pl.col("region").str.to_titlecase()),
        value=generator.uniform(1e5, 9e6, book.height).round(),
        own=generator.uniform(0.5, 2, book.height).round(2),
        year=generator.integers(2020, 2023, book.height),
        claimed=(pl.col("claims") > 0).cast(int),
    )


@pytest.fixture(scope="module")
def models(system, rich):
    members, portfolio = system.attributes(rich).name, system.portfolio(rich)
    found = {name: system.ready(system.actuary.fit(portfolio, members, SPEC | spec)).id for name, spec in CASES.items()}
    found["two perils"] = system.ready(system.actuary.combine([found["bands"], found["numbers"]])).id
    return found


def workbook(system, model):
    return openpyxl.load_workbook(io.BytesIO(system.actuary.export(model, "xlsx")))


def cell_beside(sheet, label):
    return next(row[1] for row in sheet.iter_rows() if row[0].value == label and row[0].row > 1)


def recalculated(files, directory):
    """Return the fair price that LibreOffice finds in each workbook."""
    profile = f"-env:UserInstallation={(directory / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", directory / "done", *files]
    subprocess.run(command, check=True, capture_output=True, timeout=500)
    books = [openpyxl.load_workbook(directory / "done" / file.name, data_only=True) for file in files]
    return [cell_beside(book["Price a policy"], "Fair price").value for book in books]


def with_policy(book, policy, file):
    for row in book["Price a policy"].iter_rows(min_row=5):
        if row[0].value in policy:
            row[1].value = policy[row[0].value]
            if isinstance(row[1].value, str):
                row[1].data_type = "s"
    book.save(file)
    return file


@pytest.mark.slow
def test_libreoffice_gives_the_quoted_price(system, rich, models, tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    policies = rich.drop("id").head(3).to_dicts()
    assert policies[0]["age"] is policies[0]["region"] is None
    files, expected = [], []
    for name, model in models.items():
        (tmp_path / f"{name}.xlsx").write_bytes(system.actuary.export(model, "xlsx"))
        book = workbook(system, model)
        reference = {row[0]: row[1] for row in book["Base rate"].iter_rows(min_row=7, values_only=True)}
        edge = book["age"]["D6"].value
        tried = [*policies, policies[1] | {"age": edge, "region": " north ", "=cover/[a]": "a?c"}]
        files += [
            tmp_path / f"{name}.xlsx",
            *(with_policy(book, each, tmp_path / f"{name} {n}.xlsx") for n, each in enumerate(tried)),
        ]
        expected += system.actuary.quote(model, [reference, *tried]).fair_prices
    book = workbook(system, models["pairs and a control"])
    for number, bad in enumerate([{"region": "nor*"}, {"age": "old"}, {"own": 0}]):
        files.append(with_policy(book, policies[1] | bad, tmp_path / f"bad {number}.xlsx"))
    found = recalculated(files, tmp_path)
    assert found[:-3] == pytest.approx(expected, rel=1e-9)
    assert found[-3:] == ["#N/A"] * 3


@pytest.mark.parametrize("spec", [WHOLE, {"fit": {"heads": "boosted"}}], ids=["whole", "boosted"])
def test_the_base_rate_times_a_relativity_is_that_policys_quote(system, rich, spec):
    model = system.fit(rich, **spec).id
    book = workbook(system, model)
    formulas = ["Price a policy", "Group tables"] if spec is WHOLE else []
    assert book.sheetnames == ["Summary", "Base rate", "age", "region", "Audit", *formulas]
    assert ("cannot be written as tables" in book["Summary"]["A4"].value) == (not formulas)
    base_rate = cell_beside(book["Base rate"], "Base rate").value
    reference = {name: cell_beside(book["Base rate"], name).value for name in ("age", "region")}
    for name, value_column in (("age", 3), ("region", 0)):
        rows = list(book[name].iter_rows(min_row=5, values_only=True))
        policies = [reference | {name: None if row[0] == "(empty)" else row[value_column]} for row in rows]
        assert [base_rate * row[1] for row in rows] == pytest.approx(
            system.actuary.quote(model, policies).fair_prices, rel=1e-12
        )
        assert len(rows) > 3 and 1 in [row[1] for row in rows]


def test_users_text_stays_text(system, rich):
    named = rich.with_columns(summary=pl.col("region"), sex=pl.format("={}", "sex"), **{"=today": pl.col("years")})
    model = system.fit(named, features=["=cover/[a]", "summary"], current_premium="=today")
    system.actuary.promote("filed", model.id)
    content = system.actuary.export(model.id, "xlsx")
    book = openpyxl.load_workbook(io.BytesIO(content))
    assert book.sheetnames[2:4] == ["=cover__a_", "summary (2)"]
    assert {row[0].value for row in book["=cover__a_"].iter_rows(min_row=5)} == set(HOSTILE)
    cells = [(sheet.title, cell) for sheet in book for row in sheet.iter_rows() for cell in row]
    formulas = [(title, cell.value) for title, cell in cells if cell.data_type == "f"]
    assert {title for title, _ in formulas} == {"Price a policy", "Group tables"}
    assert not any(word in formula for _, formula in formulas for word in [*HOSTILE, "male", "cover", "today"])
    assert not any(
        b"hyperlink" in zipfile.ZipFile(io.BytesIO(content)).read(name)
        for name in zipfile.ZipFile(io.BytesIO(content)).namelist()
    )
    assert cell_beside(book["Audit"], "In all").value == model.summary["audit"]["verdict"]
    assert cell_beside(book["Summary"], "In force as").value.startswith("filed, from ")
