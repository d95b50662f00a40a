import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

from benchmarks import books, groups
from benchmarks.harness import public_book
from tests.public_data import data_file
from tests.system import csv

HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.mark.slow
def test_the_report_finds_the_health_books_proxy(system):
    book = books.health(0)
    today = book.frame.with_columns(today=np.where(book.true == 0, 0.6, 0.4))
    model = system.fit(
        today, system.attributes(today, keep_probability=0.8).name, **book.spec, exposure=None, current_premium="today"
    )
    figures = system.actuary.figures(model.id)
    # P(woman) is 0.8 for the 30% who smoke, and 0.3 for the rest.
    assert figures["proxies"][0] == {
        "factor": "smoker",
        "strength": pytest.approx(0.3 * 0.7 * 0.5**2 / (0.45 * 0.55), abs=0.015),
    }
    assert figures["proxies"][1]["strength"] < 0.002
    women, men = figures["groups"]["change"]
    assert women["high"] < 0 < men["low"]
    assert figures["effect_is_clear"] and figures["audit"]["direct"]["female"]["estimate"] == pytest.approx(
        0.5, abs=0.01
    )
    plain = system.fit(today, system.attributes(today, keep_probability=0.8).name, **book.spec, exposure=None)
    assert "larger than chance" in " ".join(system.actuary.figures(plain.id)["findings"])
    assert figures["moves"]["falling_most"][0]["label"] == "yes"
    ratio = figures["groups"]["premiums"]["current"]["adverse_impact_ratio"][0]
    assert ratio["low"] < 1.5 < ratio["high"] < 1.52
    page = system.actuary.report(model.id).decode()
    for words in (
        "does not mean equal average prices",
        "no claim of legal compliance",
        figures["portfolio_sha256"],
        "charged today",
    ):
        assert words in page


def test_who_pays_more_is_judged_at_the_same_total(system, book):
    book = book.with_columns(own=pl.lit(0.9) + pl.col("age") / 100)
    model = system.fit(book, base_price="own")
    balanced = system.ready(system.actuary.reprice(model.id, {"balance": "proportional"}))
    first, second = (system.actuary.figures(each.id) for each in (model, balanced))
    assert 0.2 < second["moves"]["share_paying_more"] == first["moves"]["share_paying_more"]
    assert second["moves"]["quantiles"] == pytest.approx(first["moves"]["quantiles"])
    ratios = [[level["fair_over_unaware"] for level in each["factors"][1]["levels"]] for each in (first, second)]
    assert ratios[0] == pytest.approx(ratios[1]) and min(ratios[0]) < 1 < max(ratios[0])


def test_a_proxy_for_groups_with_equal_claims_is_no_finding(system):
    book = books.health(1).frame
    book = book.with_columns(claims=np.random.default_rng(0).poisson(0.4, len(book)))
    model = system.fit(
        book, system.attributes(book, keep_probability=0.8).name, exposure=None, features=["age", "smoker"]
    )
    assert "no clear proxy discrimination" in " ".join(system.actuary.figures(model.id)["findings"])


@pytest.mark.slow
def test_corrected_group_figures_match_the_true_ones_on_the_belgian_book(system):
    data_file("beMTPL97.csv.gz")
    book = public_book("beMTPL97")
    model = system.fit(book, system.attributes(book, keep_probability=0.7).name, **groups.SPEC)
    compared = groups.compare(
        system.actuary.figures(model.id)["groups"], groups.true_figures(book, system.prices(model))
    )
    assert len(compared) == 18
    assert [name for name, interval, value in compared if not interval["low"] <= value <= interval["high"]] == []


@pytest.mark.slow
def test_the_report_opens_offline_and_keeps_text_as_text(system, book, tmp_path):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    name = f"</text>{HOSTILE}"
    book = book.with_columns(
        pl.col("region").replace("north", HOSTILE).alias(name),
        id="=" + pl.col("id"),
        sex=pl.col("sex").replace("male", HOSTILE),
    )
    model = system.fit(book, features=["age", name], holdout=0.2, parity={"curve": [0], "penalty": "correlation"})
    assert csv(system.actuary.prices(model.id))["id"][0].startswith("'=")
    (file := tmp_path / "report.html").write_bytes(system.actuary.report(model.id))
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=quiet) as browser:
        page, problems, requests = browser.new_page(), [], []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda found: problems.append(found))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        assert (problems, requests) == ([], [file.as_uri()])
        assert (page.locator("img, script").count(), page.locator("svg").count()) == (0, 6)
        assert HOSTILE in page.locator(".findings").inner_text()
        assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
        assert page.pdf().startswith(b"%PDF")
