import polars as pl
import pytest
import sqlalchemy as sa

from fairpremium import ServiceError
from insurer_service.deletion.models import delete_model
from insurer_service.schema import models, reviews
from shared.storage.schema import blobs
from tests.system import SPEC, cli, eventually, small_book
from tests.tariff_users import POLICY, from_now, new_name


def stored(system):
    """Everything about models, by name."""
    with system.insurer.database.read() as connection:
        columns = (models.c.id, reviews.c.id, blobs.c.name)
        names = {name for column in columns for name in connection.scalars(sa.select(column))}
    return {name for name in names if "/" not in name or (name.startswith("models/") and "/draft/" not in name)}


def refuses(system, model, words):
    with pytest.raises(ServiceError, match=words) as caught:
        system.actuary.delete_model(model)
    assert caught.value.status == 409


def test_a_whole_premium_goes_with_its_parts_its_reviews_and_their_audits(system, book):
    before, members = stored(system), system.attributes(book).name
    whole = system.fit(book, members, family="frequency-severity", response="amount", count="claims")
    audit = system.actuary.review(whole.id, system.portfolio(book), attribute_set=members)["audit"]["model"]
    system.actuary.wait(audit)
    system.actuary.quote(whole.id, [POLICY])
    for part in whole.summary["perils"][0]:
        refuses(system, part, f"needed by the model {whole.id}")
    refuses(system, audit, f"a review of the model {whole.id}")
    assert system.http("insurer", "actuary").delete(f"/v1/models/{whole.id}?dry_run=true").status_code == 204
    cli("model", "delete", whole.id, "--connection", system.file)
    assert stored(system) <= before
    for call in (lambda: system.actuary.quote(whole.id, [POLICY]), lambda: system.actuary.delete_model(whole.id)):
        with pytest.raises(ServiceError, match="There is no model"):
            call()


def test_a_model_stays_while_a_history_a_promotion_or_another_model_needs_it(system, book, model):
    actuary, name, fit = system.actuary, new_name(), system.fit(book)
    repriced = system.ready(actuary.reprice(fit.id, {"balance": "uniform"})).id
    refuses(system, fit.id, f"the model {repriced}")
    actuary.promote(name, repriced, effective_from=from_now(days=1))
    refuses(system, repriced, "promotion 1 of the tariff")
    actuary.cancel_promotion(name, 1)
    actuary.delete_model(repriced)
    assert actuary.promotions(name)[0]["model"] == repriced
    for each in (model.id, fit.id):
        actuary.promote(name, each)
    actuary.roll_back(name)
    refuses(system, fit.id, "the history of the tariff")


def test_an_alternative_keeps_its_source_and_a_failed_model_can_go(system):
    book = small_book(20_000, seed=1)
    audited = system.fit(
        book.with_columns(premium=pl.col("years") * (1 + (pl.col("region") == "north"))), current_premium="premium"
    )
    adopted = system.ready(system.actuary.adopt(audited.id, "refitted"))
    refuses(system, audited.id, adopted.id)
    failed = system.start(book, "no-such-set")
    eventually(lambda: system.actuary.model(failed.id).status == "failed")
    for each in (adopted, audited, failed):
        system.actuary.delete_model(each.id)


def test_a_replica_stops_quoting_a_deleted_model_and_a_running_one_stays(site, book):
    system = site().serve("ttp", "insurer")
    members, http = system.attributes(book).name, system.http("insurer", "quote")
    model = system.fit(book, members)
    system.actuary.quote(model.id, [POLICY])
    delete_model(system.insurer, model.id)
    eventually(lambda: http.post(f"/v1/models/{model.id}/quotes", json={"policies": [POLICY]}).status_code == 404)
    system.stop("ttp")
    refuses(system, system.start(book, members).id, "Wait for it or cancel it")


def test_a_model_is_reviewed_alike_once_its_portfolio_is_deleted(system, book):
    members, portfolios = system.attributes(book).name, [system.portfolio(book) for _ in range(2)]
    fits = [system.ready(system.actuary.fit(each, members, SPEC)).id for each in portfolios]
    system.http("insurer", "actuary").delete(f"/v1/portfolios/{portfolios[0]}")
    newer = system.portfolio(small_book(seed=8))
    first, second = (system.actuary.review(each, newer)["actual_over_expected"] for each in fits)
    assert first == pytest.approx(second)
    assert system.actuary.export(fits[0], "xlsx").startswith(b"PK")
