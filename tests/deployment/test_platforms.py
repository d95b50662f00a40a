"""Other people's platforms: Kubernetes' variables, and a system without what Windows lacks."""

import os
import subprocess
import sys
import tomllib

import pandas as pd
import pytest

import fairpremium
from insurer_service.transforms.boosting import wait_passively
from scripts import lowest
from scripts.ports import free_port
from tests.deployed import is_ready
from tests.system import ROOT, SPEC, cli, csv, eventually, small_book

# Every Python process that starts with this on its path loses these.
WITHOUT_POSIX = """
import ctypes, os, signal, subprocess, sys

for name in ("fork", "setsid", "setpriority", "set_blocking", "killpg", "nice", "sched_getaffinity"):
    delattr(os, name)
for name in ("SIGUSR1", "SIGUSR2", "SIGKILL", "SIGHUP", "SIGQUIT", "SIGALRM"):
    delattr(signal, name)
sys.modules["uvloop"] = sys.modules["resource"] = None
start, load = subprocess.Popen.__init__, ctypes.CDLL.__init__


def start_plainly(self, *arguments, **options):
    assert not (options.get("pass_fds") or options.get("start_new_session") or options.get("preexec_fn"))
    start(self, *arguments, **options)


def load_by_name(self, name, *arguments, **options):
    assert name is not None
    load(self, name, *arguments, **options)


subprocess.Popen.__init__, ctypes.CDLL.__init__ = start_plainly, load_by_name
# As TerminateProcess does, this gives no time to tidy up.
subprocess.Popen.send_signal = lambda self, number: self.poll() is None and os.kill(self.pid, 9)
subprocess.Popen.kill = lambda self: self.send_signal(9)
"""
STUDY = """
id = "id"
response = "claims"
exposure = "years"
family = "poisson"
features = ["age", "region"]
current_premium = "prämie"
sensitive = { column = "sex", keep_probability = 0.8, release_epsilon = 20 }
"""


@pytest.fixture
def portable(tmp_path):
    """Also has a scratch folder of its own, and a locale that is not UTF-8."""
    for folder in ("site", "scratch"):
        (tmp_path / folder).mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(WITHOUT_POSIX)
    paths = {"PYTHONPATH": str(tmp_path / "site"), "TMPDIR": str(tmp_path / "scratch")}
    return paths | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}


@pytest.mark.slow
def test_a_study_without_posix_gives_the_usual_prices_and_leaves_nothing(portable, tmp_path):
    book = small_book().with_columns(prämie=small_book()["years"] * 500)
    pd.DataFrame(book.to_dict(as_series=False)).to_stata(tmp_path / "book.dta", version=118, write_index=False)
    (tmp_path / "spec.toml").write_text(STUDY, "utf-8")
    run = ["run", tmp_path / "spec.toml", "--policies", tmp_path / "book.dta", "--seed", 3, "--out"]
    done = cli(*run, tmp_path / "portable", environment=portable)
    cli(*run, tmp_path / "usual")
    assert (tmp_path / "portable/prices.csv").read_bytes() == (tmp_path / "usual/prices.csv").read_bytes()
    assert "release ε of 20" in done.stderr and not list((tmp_path / "scratch").iterdir())
    assert 'current_premium = "prämie"' in cli("inspect", tmp_path / "book.dta", environment=portable).stdout


@pytest.mark.slow
def test_the_demo_and_the_python_call_run_without_posix(portable, tmp_path):
    assert "True fair" in cli("demo", "--out", tmp_path / "demo", environment=portable).stdout
    spec = SPEC | {
        "sensitive": {"column": "sex", "keep_probability": 0.8},
        "fit": {"heads": "multi-task", "networks": 1},
    }
    small_book().write_csv(tmp_path / "book.csv")
    code = f"import fairpremium; fairpremium.run({spec}, 'book.csv', seed=1).save('out')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | portable, check=True)
    usual = fairpremium.run(spec, tmp_path / "book.csv", seed=1).prices["fair_price"].to_list()
    assert csv((tmp_path / "out/prices.csv").read_bytes())["fair_price"].to_list() == pytest.approx(usual, rel=1e-9)


def service_links(name, port):
    """What a kubelet sets in every pod, for one Service."""
    link, prefix = f"tcp://10.96.0.7:{port}", f"{name}_PORT_{port}_TCP"
    found = {f"{name}_PORT": link, f"{name}_SERVICE_HOST": "10.96.0.7", f"{name}_SERVICE_PORT": str(port), prefix: link}
    return found | {f"{prefix}_PROTO": "tcp", f"{prefix}_PORT": str(port), f"{prefix}_ADDR": "10.96.0.7"}


def test_both_services_start_with_the_variables_that_kubernetes_sets(site, book, monkeypatch):
    system = site()
    for party, port in (("TTP", 8444), ("INSURER", 8443)):
        for name in (f"FAIRPREMIUM_{party}", f"FAIRPREMIUM_{party}_HEALTH"):
            for key, value in service_links(name, port).items():
                monkeypatch.setenv(key, value)
    assert (type(system.ttp.settings)(dir=".").port, type(system.insurer.settings)(dir=".").port) == (8444, 8443)
    started = []
    try:
        for party, settings in system.settings.items():
            serve = [party, "serve", "--dir", system.dir / party, "--port", str(settings["port"])]
            started.append(subprocess.Popen([sys.executable, "-m", "fairpremium", *serve]))
        for party in system.settings:
            with system.http(party) as http:
                eventually(lambda: is_ready(http))
        assert system.fit(book).status == "ready"
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_a_port_that_is_no_link_is_still_checked(site, monkeypatch):
    settings = type(site().ttp.settings)
    monkeypatch.setenv("FAIRPREMIUM_TTP_PORT", str(port := free_port()))
    assert settings(dir=".").port == port
    monkeypatch.setenv("FAIRPREMIUM_TTP_PORT", "eighty")
    with pytest.raises(ValueError, match="port"):
        settings(dir=".")


@pytest.mark.parametrize(
    ("chosen", "policy"), [({}, "passive"), ({"OMP_WAIT_POLICY": "active"}, "active"), ({"GOMP_SPINCOUNT": "9"}, None)]
)
def test_threads_wait_passively_unless_the_user_chose(monkeypatch, chosen, policy):
    monkeypatch.setattr(os, "environ", dict(chosen))
    wait_passively()
    assert os.environ.get("OMP_WAIT_POLICY") == policy


def test_every_dependency_has_a_lower_bound_and_the_version_is_the_packages():
    text = (ROOT / "pyproject.toml").read_text()
    project, bounds = tomllib.loads(text)["project"], lowest.lower_bounds(text)
    assert all(any(each.startswith(f"{name}>=") for name in bounds) for each in project["dependencies"])
    assert "xgboost-cpu" not in bounds and project["version"] == fairpremium.__version__
    assert {"pyreadstat==1.3.3", "pytest==9"} == set(lowest.constraints(text, "pytest==9\nidna==3")) & {
        "pyreadstat==1.3.3",
        "pytest==9",
        "idna==3",
    }
