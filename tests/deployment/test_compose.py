"""The files are linted, and their commands run as local processes. test_image.py runs them from the built image."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from scripts.ports import free_port
from tests.invited_people import browser_like, links_for
from tests.system import ROOT, System, eventually

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
BIN = Path(sys.executable).parent


def mounts(name):
    return dict(volume.split(":")[:2] for volume in SERVICES[name]["volumes"])


@pytest.mark.parametrize(
    "command",
    [["hadolint", "Dockerfile"], ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"]],
)
def test_the_files_lint(command):
    done = subprocess.run([BIN / command[0], *command[1:]], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_parties_share_no_volume_and_no_database_network():
    for name, service in SERVICES.items():
        assert set(service.get("depends_on", [])) <= set(SERVICES)
        assert set(service.get("networks", [])) <= set(COMPOSE["networks"])
        assert set(mounts(name)) <= set(COMPOSE["volumes"])
        assert not any(
            key.endswith("PASSWORD") or re.search(r"://\w+:\w+@", value)
            for key, value in service.get("environment", {}).items()
        )
        if "build" in service:
            assert all(f" {target}" in (ROOT / "Dockerfile").read_text() for target in mounts(name).values())
    for own, other in (("ttp", "insurer"), ("insurer", "ttp")):
        assert not set(mounts(own)) & {*mounts(other), *mounts(f"{other}-db"), "users"}
        assert not set(SERVICES[own]["networks"]) & set(SERVICES[f"{other}-db"]["networks"])
        assert "ports" not in SERVICES[f"{own}-db"]


@pytest.mark.slow
def test_the_compose_files_own_commands_run_a_whole_job(tmp_path, new_database, book):
    databases = {party: new_database().get("database_url", "") for party in ("ttp", "insurer")}
    addresses = {"8443": str(free_port()), "8444": str(free_port()), "0.0.0.0": "127.0.0.1", "//ttp:": "//localhost:"}
    addresses["8445"] = str(free_port())
    addresses |= {f"postgresql://fairpremium@{party}-db/fairpremium": url for party, url in databases.items()}

    def local(name, words):
        # A path that the service does not mount stays as it is, and fails.
        swaps = addresses | {target: str(tmp_path / volume) for volume, target in mounts(name).items()}
        pattern = "|".join(map(re.escape, sorted(swaps, key=len, reverse=True)))
        return [re.sub(pattern, lambda found: swaps[found[0]], word) for word in words]

    def start(name, command=None):
        variables = SERVICES[name].get("environment", {})
        environment = os.environ | dict(zip(variables, local(name, variables.values()), strict=True))
        return subprocess.Popen(
            [BIN / "fairpremium", *local(name, command or SERVICES[name]["command"])], env=environment
        )

    def is_healthy(name):
        return start(name, SERVICES[name]["healthcheck"]["test"][2:]).wait() == 0

    assert [start(name).wait() for name in ("passwords", "setup", "passwords", "setup")] == [0] * 4
    assert len({(tmp_path / f"{party}-password" / "password").read_text() for party in databases}) == 2
    assert not is_healthy("ttp")
    running = [start(name) for name in databases]
    try:
        eventually(lambda: all(map(is_healthy, databases)))
        system = System(tmp_path / "users" / "connection.json")
        model = system.fit(book, system.attributes(book, keep_probability=0.8, release_epsilon=4).name)
        assert model.summary["release_epsilon"] == 1
        link = links_for(system, "asked", ["1"])[0]
        assert f":{addresses['8445']}/" in link and browser_like(system).post(link, json={"report": "male"}).is_success
        assert (
            system.actuary.quote(model.id, book.to_dicts()).fair_prices == system.prices(model)["fair_price"].to_list()
        )
    finally:
        for process in running:
            process.terminate()
    assert [process.wait(30) for process in running] == [0, 0]
