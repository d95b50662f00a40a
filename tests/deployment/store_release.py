"""Records what this version stores: python -m tests.deployment.store_release NAME. Its keys protect nothing."""

import gzip
import json
import sys
import tempfile
from pathlib import Path

import polars as pl

from fairpremium.launching.launcher import launch
from tests.invited_people import browser_like, links_for
from tests.system import SPEC, System, csv, small_book
from tests.tariff_users import person_at
from ttp_service import audit_log

EXACT = SPEC | {"transform": {"kind": "identity"}, "fit": {"estimator": "corrected-risk"}}
_NETWORKS = {
    "transform": {"kind": "network", "hidden": [3]},
    "fit": {"heads": "multi-task", "networks": 2, "hidden": [4]},
}
_FROM_NAMES = {
    "id": "id",
    "column": "sex",
    "names": {"surname": "last"},
    "name_table": {"levels": ["female", "male"], "surname": {"Zorvatha": [8, 1], "Zorvath": [1, 8]}},
    "keep_probability": 0.9,
}
_SEVERITY = {"response": "amount", "exposure": "claims", "family": "gamma", "features": ["age"]}


def record_life(system, models, newer):
    """Leave the first model in force, with a history, promotions in several states, and a review with an audit."""
    ana = person_at(system, "ana@example.com")
    for model in (models[0], models[4]):
        ana.promote("motor", model, reason="New rates")
    ana.roll_back("motor", reason="Too dear")
    for year in (2998, 2999):
        ana.promote("motor", models[4], effective_from=f"{year}-01-01")
    ana.cancel_promotion("motor", 3, "Too early")
    ana.wait(ana.review(models[0], newer, attribute_set="members")["audit"]["model"])
    tariff = {key: ana.tariff("motor")[key] for key in ("history", "pending")}
    return {"tariff": tariff, "promotions": ana.promotions(), "reviews": ana.reviews(models[0])}


def record(system, target):
    book = small_book(1500).with_columns(age=pl.when(pl.int_range(pl.len()) % 20 != 1).then("age"))
    book = book.with_columns(tariff=pl.when(pl.col("region") == "north").then(0.9).otherwise(0.7))
    system.attributes(book, "members", keep_probability=0.9)
    system.custodian.erase("members", [book["id"][9]])
    actuary, portfolio, policies = (
        system.actuary,
        system.portfolio(book),
        book.select(*SPEC["features"], "tariff").head(5).to_dicts(),
    )
    specs = [EXACT, SPEC | _SEVERITY, SPEC | _NETWORKS | {"parity": {"curve": [], "penalty": "correlation"}}]
    models = [system.ready(actuary.fit(portfolio, "members", spec)).id for spec in specs]
    models.append(system.ready(actuary.combine([models[:2]], {"balance": "uniform"})).id)
    system.attributes(book, "private", keep_probability=0.9, release_epsilon=2)
    for spec in (SPEC, SPEC | {"fit": {"heads": "boosted"}}, SPEC | {"base_price": "tariff"}):
        models.append(system.ready(actuary.fit(portfolio, "members", spec)).id)
    models.append(system.ready(actuary.fit(portfolio, "private", SPEC)).id)
    whole = {"family": "frequency-severity", "response": "amount", "count": "claims", "base_price": "tariff"}
    models.append(system.ready(actuary.fit(portfolio, "members", SPEC | whole)).id)
    models.append(system.ready(actuary.adopt(models[-1], "refitted")).id)
    areas = actuary.upload(b"region,y,x,f,m\nnorth,52,5,7,3\nsouth,50,5,4,6\neast,51,7,4,6\nwest,51,3,5,5").id
    territory = {"column": "region", "position": ["y", "x"], "population": {"female": "f", "male": "m"}}
    models.append(system.ready(actuary.fit(portfolio, "members", SPEC | {"territory": territory}, areas=areas)).id)
    named = book.select(
        "id", last=pl.when((pl.col("sex") == "male") ^ (pl.int_range(pl.len()) % 9 == 0)).then(1).otherwise(0)
    )
    named = named.with_columns(pl.col("last").replace_strict({0: "Zorvatha", 1: "Zorvath"}, return_dtype=pl.String))
    system.custodian.upload("named", named.write_csv().encode(), _FROM_NAMES)
    models.append(system.ready(actuary.fit(portfolio, "named", SPEC | {"current_premium": "tariff"})).id)
    links = links_for(system, "asked", ["a", "b", "c"], retention_days=36_500)
    for link, body in zip(links, ({"report": "male"}, {"decline": True}), strict=False):
        browser_like(system).post(link, json=body)
    life = record_life(system, models, system.portfolio(small_book(1500).reverse()))
    expected = {
        "life": life,
        "quote_token": system.connection["quote_token"],
        "policies": policies,
        "quotes": {model: actuary.quote(model, policies).quotes for model in models},
        "in_force": models[0],
        "standard_error": csv(actuary.intervals(models[0]))["standard_error"][0],
        "portfolio": portfolio,
        "spec": EXACT,
        "fits_spent": system.spent("members"),
        "private": {"budget": actuary.budget("private")},
        "self_reports": {"tokens": [link.rpartition("/")[2] for link in links], "levels": ["male"]},
        "audit_link": audit_log.verify(system.ttp)[1],
    }
    (target / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    for party in (system.ttp, system.insurer):
        party.back_up(copy := system.dir / f"{party.name} copy")
        (target / party.name).mkdir()
        # Certificates expire, so the test makes new ones.
        for name in ("keyring.json", f"{party.name}.db", *["invitation.json"] * (party.name == "insurer")):
            (target / party.name / f"{name}.gz").write_bytes(gzip.compress((copy / name).read_bytes(), mtime=0))


if __name__ == "__main__":
    (folder := Path(__file__).parent / "stored" / sys.argv[1]).mkdir()
    with tempfile.TemporaryDirectory() as scratch, launch(Path(scratch), self_report_port=0) as services:
        record(System(services.connection_file), folder)
