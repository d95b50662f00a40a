"""Warnings of numbers outside the portfolio's range, and the metrics by tariff."""

import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from fairpremium import ServiceError
from tests.tariff_users import POLICY, new_name


@pytest.mark.parametrize("spec", [{}, {"transform": {"kind": "identity"}}, {"fit": {"heads": "boosted"}}])
def test_a_number_outside_the_range_is_priced_with_a_warning_alone_and_in_a_batch(system, book, spec):
    model = system.fit(book.with_columns(age=pl.when(pl.int_range(pl.len()) % 20 > 0).then("age")), **spec)
    policies = [POLICY | {"age": age} for age in (18, 79, None, 17.5, "340")]
    quotes = system.actuary.quote(model.id, policies).quotes
    assert quotes == [system.actuary.quote(model.id, [policy]).quotes[0] for policy in policies]
    assert [quote.get("warnings") for quote in quotes] == [
        *[None] * 3,
        ["'age' is 17.5, outside the portfolio's range of 18 to 79."],
        ["'age' is 340, outside the portfolio's range of 18 to 79."],
    ]


def test_quotes_refusals_and_warnings_are_counted_by_tariff(system, model):
    name, unknown = new_name(), new_name()
    system.actuary.promote(name, model.id)
    system.actuary.quote_tariff(name, [POLICY])
    system.actuary.quote_tariff(name, [POLICY, POLICY | {"age": 340}, POLICY | {"age": 3}])
    for tariff in (name, unknown):
        with pytest.raises(ServiceError):
            system.actuary.quote_tariff(tariff, [{"age": 34}])
    text = system.http("insurer", "actuary").get("/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    assert {sample.name: sample.value for sample in samples if sample.labels.get("tariff") == name} == {
        "fairpremium_tariff_quotes_total": 4,
        "fairpremium_tariff_refusals_total": 1,
        "fairpremium_tariff_warnings_total": 2,
    }
    assert unknown not in text
