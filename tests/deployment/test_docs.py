"""Runs the `sh` and `python` blocks of the docs, as written."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fairpremium.books import health_book
from tests.deployed import free_port
from tests.public_data import data_file
from tests.system import ROOT, csv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_STOP_OWN_JOBS = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"
_HEALTH_SPEC = """\
id = "id"
response = "claims"
family = "poisson"
features = ["age", "smoker"]
sensitive = { column = "sex", keep_probability = 0.8 }
"""


def run_page(name, directory, text=None):
    blocks = re.findall(r"```(sh|python)\n(.*?)```", text or (ROOT / "docs" / name).read_text(), re.DOTALL)
    script = "\n".join(code if kind == "sh" else f"python - <<'PYTHON'\n{code}PYTHON" for kind, code in blocks)
    for port in ("8443", "8444"):
        script = script.replace(port, str(free_port()))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "NO_PROXY": "*"}
    command = ["bash", "-euo", "pipefail", "-c", f"{_STOP_OWN_JOBS}\n{script}"]
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr
    return done.stdout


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


def test_the_page_on_extracts_shows_its_real_output(tmp_path):
    printed = run_page("extracts.md", tmp_path)
    shown = "".join(re.findall(r"```text\n(.*?)```", (ROOT / "docs/extracts.md").read_text(), re.DOTALL))
    assert len(shown.splitlines()) > 5 and set(shown.splitlines()) <= set(printed.splitlines())


def test_the_integration_page(after_demo):
    printed = run_page("integration.md", after_demo)
    assert re.search(r'"quotes":\[\{"fair_price":0\.\d+\}\]', printed)
    assert printed.count("base_price") == 2
    assert (after_demo / "health.onnx").stat().st_size > 0
    assert len(csv((after_demo / "repriced.csv").read_bytes())) == 5000


@pytest.mark.slow
def test_two_organisations_set_up_apart(after_demo):
    printed = run_page("operations.md", after_demo)
    assert ("Erased 1 of 1" in printed, "ε = 1 of 5 is spent" in printed) == (True, True)
    assert len(csv((after_demo / "prices.csv").read_bytes())) == 5000


@pytest.mark.slow
def test_the_first_releases_manual_still_runs(after_demo):
    shown = subprocess.run(["git", "show", "8156f6f:docs/operations.md"], cwd=ROOT, capture_output=True, text=True)
    if shown.returncode:
        pytest.skip("this checkout lacks the history")
    assert "Erased 1 of 1" in run_page("operations.md", after_demo, shown.stdout)
    assert len(csv((after_demo / "prices.csv").read_bytes())) == 5000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
