import numpy as np
import polars as pl
import pytest

from tests.system import small_book
from tests.tariff_users import from_now, has, new_name, repricings


def warnings_of(system, old, new):
    """Those of a dry run, which must equal those of the real promotion."""
    name = new_name()
    system.actuary.promote(name, old)
    tried = system.actuary.promote(name, new, dry_run=True)["warnings"]
    assert system.actuary.tariff(name)["model"] == old
    assert system.actuary.promote(name, new)["warnings"] == system.actuary.promotions(name)[-1]["warnings"] == tried
    return tried


def test_a_small_change_has_no_warning(system, model):
    assert warnings_of(system, model.id, repricings(system, model, 1)[0]) == []


def test_new_and_dropped_fields_are_named(system, book, model):
    with_more = book.with_columns(
        cover=pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    other = system.fit(with_more.drop("region"), features=["age", "cover"])
    found = warnings_of(system, model.id, other.id)
    assert has(found, "new field, 'cover'") and has(found, "drops the field 'region'")
    assert has(found, "price moves were not checked", "lacks")


def test_levels_and_empty_cells_that_would_be_refused_are_named(system, book):
    old = system.fit(book.with_columns(age=pl.when(pl.int_range(pl.len()) % 20 > 0).then("age")))
    new = system.fit(book.filter(pl.col("region") != "east").rename({"region": "Region"}), features=["age", "Region"])
    found = warnings_of(system, old.id, new.id)
    assert has(found, "'Region'", "would refuse", "'east'") and has(found, "'age'", "would refuse", "(empty)")
    assert not has(found, "field")
    assert not has(warnings_of(system, new.id, old.id), "would refuse")


def test_large_moves_are_measured_against_the_model_that_is_replaced_on_that_date(system, book, model):
    dear = system.fit(book.with_columns(years=pl.col("years") / 1.5))
    assert has(warnings_of(system, model.id, dear.id), "The total premium rises by")
    assert has(warnings_of(system, dear.id, model.id), "Prices move by more than 20%")
    name = new_name()
    system.actuary.promote(name, dear.id)
    system.actuary.promote(name, model.id, effective_from=from_now(days=1))
    assert (
        system.actuary.promote(name, repricings(system, model, 1)[0], effective_from=from_now(days=2))["warnings"] == []
    )


@pytest.mark.parametrize("holdout", [0, 0.3])
def test_a_model_no_better_than_a_flat_price_is_named(system, holdout):
    book = small_book(6000, seed=2)
    noise = book.with_columns(noise=np.random.default_rng(0).choice(list("abcdef"), book.height))
    useless, useful = (system.fit(noise, features=features, holdout=holdout) for features in (["noise"], ["age"]))
    assert has(system.actuary.promote(new_name(), useless.id)["warnings"], "no better than one flat price")
    assert system.actuary.promote(new_name(), useful.id)["warnings"] == []


def test_an_audit_beyond_tolerance_is_named_with_the_price_that_it_is_about(system):
    book = small_book(20_000, seed=1)
    book = book.with_columns(premium=pl.col("years") * pl.when(pl.col("sex") == "female").then(2).otherwise(1))
    audited = system.fit(book, current_premium="premium")
    found = system.actuary.promote(new_name(), audited.id)["warnings"]
    assert has(found, "audit of the price 'premium'", "beyond tolerance", "not of the model's own price")


def test_a_scheduled_promotion_is_checked_again_when_it_would_follow_another_model(system, book, model):
    actuary, name, by_age = system.actuary, new_name(), system.fit(book, features=["age"]).id
    actuary.promote(name, by_age)
    actuary.promote(name, model.id, effective_from=from_now(days=1))
    assert actuary.promote(name, repricings(system, model, 1)[0], effective_from=from_now(days=2))["warnings"] == []
    needs_region = "For promotion 3: The model needs a new field, 'region'"
    assert has(actuary.cancel_promotion(name, 2)["warnings"], needs_region)
    assert not has(actuary.promote(name, model.id)["warnings"], "For promotion 3")
    assert has(actuary.roll_back(name)["warnings"], needs_region)
