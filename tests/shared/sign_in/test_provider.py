"""Company sign-in at both services, against a real provider on loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest

import fairpremium
from benchmarks.harness import as_parquet
from benchmarks.provider import AUDIENCE, Provider, install, new_key
from fairpremium import CustodianClient, InsurerClient, ServiceError
from shared.sign_in.keys import FETCH_BURST, FETCH_PAUSE_SECONDS
from tests.deployed import Site
from tests.system import cli, eventually
from ttp_service import audit_log

pytestmark = pytest.mark.slow
PEOPLE = {
    "ana": {"email": "ana@acme.example", "access": {"groups": ["staff", "pricing"]}},
    "ben": {"email": "ben@acme.example", "access": {"groups": ["pricing"]}},
    "engine": {"access": {"groups": ["rating"]}},
    "guest": {"email": "guest@acme.example", "access": {"groups": ["staff", "actuary"]}},
    "cleo": {"email": "cleo@acme.example", "roles": ["custodian"], "insurer": "insurer"},
    "rival": {"email": "rival@other.example", "roles": ["custodian"], "insurer": "rival"},
    "unattached": {"roles": ["custodian"]},
    "impostor": {"roles": ["insurer"], "insurer": "insurer"},
    "olga": {"email": "olga@ttp.example", "roles": ["custodian", "operator"], "insurer": "rival"},
}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    if not shutil.which("npm"):
        pytest.skip("the provider needs Node.js and npm")
    return install(tmp_path_factory.mktemp("provider"))


@pytest.fixture
def new_provider(installed):
    started = []
    yield lambda keys=None: started.append(Provider(installed, PEOPLE, keys)) or started[-1]
    for each in started:
        each.stop()


def signing_in(provider):
    return {"oidc_issuer": provider.issuer, "oidc_audience": AUDIENCE, "oidc_person_claim": "email"}


class CompanySite(Site):
    """The insurer maps groups to roles, and the TTP takes roles by their own names."""

    def __init__(self, directory, provider):
        insurer = signing_in(provider) | {"oidc_roles_claim": "access.groups", "require_approval": True}
        super().__init__(directory, signing_in(provider), insurer)
        self.provider = provider

    def spawn(self, party, name=None, **settings):
        role_map = {"oidc_role_map": json.dumps({"pricing": "actuary", "rating": "quote"})}
        super().spawn(party, name, **settings, **(role_map if party == "insurer" else {}))

    def answer(self, token, party="insurer"):
        with self.http(party, token=token) as http:
            return http.get("/v1/tariffs" if party == "insurer" else "/v1/attribute-sets")


@pytest.fixture(scope="module")
def company(installed, tmp_path_factory):
    provider = Provider(installed, PEOPLE)
    site = CompanySite(tmp_path_factory.mktemp("company") / "site", provider)
    try:
        yield site.serve("ttp", "insurer")
    finally:
        site.close()
        provider.stop()


@pytest.fixture
def own_company(new_provider, tmp_path):
    site = CompanySite(tmp_path / "site", new_provider())
    try:
        yield site.serve("insurer")
    finally:
        site.close()


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def signed(claims, key, algorithm="RS256", **header):
    return jwt.encode(claims, jwt.PyJWK(key, algorithm), algorithm, {"kid": key["kid"], **header})


def refusal(answer):
    return answer.status_code, answer.json()["detail"]


@pytest.mark.parametrize(("party", "subject"), [("insurer", "ana"), ("ttp", "cleo")])
def test_each_kind_of_bad_token_is_refused(company, new_provider, party, subject):
    provider = company.provider
    good, key = provider.token(subject), provider.keys[0]
    claims = claims_of(good)
    assert company.answer(good, party).status_code == 200
    head, _, signature = good.split(".")
    cases = {
        "another audience": provider.token(subject, "https://payroll.example"),
        "another issuer": new_provider(provider.keys).token(subject),
        "its algorithm is 'none'": jwt.encode(claims, None, "none", {"kid": key["kid"]}),
        "its algorithm is 'HS256'": jwt.encode(claims, key["n"], "HS256", {"kid": key["kid"]}),
        "not signed by any": f"{head}.{provider.token('olga').split('.')[1]}.{signature}",
        "by any of the provider's keys": signed(claims, new_key() | {"kid": key["kid"]}),
        "not valid yet": signed(claims | {"nbf": time.time() + 600}, key),
        "lacks the claim 'exp'": signed({name: value for name, value in claims.items() if name != "exp"}, key),
        "malformed": "a.b.c",
    }
    for words, token in cases.items():
        status, detail = refusal(company.answer(token, party))
        assert status == 401 and words in detail, detail
    status, detail = refusal(company.answer(provider.token("guest"), party))
    assert status == 403 and "gives you no role" in detail
    assert good not in company.log(party)


@pytest.mark.parametrize(("party", "subject"), [("insurer", "ana"), ("ttp", "cleo")])
def test_a_token_that_was_accepted_stops_when_it_expires(company, party, subject):
    token = company.provider.token(subject, f"{AUDIENCE}?seconds=5")
    assert company.answer(token, party).status_code == 200
    time.sleep(max(claims_of(token)["exp"] - time.time(), 0) + 0.01)
    assert refusal(company.answer(token, party)) == (401, "The token has expired. Sign in again.")


def test_roles_and_persons_come_from_the_claims(company, book):
    provider, model = company.provider, company.fit(book).id

    def client(token):
        return InsurerClient(company.connection["insurer_url"], token, ca_file=company.dir / "ca.pem")

    ana, ben, engine = (client(provider.token(name)) for name in ("ana", "ben", "engine"))
    assert engine.quote(model, book.head(1).to_dicts()) == company.actuary.quote(model, book.head(1).to_dicts())
    with pytest.raises(ServiceError, match="for the role actuary, not quote"):
        engine.promote("motor", model)
    ana.promote("motor", model)
    own_token = cli(
        "insurer", "token", "issue", "actuary", "--person", "Ana@acme.example", "--dir", company.dir / "insurer"
    )
    for same_person in (provider.token("ana"), own_token.stdout.strip()):
        with pytest.raises(ServiceError, match="a second person must decide"):
            client(same_person).approve("motor", 1, "Mine")
    (entry,) = ben.approve("motor", 1, "Checked")["history"]
    assert (entry["person"], entry["approved"]["person"]) == ("ana@acme.example", "ben@acme.example")


def test_a_custodian_acts_for_the_insurer_in_the_claim_and_the_log_names_them(company, book):
    provider, name = company.provider, uuid.uuid4().hex
    files = {key: company.dir / file for key, file in (("ca_file", "ca.pem"), ("cert_file", "custodian.pem"))}
    cleo, rival = (
        CustodianClient(
            company.connection["ttp_url"], provider.token(who), **files, key_file=company.dir / "custodian.key"
        )
        for who in ("cleo", "rival")
    )
    cleo.upload(name, as_parquet(book.select("id", "sex")), {"id": "id", "column": "sex", "keep_probability": 0.8})
    assert name in [each["name"] for each in company.custodian.attribute_sets()]
    assert rival.attribute_sets() == []
    with pytest.raises(ServiceError, match="no attribute set"):
        rival.delete(name)
    assert "must name one insurer" in refusal(company.answer(provider.token("unattached"), "ttp"))[1]
    assert company.answer(provider.token("impostor"), "ttp").status_code == 403

    olga = company.http("ttp", token=provider.token("olga"))
    assert olga.put(f"/v1/budgets/insurer/{name}", json={"fits": 7}).status_code == 200
    assert olga.delete(f"/v1/attribute-sets/{name}").status_code == 404
    with company.ttp.database.read() as connection:
        entries = [each for each in audit_log.entries(connection) if each.get("set") == name]
    assert [(each["action"], each["person"]) for each in entries] == [
        ("people added", "cleo@acme.example"),
        ("budget set", "olga@ttp.example"),
    ]
    assert audit_log.verify(company.ttp)[0] > 2


def test_keys_follow_a_rotation_and_outlast_an_outage_and_a_restart(own_company):
    site, provider = own_company, own_company.provider
    old = provider.token("ana")
    assert site.answer(old).status_code == 200
    provider.stop()
    provider.start([new_key()])
    first, second, third = (provider.token("ana") for _ in range(3))
    assert site.answer(first).status_code == 200
    assert site.answer(old).status_code == 401

    provider.stop()
    assert site.answer(second).status_code == 200
    site.stop("insurer")
    site.serve("insurer")
    assert site.answer(third).status_code == 200
    assert site.answer(old).status_code == 401
    assert site.answer(site.connection["actuary_token"]).status_code == 200


def test_unknown_key_ids_cannot_flood_the_provider(own_company):
    site, provider, stranger = own_company, own_company.provider, new_key()
    good = provider.token("ana")
    forged = [signed(claims_of(good), stranger | {"kid": str(number)}) for number in range(20)]
    # Only the header differs, so one signature serves for all.
    heads = [jwt.utils.base64url_encode(json.dumps({"alg": "RS256", "kid": f"k{n}"}).encode()) for n in range(1000)]
    forged += [head.decode() + forged[0][forged[0].index(".") :] for head in heads]
    started = time.monotonic()
    with site.http("insurer") as http, ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda token: http.get("/v1/tariffs", headers={"Authorization": f"Bearer {token}"}), forged)
        assert {answer.status_code for answer in answers} == {401}
    # The first fetch also asks where the keys are.
    assert 2 <= provider.fetches() <= 1 + FETCH_BURST + (time.monotonic() - started) / FETCH_PAUSE_SECONDS
    assert site.answer(good).status_code == 200
    provider.stop()
    provider.start([new_key(), *provider.keys])
    rotated = provider.token("ana")
    eventually(lambda: site.answer(rotated).status_code == 200, pause=0.5)


def test_with_no_keys_at_all_the_service_says_that_the_provider_is_away(own_company):
    token = own_company.provider.token("ana")
    own_company.provider.stop()
    assert own_company.answer(token).status_code == 503
    assert "does not answer" in own_company.log("insurer")


def connection_file(company, party, out, seconds):
    settings = {f"FAIRPREMIUM_{party}_{key}".upper(): value for key, value in signing_in(company.provider).items()}
    options = ["--client-id", "command-line", "--scope", "openid offline_access api", "--out", out]
    options += ["--parameter", f"resource={AUDIENCE}?seconds={seconds}", "--url", company.connection[f"{party}_url"]]
    return cli(party, "connection", *options, "--dir", company.dir / party, environment=settings).stdout.strip()


def test_the_command_line_signs_in_renews_its_token_and_signs_out(company, tmp_path, monkeypatch):
    monkeypatch.setenv("FAIRPREMIUM_SIGN_IN_DIR", str(tmp_path / "home"))
    monkeypatch.setenv("FAIRPREMIUM_CONNECTION", connection_file(company, "insurer", tmp_path, seconds=8))
    assert "You are not signed in" in cli("tariff", "promotions", status=2).stderr
    with subprocess.Popen([sys.executable, "-m", "fairpremium", "login"], stderr=subprocess.PIPE, text=True) as login:
        company.provider.confirm_in_browser(re.findall(r"http\S+", login.stderr.readline())[0], "ana")
        assert login.wait(60) == 0
    (stored,) = (tmp_path / "home").iterdir()
    assert os.name != "posix" or stored.stat().st_mode & 0o077 == 0
    first = json.loads(stored.read_text())
    time.sleep(max(first["expires_at"] - time.time(), 0))
    assert "Tariff" in cli("tariff", "promotions").stdout
    renewed = json.loads(stored.read_text())
    assert renewed["access_token"] != first["access_token"]

    cli("logout")
    assert not stored.exists()
    stored.write_text(json.dumps(renewed | {"renew_at": 0, "expires_at": 0}))
    assert "Your sign-in has expired" in cli("tariff", "promotions", status=2).stderr


def test_a_custodian_signs_in_from_python(company, tmp_path, monkeypatch):
    monkeypatch.setenv("FAIRPREMIUM_SIGN_IN_DIR", str(tmp_path / "home"))
    file = connection_file(company, "ttp", tmp_path, seconds=600)
    fairpremium.sign_in(
        file, show=lambda text: company.provider.confirm_in_browser(re.findall(r"http\S+", text)[0], "cleo")
    )
    assert CustodianClient.from_connection(file).attribute_sets() == company.custodian.attribute_sets()
