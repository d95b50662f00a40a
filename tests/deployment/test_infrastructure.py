"""Both services behind real nginx, a forward proxy and Prometheus, on the files in deploy/."""

import shutil
import socket
import subprocess
from contextlib import suppress

import httpx
import pytest

from fairpremium import CustodianClient, InsurerClient, ServiceError
from scripts.ports import free_port
from tests.deployed import outside_authority
from tests.invited_people import browser_like, links_for
from tests.system import ROOT, cli, eventually, small_book

pytestmark = pytest.mark.slow


@pytest.fixture
def start(tmp_path):
    started = []

    def run(port, program, *arguments):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
        with (tmp_path / f"{program}.out").open("ab") as log:
            started.append(subprocess.Popen([program, *map(str, arguments)], stdout=log, stderr=log, cwd=tmp_path))

        def listens():
            assert started[-1].poll() is None, (tmp_path / f"{program}.out").read_text()
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return True

        eventually(listens)

    yield run
    for process in started:
        process.terminate()
        process.wait(30)


def rotate(system, card):
    for party, peer in (("insurer", ["ttp", "trust", "insurer"]), ("ttp", ["insurer", "trust"])):
        own = ["--dir", system.dir / party]
        cli(party, "keys", "rotate", *own)
        printed = cli(party, "card", *own)
        card.write_text(printed.stdout)
        assert cli(*peer, "--card", card, "--dir", system.dir / peer[0]).stdout.strip() in printed.stderr
        for step in ("activate", "expire"):
            cli(party, "keys", step, *own)


def test_a_job_a_rotation_and_an_erasure_behind_nginx_on_an_outside_authority(site, start, tmp_path):
    ca, cert, key = outside_authority(tmp_path)
    tls = {"tls_cert_file": tmp_path / "server.pem", "tls_key_file": tmp_path / "server.key", "ca_file": ca}
    system = site(ttp=tls | {"client_ca_file": ca}, insurer=tls | {"client_cert_file": cert, "client_key_file": key})
    front = {party: free_port() for party in ("ttp", "insurer")}
    urls = {party: f"https://127.0.0.1:{port}" for party, port in front.items()}
    system.settings["insurer"]["ttp_url"] = urls["ttp"]
    ports = {9443: front["insurer"], 9444: front["ttp"], 9445: (for_custodians := free_port())}
    ports |= {8443: system.settings["insurer"]["port"], 8444: system.settings["ttp"]["port"]}
    ports |= {8445: free_port(), 9446: free_port()}
    system.settings["ttp"] |= {"self_report_port": ports[8445], "self_report_url": f"https://127.0.0.1:{ports[9446]}"}
    for name in ("nginx.conf", "prometheus.yml"):
        text = (ROOT / "deploy" / name).read_text().replace("15s", "1s")
        for written, free in ports.items():
            text = text.replace(f"127.0.0.1:{written}", f"127.0.0.1:{free}")
        (tmp_path / name).write_text(text)
    environment = {
        f"FAIRPREMIUM_{party}_{name}".upper(): str(value)
        for party, values in system.settings.items()
        for name, value in values.items()
    }

    def issue(party, *arguments):
        return cli(party, "token", "issue", *arguments, "--dir", system.dir / party, environment=environment).stdout

    own = ["--cert-file", cert, "--key-file", key]
    for folder, url in {"custodian": f"https://127.0.0.1:{for_custodians}", "misled": urls["ttp"]}.items():
        issue("ttp", "custodian", "--insurer", "insurer", "--url", url, "--out", tmp_path / folder, *own)
    issue("insurer", "actuary", "--url", urls["insurer"], "--out", tmp_path / "actuary")
    system.custodian = CustodianClient.from_connection(tmp_path / "custodian/custodian.json")
    system.actuary = InsurerClient.from_connection(tmp_path / "actuary/actuary.json")
    for party in front:
        (tmp_path / f"{party}-metrics.token").write_text(issue(party, "metrics"))
    system.connection |= {"ca_file": ca, "custodian_cert_file": cert, "custodian_key_file": key}
    start(front["ttp"], "nginx", "-p", tmp_path, "-c", "nginx.conf", "-g", "daemon off; master_process off;")
    system.serve("ttp", "insurer")
    for party in front:
        probe = ["--dir", system.dir / party, "--port", system.settings[party]["port"]]
        cli("compose", "probe", *probe, environment=environment)
    watch = free_port()
    start(
        watch,
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        f"--web.listen-address=127.0.0.1:{watch}",
    )

    misled = CustodianClient.from_connection(tmp_path / "misled/custodian.json")
    with pytest.raises(ServiceError) as refusal:
        misled.upload("members", b"id,sex\n1,F\n2,M\n", {"id": "id", "column": "sex", "keep_probability": 0.8})
    assert refusal.value.status == 403

    link = links_for(system, "asked", ["1"])[0]
    assert f":{ports[9446]}/" in link and browser_like(system).post(link, json={"report": "male"}).is_success

    # Its training data is larger than the 1 MiB that nginx allows a body.
    book = small_book(70_000)
    name = system.attributes(book, keep_probability=0.8).name
    expected = system.prices(system.fit(book, name))
    assert "too large body" in (tmp_path / "nginx-error.log").read_text()
    rotate(system, tmp_path / "card.json")
    assert system.prices(system.fit(book, name)).equals(expected)
    assert (system.custodian.erase(name, book["id"][0]), system.spent(name)) == (1, 2)

    def scraped(query):
        answer = httpx.get(f"http://127.0.0.1:{watch}/api/v1/query", params={"query": query}, trust_env=False)
        return answer.is_success and len(answer.json()["data"]["result"]) == 2

    for query in ("up == 1", "fairpremium_worker_up == 1", 'fairpremium_fits{status="ready"} == 2'):
        eventually(lambda query=query: scraped(query), pause=0.3)


def test_the_insurer_reaches_the_ttp_through_a_forward_proxy(site, start, book, tmp_path):
    port = free_port()
    system = site(insurer={"ttp_proxy": f"http://127.0.0.1:{port}"}).serve("ttp", "insurer")
    model = system.start(book)
    eventually(lambda: "Waiting" in (system.actuary.model(model.id).progress or ""))
    (tmp_path / "proxy.conf").write_text(f"Listen 127.0.0.1\nPort {port}\nTimeout 60\nMaxClients 10\n")
    start(port, "tinyproxy", "-d", "-c", "proxy.conf")
    assert system.ready(model).status == "ready"
