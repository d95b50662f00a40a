"""`fairpremium.run`."""

import json
import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pandas as pd
import polars as pl
import psutil
import pytest
from nbclient import NotebookClient

import fairpremium
from benchmarks.harness import as_table
from fairpremium.inputs.frames import as_parquet
from shared.tables.reader import read_table
from tests.system import ROOT, cli, csv, eventually

SPEC = """\
id = "id"
response = "claims"
exposure = "years"
family = "poisson"
features = ["age", "region"]
sensitive = { column = "sex", keep_probability = 0.8 }
"""


@pytest.fixture
def folder(tmp_path, book, monkeypatch):
    book.write_csv(tmp_path / "book.csv")
    (tmp_path / "spec.toml").write_text(SPEC)
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    monkeypatch.setattr("tempfile.tempdir", None)
    return tmp_path


@pytest.mark.slow
def test_frames_get_the_command_lines_prices_and_nothing_stays_behind(folder, book):
    cli("run", folder / "spec.toml", "--policies", folder / "book.csv", "--out", folder / "cli", "--seed", 5)
    expected, before = csv((folder / "cli/prices.csv").read_bytes()), set(psutil.Process().children(recursive=True))
    ours = fairpremium.run(folder / "spec.toml", book, seed=5)
    assert ours.prices.equals(expected)
    frame = book.to_pandas().astype({"region": "category", "age": "Int64"}).set_index("id")
    theirs = fairpremium.run(tomllib.loads(SPEC), frame.drop(columns="sex"), attributes=frame[["sex"]], seed=5)
    assert isinstance(theirs.prices, pd.DataFrame) and theirs.prices.index.equals(frame.index)
    assert pl.from_pandas(theirs.prices).equals(expected)
    theirs.save(folder / "saved")
    assert (folder / "saved/prices.csv").read_bytes() == (folder / "cli/prices.csv").read_bytes()
    assert json.loads((folder / "saved/summary.json").read_text()) == theirs.summary
    assert "Is there a proxy effect?" in theirs._repr_html_()
    assert set(psutil.Process().children(recursive=True)) <= before and not list((folder / "scratch").iterdir())


def test_pandas_columns_keep_their_values():
    frame = pd.DataFrame(
        {
            "id": pd.array([2**60 + 1, None], "Int64"),
            "amount": pd.array([1.125, None], "Float64"),
            "day": pd.to_datetime(["2024-02-03", None]),
            "mixed": ["a", 2],
            "nan": [float("nan"), 2.5],
        }
    )
    table = read_table(as_parquet(frame, list(frame)))
    expected = as_table(pl.from_pandas(frame.drop(columns="mixed")))
    assert [table.cells(name).to_list() for name in expected.names] == [
        expected.cells(name).to_list() for name in expected.names
    ]
    assert table.cells("id")[0] == str(2**60 + 1) and table.cells("mixed").to_list() == ["a", "2"]


def test_bad_input_raises_the_public_error(book):
    spec = tomllib.loads(SPEC)
    for changes, words in (
        ({"featurs": []}, "did you mean 'features'"),
        ({"response": "claim"}, "In the policies.*'claims'"),
    ):
        with pytest.raises(fairpremium.ServiceError, match=words):
            fairpremium.run(spec | changes, book.to_pandas())
    with pytest.raises(fairpremium.ServiceError, match=r"needs a \[claims\] section"):
        fairpremium.run(spec, book, claims=book)
    with pytest.raises(TypeError, match="not list"):
        fairpremium.run(spec, [])


_INTERRUPTED = """\
import signal, sys
sys.modules["pandas"] = sys.modules["pyarrow"] = None
import fairpremium
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    fairpremium.run("spec.toml", "book.csv")
except KeyboardInterrupt:
    print("interrupted", flush=True)
    input()
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 4])
def test_an_interrupt_leaves_no_process_or_file(folder, processes):
    with subprocess.Popen([sys.executable, "-c", _INTERRUPTED], cwd=folder, stdin=-1, stdout=-1, text=True) as caller:
        family = psutil.Process(caller.pid)
        started = eventually(
            lambda: found if len(found := family.children(recursive=True)) >= processes else None, pause=0.002
        )
        os.kill(caller.pid, signal.SIGINT)
        assert caller.stdout.readline() == "interrupted\n"
        assert not family.children() and not list((folder / "scratch").iterdir())
        assert not [each for each in started if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]
        caller.communicate("\n")


@pytest.mark.slow
def test_the_example_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "examples/study.ipynb", 4)
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    assert "Yes, beyond tolerance" in notebook.cells[2].outputs[0].data["text/html"]
    assert "is beyond the tolerance of 5%" in notebook.cells[3].outputs[0].text
