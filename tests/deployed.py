"""A deployment whose processes a test starts, stops and kills one by one."""

import os
import subprocess
import sys
from contextlib import suppress

import httpx

from fairpremium.launching.credentials import pair, write_connection
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from scripts.ports import free_port
from shared.security.certificates import LOOPBACK, Authority, certificate_request
from tests.system import System, eventually
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings


def outside_authority(directory):
    """Makes a company's CA, and server.pem and client.pem from it. Returns the CA's file and the client's two."""
    company = Authority(directory)
    company.create("company")
    for name, hosts in (("server", LOOPBACK), ("client", ())):
        request = certificate_request(directory / f"{name}.key")
        (directory / f"{name}.pem").write_text(company.issue(request, name, hosts))
    return company.certificate_file, directory / "client.pem", directory / "client.key"


def is_ready(http, url=""):
    with suppress(httpx.TransportError):
        return http.get(f"{url}/readyz").is_success


class Site(System):
    def __init__(self, directory, ttp=None, insurer=None):
        """`ttp` and `insurer` are settings, by their lower-case names."""
        self.settings = {
            "ttp": {"port": free_port(), **(ttp or {})},
            "insurer": {"port": free_port(), **(insurer or {})},
        }
        self.dir, self.processes, self._started = directory, {}, []
        urls = {f"{party}_url": f"https://127.0.0.1:{values['port']}" for party, values in self.settings.items()}
        self.settings["insurer"]["ttp_url"] = urls["ttp_url"]
        write_connection(directory / "connection.json", pair(self.ttp, self.insurer, urls["ttp_url"], directory) | urls)
        super().__init__(directory / "connection.json")

    @property
    def ttp(self):
        return Ttp(TtpSettings(dir=self.dir / "ttp", **self.settings["ttp"]))

    @property
    def insurer(self):
        return Insurer(InsurerSettings(dir=self.dir / "insurer", **self.settings["insurer"]))

    def spawn(self, party, name=None, **settings):
        variables = {
            f"FAIRPREMIUM_{party}_{key}".upper(): str(value) for key, value in (self.settings[party] | settings).items()
        }
        with (self.dir / f"{name or party}.log").open("ab") as log:
            command = [sys.executable, "-m", "fairpremium", party, "serve", "--dir", self.dir / party]
            self.processes[name or party] = subprocess.Popen(command, env=os.environ | variables, stderr=log)
        self._started.append(self.processes[name or party])

    def serve(self, *parties):
        for party in parties:
            self.spawn(party)
        for party in parties:
            with self.http(party) as http:
                eventually(lambda: is_ready(http))
        return self

    def stop(self, party):
        self.processes[party].terminate()
        return self.processes[party].wait(30)

    def log(self, name):
        return (self.dir / f"{name}.log").read_text()

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
