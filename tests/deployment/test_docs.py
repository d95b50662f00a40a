"""Runs the examples of the docs as written, and compares what they print with what the pages show."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from fairpremium.books import health_book
from scripts.docs.examples import run_examples
from tests.public_data import data_file
from tests.system import ROOT, csv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_PAGES_WITH_OWN_TEST = {"tutorial.md", "integration.md", "operations.md", "tariffs.md"}
_OTHER_PAGES_WITH_EXAMPLES = [
    page.name
    for page in PAGES
    if page.name not in _PAGES_WITH_OWN_TEST and re.search(r"^```(sh|python)$", page.read_text(), re.MULTILINE)
]
_HEALTH_SPEC = """\
id = "id"
response = "claims"
family = "poisson"
features = ["age", "smoker"]
sensitive = { column = "sex", keep_probability = 0.8 }
"""


def run_page(name, directory):
    """Checks each output that the page shows, and returns all that was printed."""
    run = run_examples((ROOT / "docs" / name).read_text(), directory)
    assert run.outputs, "The page shows no output."
    for output in run.outputs:
        remedy = f"If the change is meant, run: python -m scripts.docs.examples docs/{name}"
        assert output.shown.strip(), remedy
        assert output.lines_not_printed() == [], remedy
    return run.printed


def shown_outputs(page):
    return re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def after_demo(tmp_path):
    (tmp_path / "demo").mkdir()
    health_book(5000).policies.write_csv(tmp_path / "demo/health.csv")
    (tmp_path / "demo/health.toml").write_text(_HEALTH_SPEC)
    return tmp_path


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    for name in ("freMTPL2freq.csv.gz", "freMTPL2sev.csv.gz"):
        shutil.copy(data_file(name), tmp_path)
    assert "The proxy effect in 'premium' is beyond the tolerance of 2%" in run_page("tutorial.md", tmp_path)
    summary = json.loads((tmp_path / "study/summary.json").read_text())
    assert summary["audit"]["carriers"]["factors"][0]["factor"] == "VehPower"
    assert summary["audit"]["gap_verdict"] == "beyond tolerance"
    assert summary["audit"]["drivers"]["b"]["factors"][0]["factor"] == "VehPower"
    assert (tmp_path / "study/alternative/tables.zip").exists()
    assert summary["balance"]["premium_after"] == pytest.approx(59_909_216.50)
    assert (tmp_path / "study/model.pmml").exists() and (tmp_path / "noisy.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", _OTHER_PAGES_WITH_EXAMPLES)
def test_a_page_shows_its_real_output(name, tmp_path):
    run_page(name, tmp_path)


def test_the_readme_shows_results_from_the_page_of_concepts():
    shown = shown_outputs(ROOT / "README.md")
    assert shown and set(shown) <= set(shown_outputs(ROOT / "docs/concepts.md"))


def test_the_concepts_worked_by_hand_agree_with_the_fit():
    page = (ROOT / "docs/concepts.md").read_text()
    by_hand = {
        "best_estimate_man": (100, 150),
        "best_estimate_woman": (200, 300),
        "unaware_price": (120, 270),
        "fair_price": (150, 225),
    }
    for price, expected in by_hand.items():
        fitted = re.search(rf"{price} +non-smoker (\d+) +smoker (\d+)", page).groups()
        assert tuple(map(int, fitted)) == pytest.approx(expected, rel=0.03)

    gap = (240 / 210) / (150 / 165) - 1
    proxy_effect = (270 - 225 * 195 / 187.5) / 195
    intervals = re.findall(r"95% interval \+?([\d.]+)% to \+?([\d.]+)%", " ".join(page.split()))
    for truth, (low, high) in zip([gap, proxy_effect], intervals, strict=False):
        assert f"= {truth:.1%}" in page
        assert float(low) < 100 * truth < float(high)
    assert len(intervals) >= 2


@pytest.mark.slow
def test_the_integration_page(tmp_path):
    printed = run_page("integration.md", tmp_path)
    assert re.search(r'"quotes":\[\{"fair_price":0\.\d+\}\]', printed)
    assert "base_price" in printed
    assert (tmp_path / "health.onnx").stat().st_size > 0
    assert len(csv((tmp_path / "repriced.csv").read_bytes())) == 100_000


@pytest.mark.slow
def test_two_organisations_set_up_apart(tmp_path):
    printed = run_page("operations.md", tmp_path)
    assert "Erased 1 of 1" in printed
    assert "ε = 1 of 5 is spent" in printed
    assert len(csv((tmp_path / "prices.csv").read_bytes())) == 100_000


@pytest.mark.slow
def test_the_first_releases_manual_still_runs(after_demo):
    shown = subprocess.run(["git", "show", "8156f6f:docs/operations.md"], cwd=ROOT, capture_output=True, text=True)
    if shown.returncode:
        pytest.skip("this checkout lacks the history")
    assert "Erased 1 of 1" in run_examples(shown.stdout, after_demo).printed
    assert len(csv((after_demo / "prices.csv").read_bytes())) == 5000


@pytest.mark.slow
def test_the_site_builds_and_loads_nothing_from_the_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    for page in tmp_path.glob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]+(src|href)="(https?:)?//', page.read_text()), page.name
    assert "<mfrac>" in (tmp_path / "audit-method.html").read_text()
    assert "gap_tolerance" in (tmp_path / "spec-reference.html").read_text()
    assert "--release-epsilon" in (tmp_path / "cli.html").read_text()
    assert "InsurerClient.quote_tariff" in (tmp_path / "python-api.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        # The build of the site checks the anchors of generated sections.
        if anchor and "<!-- generated:" not in target.read_text():
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
