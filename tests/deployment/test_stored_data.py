"""What a released version stored must open in every later one. Add a folder for a new format; never edit one."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from tests.invited_people import stored_levels
from tests.system import SPEC, csv
from ttp_service import audit_log
from ttp_service.custody.self_reports import responding

STORED = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_stored_databases_keys_and_tariffs_open(stored, site, tmp_path):
    for file in stored.glob("*/*.gz"):
        target = tmp_path / "site" / file.parent.name / file.stem
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(gzip.decompress(file.read_bytes()))
    invitation = Insurer(InsurerSettings(dir=tmp_path / "site" / "insurer")).invitation()
    system, expected = site().serve("ttp", "insurer"), json.loads((stored / "expected.json").read_text())
    assert system.insurer.invitation().linkage_key == invitation.linkage_key
    engine, policies = system.http("insurer", token=expected["quote_token"]), expected["policies"]
    for model, quotes in expected["quotes"].items():
        found = engine.post(f"/v1/models/{model}/quotes", json={"policies": policies}).json()["quotes"]
        assert found == [pytest.approx(quote, rel=1e-10) for quote in quotes]
        assert csv(system.actuary.prices(model))["fair_price"][0] == pytest.approx(quotes[0]["fair_price"], rel=1e-10)
        assert b"Fair price report" in system.actuary.report(model)
        assert system.actuary.export(model, "xlsx").startswith(b"PK")
        assert system.actuary.review(model, expected["portfolio"], dry_run=True)["alarms"] == []
        assert system.actuary.compare(expected["in_force"], model)["rows"] > 500
        (aged,) = system.actuary.quote(model, [policies[0] | {"age": 90}], explain=True).quotes
        assert ("warnings" in aged) == any(step["factor"] == "age" for step in aged["explanation"]["factors"])
    in_force = system.actuary.quote_tariff("motor", policies)
    assert in_force.model == expected["in_force"]
    tariff = system.actuary.tariff("motor")
    assert system.actuary.quote_tariff("motor", policies, on=tariff["history"][-1]["effective_from"]) == in_force
    if life := expected.get("life"):
        assert {key: tariff[key] for key in life["tariff"]} == life["tariff"]
        assert system.actuary.promotions() == life["promotions"]
        assert system.actuary.reviews(in_force.model) == life["reviews"]
    assert csv(system.actuary.intervals(in_force.model))["standard_error"][0] == pytest.approx(
        expected["standard_error"]
    )
    # The corrected risk has one exact answer, so this shows that every person's stored draw is intact.
    refit = system.ready(system.actuary.fit(expected["portfolio"], "members", expected["spec"]))
    np.testing.assert_allclose(system.actuary.quote(refit.id, policies).fair_prices, in_force.fair_prices, rtol=1e-6)
    assert system.spent("members") == expected["fits_spent"] + 1
    assert not system.actuary.budget("members")["private"]
    if private := expected.get("private"):
        assert system.actuary.budget("private") == private["budget"]
    if asked := expected.get("self_reports"):
        assert stored_levels(system, "asked") == asked["levels"]
        responding.withdraw(system.ttp, asked["tokens"][0])
        assert stored_levels(system, "asked") == []
        assert system.ready(system.actuary.fit(expected["portfolio"], "named", SPEC)).summary["names"]["table"] == "own"
    assert system.custodian.retain("members", 30)["records"] > 1000
    assert audit_log.verify(system.ttp, expected["audit_link"])[0] > 5
