import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.deployment.openapi_documents import FILES, breaks, current


@pytest.mark.parametrize("party", FILES)
def test_the_checked_in_description_is_current(party):
    released = json.loads(FILES[party].read_text())
    assert breaks(released, current(party)) == []
    assert released == current(party), "run `make openapi`"


def test_breaking_changes_are_told_from_additions():
    old, new = current("insurer"), current("insurer")
    new["paths"]["/v1/more"] = {}
    spec = new["components"]["schemas"]["ModelSpec"]
    spec["properties"]["family"]["enum"].append("negative-binomial")
    assert breaks(old, new) == []
    del new["paths"]["/v1/models"]
    spec["required"].append("id")
    spec["properties"]["family"]["enum"].remove("gamma")
    assert len(breaks(old, new)) == 3


@pytest.mark.parametrize(
    ("party", "role"), [("insurer", "actuary"), ("ttp", "custodian"), ("ttp", "operator"), ("ttp", "insurer")]
)
@pytest.mark.slow
def test_schemathesis_finds_no_server_error(system, model, book, tmp_path, party, role):
    connection = system.connection
    token = system.insurer.invitation().token if role == "insurer" else connection[f"{role}_token"]
    document = current(party)
    for operations in document["paths"].values():
        for method in [
            method for method, operation in operations.items() if role not in operation.get("x-roles", [role])
        ]:
            del operations[method]
    (tmp_path / "openapi.json").write_text(json.dumps(document))
    # With ids that exist, requests get past the look-up.
    known = {"id": model.id} if party == "insurer" else {"name": system.attributes(book).name}
    # Other tests share this model, and a tariff's history keeps it from being deleted.
    system.actuary.promote("fuzzed", model.id)
    (tmp_path / "schemathesis.toml").write_text(f"[parameters]\n{''.join(f'{k} = {v!r}' for k, v in known.items())}\n")
    options = {
        "url": connection[f"{party}_url"],
        "header": f"Authorization: Bearer {token}",
        "tls-verify": connection["ca_file"],
        "request-cert": connection["custodian_cert_file"],
        "request-cert-key": connection["custodian_key_file"],
        "checks": "not_a_server_error,content_type_conformance,response_schema_conformance",
        "phases": "examples,fuzzing",
        "max-examples": 20,
        "max-redirects": 0,
        "seed": 1,
    }
    command = [
        Path(sys.executable).with_name("schemathesis"),
        "run",
        "openapi.json",
        *(f"--{k}={v}" for k, v in options.items()),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout[-4000:]
    assert "passed" in done.stdout
