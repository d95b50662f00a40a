import shutil
import subprocess

import httpx
import pytest

from fairpremium import CustodianClient
from shared.errors import InputError
from tests.deployed import outside_authority
from tests.system import cli, eventually
from ttp_service import audit_log


@pytest.mark.slow
def test_keys_rotate_under_a_waiting_job(site, book, tmp_path):
    system = site().serve("ttp", "insurer")
    name = system.attributes(book, keep_probability=0.8).name
    first, old_keys = (
        system.fit(book, name),
        [party.keys.load().active.public.id for party in (system.ttp, system.insurer)],
    )
    expected, card = system.prices(first), tmp_path / "card.json"
    system.stop("ttp")
    waiting = system.start(book, name)
    eventually(lambda: "Waiting" in (system.actuary.model(waiting.id).progress or ""))
    for party, peer in (("insurer", ["ttp", "trust", "insurer"]), ("ttp", ["insurer", "trust"])):
        own = ["--dir", system.dir / party]
        cli(party, "keys", "rotate", *own)
        card.write_text(cli(party, "card", *own).stdout)
        cli(*peer, "--card", card, "--dir", system.dir / peer[0])
        for step in ("activate", "expire", "rotate-storage"):
            cli(party, "keys", step, *own)
        if party == "insurer":
            system.serve("ttp")
    assert all(
        system.prices(model).equals(expected) for model in (first, system.ready(waiting), system.fit(book, name))
    )
    assert not {pair.public.id for party in (system.ttp, system.insurer) for pair in party.keys.load().pairs} & set(
        old_keys
    )
    assert "entries are intact" in cli("ttp", "audit", "verify", "--dir", system.dir / "ttp").stdout


@pytest.mark.slow
def test_an_organisations_own_authority_works(site, book, tmp_path):
    ca, cert, key = outside_authority(tmp_path)
    system = site(
        ttp={"tls_cert_file": tmp_path / "server.pem", "tls_key_file": tmp_path / "server.key", "client_ca_file": ca},
        insurer={"ttp_ca_file": ca, "client_cert_file": cert, "client_key_file": key},
    )
    system.connection["ca_file"] = tmp_path / "both.pem"
    system.connection["ca_file"].write_text(ca.read_text() + (system.dir / "ca.pem").read_text())
    with_built_in_certificate = system.http("ttp")
    system.connection |= {"custodian_cert_file": cert, "custodian_key_file": key}
    system.custodian = CustodianClient(
        system.connection["ttp_url"], system.connection["custodian_token"], ca_file=ca, cert_file=cert, key_file=key
    )
    assert system.serve("ttp", "insurer").fit(book).status == "ready"
    with pytest.raises(httpx.TransportError):
        with_built_in_certificate.get("/healthz")


@pytest.mark.slow
def test_a_backup_restores(site, new_database, book, tmp_path):
    system = site(ttp=new_database(), insurer=new_database()).serve("ttp", "insurer")
    name = system.attributes(book, keep_probability=0.8).name
    model = system.fit(book, name)
    expected = system.prices(model)
    for party, settings in system.settings.items():
        if url := settings.get("database_url"):
            settings |= new_database()
            subprocess.run(["pg_dump", "--format=custom", "--file", tmp_path / "dump", url], check=True)
            shutil.copytree(system.dir / party, tmp_path / party)
            subprocess.run(["pg_restore", "--dbname", settings["database_url"], tmp_path / "dump"], check=True)
        else:
            cli(party, "backup", "--dir", system.dir / party, "--out", tmp_path / party)
        system.stop(party)
        shutil.rmtree(system.dir / party)
        (tmp_path / party).rename(system.dir / party)
    system.serve("ttp", "insurer")
    assert system.prices(model).equals(expected)
    assert system.prices(system.fit(book, name)).equals(expected)
    assert (system.spent(name), audit_log.verify(system.ttp)[0] > 5) == (2, True)


def test_lost_keys_are_never_replaced_beside_a_database(site):
    system = site()
    system.ttp.keys.path.unlink()
    with pytest.raises(InputError, match="holds no keys"):
        system.ttp.initialise()
