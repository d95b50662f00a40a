import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import fairpremium
from tests.system import ROOT, csv


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "build", "out", "*.egg-info")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source],
        check=True,
        capture_output=True,
    )
    shutil.rmtree(source)
    venv.create(environment := tmp_path / "environment")
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "--python",
            environment / "bin" / "python",
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            wheel,
        ],
        check=True,
    )
    # Borrows the dependencies. A folder named this way does not run its own .pth files, so the checkout stays out.
    (packages,) = environment.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    done = subprocess.run([environment / "bin" / "fairpremium", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines() if line.strip().startswith(("yes", "no "))]
    assert len(rows) == 14
    assert all(abs(float(row[2]) / float(row[3]) - 1) < 0.05 for row in rows)
    assert len(csv(Path(tmp_path, "out/demo/prices.csv").read_bytes())) == 100_000


def test_the_public_python_names():
    assert {"AttributeSet", "CustodianClient", "InsurerClient", "Model", "Portfolio", "Quotes", "ServiceError"} <= set(
        fairpremium.__all__
    )


@pytest.mark.slow
def test_the_insurers_api_imports_no_torch():
    check = "import sys, insurer_service.app, ttp_service.app, ttp_service.worker; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
