"""The page in real Chromium, at a phone's width."""

import json
import shutil
import uuid

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright
from scipy.stats import chisquare

from tests.invited_people import entry_of, links_for, stored_levels

pytestmark = pytest.mark.slow
FIVE = {"levels": ["Asian", "Black", "Hispanic", "White", "Another group"], "keep_probability": 0.6}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=QUIET) as launched:
        yield launched


@pytest.fixture
def name():
    return uuid.uuid4().hex


class Phone:
    def __init__(self, browser, link, **options):
        context = browser.new_context(viewport={"width": 320, "height": 640}, ignore_https_errors=True, **options)
        self.page, self.requests, self.problems = context.new_page(), [], []
        self.page.on("request", lambda request: self.requests.append(request))
        for event in ("pageerror", "dialog"):
            self.page.on(event, lambda found: self.problems.append(found))
        self.page.goto(link)

    @property
    def bodies(self):
        return [json.loads(request.post_data) for request in self.requests if request.post_data]

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def says(self, words):
        expect(self.page.get_by_role("status")).to_contain_text(words, timeout=20_000)

    def send(self, choice=None):
        if choice:
            self.page.get_by_label(choice, exact=True).check()
        self.page.get_by_role("button", name="Send").click()

    def check_is_accessible(self, picture):
        assert Axe().run(self.page).response["violations"] == [] and self.problems == []
        assert self.page.evaluate("document.documentElement.scrollWidth") <= 320
        self.page.screenshot(path=picture, full_page=True)


def test_answer_decline_and_withdraw_by_keyboard_alone(system, browser, name, tmp_path):
    links = links_for(system, name, ["a", "b"], FIVE, retention_days=730)
    answering, declining = (Phone(browser, link) for link in links)
    answering.check_is_accessible(tmp_path / "question.png")
    answering.press("Tab", "Tab", "Enter")
    answering.says("Choose one option")
    answering.press("Shift+Tab", "Shift+Tab", "ArrowUp", "ArrowUp", "Tab", "Enter")
    answering.says("Thank you")
    answering.check_is_accessible(tmp_path / "thanks.png")
    assert [body["report"] for body in answering.bodies] == stored_levels(system, name)
    declining.press("Tab", *["ArrowDown"] * 5, "Tab", "Enter")
    declining.says("Thank you")
    assert declining.bodies == [{"decline": True}]

    returning = Phone(browser, links[0])
    returning.check_is_accessible(tmp_path / "closed.png")
    returning.press("Tab", "Enter")
    returning.says("Nothing of your answer is stored")
    returning.check_is_accessible(tmp_path / "withdrawn.png")
    found = entry_of(system, name)["self_reports"]
    assert (found["answered"], found["declined"], found["withdrew"]) == (0, 1, 1)


def test_only_the_randomized_value_leaves_the_device_and_nothing_stays(system, browser, name):
    (link,) = links_for(system, name, ["a"])
    phone = Phone(browser, link)
    # With these bits the answer is never kept, so the true one can be told from what is sent.
    phone.page.evaluate("() => { crypto.getRandomValues = (bits) => bits.fill(2n ** 64n - 2n); }")
    phone.send("female")
    phone.says("Thank you")
    assert [(each.method, each.url) for each in phone.requests] == [
        ("GET", link),
        ("PUT", f"{link}/draw"),
        ("POST", link),
    ]
    assert phone.bodies == [{"report": "male"}]
    assert not any("female" in str(each.all_headers()) for each in phone.requests)
    assert phone.page.context.storage_state() == {"cookies": [], "origins": []}
    assert phone.page.locator("input:checked").count() == 0


@pytest.mark.parametrize("spec", [{"keep_probability": 0.8, "levels": ["a", "b"]}, FIVE])
def test_the_scripts_frequencies_are_those_of_the_channel(system, browser, name, spec):
    page, count, keep = (
        Phone(browser, *links_for(system, name, ["a"], spec)).page,
        len(spec["levels"]),
        spec["keep_probability"],
    )
    for chosen in range(count):
        drawn = page.evaluate(f"Array.from({{length: 100000}}, () => randomize({chosen})).join('')")
        expected = np.where(np.arange(count) == chosen, keep, (1 - keep) / (count - 1)) * len(drawn)
        assert chisquare([drawn.count(str(level)) for level in range(count)], expected).pvalue > 1e-6


def test_a_double_click_a_retry_and_a_second_device_send_one_draw(system, browser, name):
    many = {"levels": [f"group {number}" for number in range(40)], "keep_probability": 0.05}
    (link,) = links_for(system, name, ["a"], many)
    phone, laptop = Phone(browser, link), Phone(browser, link)
    phone.page.route(link, lambda route: route.abort() if route.request.method == "POST" else route.continue_())
    for choice in ("group 3", None):
        with phone.page.expect_event("requestfailed"):
            phone.send(choice)
        phone.says("did not get through")
    laptop.send("group 3")
    laptop.says("begun in another browser")
    phone.page.unroute(link)
    phone.page.reload()
    phone.page.evaluate("() => { for (const _ of [1, 2]) document.querySelector('form').requestSubmit(); }")
    phone.says("Thank you")
    assert laptop.bodies == [] and phone.bodies == [{"report": stored_levels(system, name)[0]}] * 3


def test_without_javascript_the_page_says_why(system, browser, name):
    page = Phone(browser, *links_for(system, name, ["a"]), java_script_enabled=False).page
    assert "needs JavaScript" in page.inner_text("main") and not page.locator("form").is_visible()


def test_markup_stays_text(system, browser, name):
    markup = "</script><img src=x onerror=alert(1)>{{ 7 * 7 }}"
    spec, texts = {"levels": [markup, "b"], "keep_probability": 1}, {"title": markup, "thanks": markup}
    phone = Phone(browser, *links_for(system, name, ["a"], spec, notice=markup, texts=texts))
    assert phone.page.inner_text(".notice") == phone.page.title() == markup
    phone.send(markup)
    phone.says(markup)
    assert stored_levels(system, name) == [markup] and phone.page.locator("img").count() == 0 and phone.problems == []
