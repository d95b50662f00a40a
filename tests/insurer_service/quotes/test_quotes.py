from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fairpremium import ServiceError
from tests.system import SPEC, csv, small_book

POLICY = {"age": 34, "region": "north"}


def test_a_quote_equals_its_price_in_the_batch(system, book, model):
    prices, policies = system.prices(model), book.to_dicts()
    assert prices.columns == ["id", "fair_price", "unaware_price", "best_estimate_female", "best_estimate_male"]
    assert prices["id"].equals(book["id"])
    assert system.actuary.quote(model.id, policies).fair_prices == prices["fair_price"].to_list()
    assert [system.actuary.quote(model.id, [policy]).fair_prices[0] for policy in policies[:40]] == prices[
        "fair_price"
    ][:40].to_list()


def test_a_quote_token_gets_the_fair_price_and_nothing_else(system, model):
    answer = system.http("insurer", "quote").post(
        f"/v1/models/{model.id}/quotes", json={"policies": [POLICY, POLICY | {"sex": "male"}]}
    )
    price = answer.json()["quotes"][0]["fair_price"]
    assert answer.json() == {"model": model.id, "quotes": [{"fair_price": price}] * 2}


def test_quotes_read_values_as_files_are_read(system, model):
    spelled = [POLICY, {"age": " 34,0", "region": " NORTH "}, {"Age ": 34.0, "REGION": "North"}]
    assert len(set(system.actuary.quote(model.id, spelled).fair_prices)) == 1


def test_numeric_codes_are_levels_however_they_are_written(system, book):
    model = system.fit(book.with_columns(region=book["region"].rank("dense")), categorical=["region"])
    assert (
        len(
            set(
                system.actuary.quote(model.id, [POLICY | {"region": code} for code in (1, 1.0, "1", "1.0")]).fair_prices
            )
        )
        == 1
    )
    for code in (True, "01", 4):
        with pytest.raises(ServiceError, match="unseen level"):
            system.actuary.quote(model.id, [POLICY | {"region": 1}, POLICY | {"region": code}])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"age": 34, "region": "atlantis"}, "In policies[1], 'region' is 'atlantis', an unseen level"),
        ({"age": 34}, "policies[1] is missing the field 'region'"),
        ({"age": None, "region": "north"}, "'age' is empty"),
        ({"age": "old", "region": "north"}, "'age' is 'old', which is not a number"),
        ({"age": True, "region": "north"}, "not a number"),
        ({"age": 1e300, "region": "north"}, "not a number"),
        ({"age": 34, "region": ["north"]}, "unseen level"),
    ],
)
def test_a_bad_policy_is_a_422_that_names_it(system, model, policy, message):
    answer = system.http("insurer", "quote").post(f"/v1/models/{model.id}/quotes", json={"policies": [POLICY, policy]})
    assert (answer.status_code, answer.headers["content-type"]) == (422, "application/problem+json")
    assert message in answer.json()["detail"]


@pytest.mark.parametrize("age", [1e9, -1e9])
def test_a_price_that_overflows_or_vanishes_is_refused(system, book, age):
    model = system.fit(book, transform={"kind": "identity"})
    with pytest.raises(ServiceError, match="too far outside"):
        system.actuary.quote(model.id, [POLICY | {"age": age}])


def test_an_explanation_adds_and_multiplies_up_to_the_price(system, model):
    (quote,) = system.actuary.quote(model.id, [{"age": 19, "region": "south"}], explain=True).quotes
    base, steps = quote["explanation"]["base_price"], quote["explanation"]["factors"]
    assert [step["factor"] for step in steps] == SPEC["features"]
    assert (
        base == system.actuary.quote(model.id, [{step["factor"]: step["reference"] for step in steps}]).fair_prices[0]
    )
    assert base + sum(step["change"] for step in steps) == pytest.approx(quote["fair_price"])
    assert base * np.prod([step["multiplier"] for step in steps]) == pytest.approx(quote["fair_price"])
    assert "male" not in str(quote)


def test_a_new_file_is_priced_with_a_stored_model(system, model):
    fresh = small_book(20, seed=6).select("id", "region", "age")
    prices = csv(system.actuary.prices(model.id, fresh.write_csv(separator=";").encode("utf-16")))
    assert prices["id"].equals(fresh["id"])
    assert prices["fair_price"].to_list() == system.actuary.quote(model.id, fresh.to_dicts()).fair_prices
    with pytest.raises(ServiceError, match="'region' has unseen levels, such as 'mars', in row 3"):
        system.actuary.prices(model.id, b"age,region\n30,north\n30,mars\n")


def test_tariffs_are_promoted_and_rolled_back(system, model):
    actuary = system.actuary
    others = [
        system.ready(actuary.reprice(model.id, {"distribution": {"female": p, "male": 1 - p}})).id for p in (0, 1)
    ]
    for each in (model.id, others[0], others[1], others[1]):
        actuary.promote("motor", each)
        assert actuary.quote_tariff("motor", [POLICY]) == actuary.quote(each, [POLICY])
    for expected in (others[0], model.id):
        assert actuary.roll_back("motor")["model"] == actuary.quote_tariff("motor", [POLICY]).model == expected
    with pytest.raises(ServiceError, match="no earlier model"):
        actuary.roll_back("motor")
    assert [entry["action"] for entry in actuary.tariff("motor")["history"]] == ["promote"] * 3 + ["rollback"] * 2


def test_a_switch_is_atomic(system, model):
    actuary = system.actuary
    models = [model.id, system.ready(actuary.reprice(model.id, {"balance": "proportional"})).id]
    expected = {each: actuary.quote(each, [POLICY]).fair_prices * 3 for each in models}
    actuary.promote("busy", model.id)

    def work(number):
        if number % 5 == 0:
            actuary.promote("busy", models[number % 2])
        return actuary.quote_tariff("busy", [POLICY] * 3)

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(work, range(200)))
    assert {answer.model for answer in answers} == set(models)
    assert all(answer.fair_prices == expected[answer.model] for answer in answers)


def test_a_failed_model_is_neither_quoted_nor_promoted(system, book):
    failed = system.start(book, "no-such-set")
    with pytest.raises(ServiceError, match="no attribute set"):
        system.ready(failed)
    for attempt in (lambda: system.actuary.quote(failed.id, [POLICY]), lambda: system.actuary.promote("x", failed.id)):
        with pytest.raises(ServiceError, match="failed, not ready"):
            attempt()


def test_a_model_still_quotes_once_its_portfolio_is_deleted(system, book):
    portfolio = system.portfolio(book)
    model = system.ready(system.actuary.fit(portfolio, system.attributes(book).name, SPEC))
    first = system.prices(model)["fair_price"][0]
    assert system.http("insurer", "actuary").delete(f"/v1/portfolios/{portfolio}").status_code == 204
    assert system.actuary.quote(model.id, book.head(1).to_dicts()).fair_prices == [first]
    with pytest.raises(ServiceError, match="no portfolio"):
        system.prices(model)
