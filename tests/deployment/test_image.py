"""The Compose file's own commands, user and environment, run from the built image against two PostgreSQL servers.

Run `make image test-image` as root. buildah has no networks, so each host name gets a loopback address.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from scripts.ports import free_port
from tests.deployment.test_compose import SERVICES
from tests.system import System, eventually

IMAGE = os.environ.get("FAIRPREMIUM_TEST_IMAGE")
HOSTS = {"ttp": "127.0.0.1", "ttp-db": "127.0.0.2", "insurer-db": "127.0.0.3"}
pytestmark = pytest.mark.skipif(not IMAGE, reason="`make test-image` names the image to test")


def buildah(*arguments):
    return subprocess.run(["buildah", *arguments], check=True, capture_output=True, text=True).stdout.strip()


class Deployment:
    def __init__(self, directory):
        hosts = [f"--add-host={host}:{address}" for host, address in HOSTS.items()]
        self.dir, self.container, self.databases = directory, buildah("from", "--pull-never", *hosts, IMAGE), []
        self.config = json.loads(buildah("inspect", "--type", "image", IMAGE))["OCIv1"]["config"]
        self.root = Path(buildah("mount", self.container))
        self.swaps = {"8443": str(free_port()), "8444": str(free_port()), "0.0.0.0": "127.0.0.1"}
        self.swaps["8445"] = str(free_port())

    def _volume(self, mount):
        """Like Docker's, a new volume takes its owner from the image."""
        name, target, *mode = mount.split(":")
        if not (self.dir / name).exists():
            (self.dir / name).mkdir()
            owner = (self.root / target.lstrip("/")).stat()
            os.chown(self.dir / name, owner.st_uid, owner.st_gid)
        return ":".join([str(self.dir / name), target, *mode])

    def start(self, name, command=None):
        service = SERVICES[name]
        words = command or [*self.config["Entrypoint"], *service["command"]]
        words = [re.sub("|".join(map(re.escape, self.swaps)), lambda found: self.swaps[found[0]], w) for w in words]
        options = [f"--volume={self._volume(mount)}" for mount in service["volumes"]]
        options += [f"--env={key}={value}" for key, value in service.get("environment", {}).items()]
        options += [f"--cap-drop={capability}" for capability in service["cap_drop"]]
        return subprocess.Popen(["buildah", "run", *options, self.container, "--", *words], stdin=subprocess.DEVNULL)

    def start_database(self, party):
        """As the postgres image does: its user has the password that the first step wrote."""
        data, tools = self.dir / f"{party}-data", max(Path("/usr/lib/postgresql").glob("*/bin"))
        data.mkdir()
        shutil.chown(data, "postgres")
        user = SERVICES[f"{party}-db"]["environment"]["POSTGRES_USER"]
        password = f"--pwfile={self.dir / f'{party}-password/password'}"
        server = f"-c listen_addresses={HOSTS[f'{party}-db']} -c unix_socket_directories={data}"
        for command in (
            [tools / "initdb", "-D", data, "-U", user, password, "--auth-host=scram-sha-256", "--auth-local=trust"],
            [tools / "pg_ctl", "-D", data, "-o", server, "-l", data / "log", "start"],
            [tools / "createdb", "-h", data, "-U", user, user],
        ):
            subprocess.run(command, user="postgres", cwd=data, check=True, stdout=subprocess.DEVNULL)
        self.databases.append([tools / "pg_ctl", "-D", data, "-m", "immediate", "stop"])

    def close(self):
        for stop in self.databases:
            subprocess.run(stop, user="postgres", cwd="/", check=True)
        buildah("rm", self.container)


@pytest.fixture(scope="module")
def deployment():
    with tempfile.TemporaryDirectory() as directory:
        # The image's user and PostgreSQL's must both get in.
        Path(directory).chmod(0o755)
        found = Deployment(Path(directory))
        yield found
        found.close()


def test_the_image_has_no_gpu_library_and_does_not_run_as_root(deployment):
    (packages,) = deployment.root.glob("opt/fairpremium/lib/*/site-packages")
    names = [path.name for path in packages.glob("*.dist-info")]
    assert any(name.startswith("xgboost_cpu") for name in names)
    assert not [name for name in names if name.startswith(("nvidia", "cuda", "triton", "xgboost-"))]
    assert deployment.config["User"] == "10001"


def service_in(runner):
    """buildah does not pass SIGTERM on as an init does."""
    started = psutil.Process(runner.pid).children(recursive=True)
    return next(each for each in started if "serve" in each.cmdline() and "python" in each.cmdline()[0])


def test_a_private_fit_and_a_quote_are_served_from_the_image(deployment, book):
    assert deployment.start("passwords").wait() == 0
    for party in ("ttp", "insurer"):
        deployment.start_database(party)
    assert deployment.start("setup").wait() == 0
    running = {party: deployment.start(party) for party in ("ttp", "insurer")}
    try:
        for party in running:
            eventually(
                lambda party=party: deployment.start(party, SERVICES[party]["healthcheck"]["test"][1:]).wait() == 0
            )
        system = System(deployment.dir / "users/connection.json")
        name = system.attributes(book, keep_probability=0.8, release_epsilon=4).name
        model = system.fit(book, name, fit={"heads": "boosted"})
        assert model.summary["release_epsilon"] == 1
        quoted = system.actuary.quote(model.id, book.to_dicts()).fair_prices
        assert quoted == pytest.approx(system.prices(model)["fair_price"].to_list())
        assert b"Fair price report" in system.actuary.report(model.id) and system.actuary.export(model.id, "onnx")
        networks = {"heads": "multi-task", "networks": 1, "hidden": [4]}
        assert system.fit(book, fit=networks).summary["heads"] == "multi-task"
    finally:
        for runner in running.values():
            if runner.poll() is None:
                service_in(runner).send_signal(signal.SIGTERM)
    assert [runner.wait(30) for runner in running.values()] == [0, 0]
