"""A fit dealt out among shards against the same fit in one piece. The shards are threads here."""

import gc
import pickle
import threading

import numpy as np
import polars as pl
import pytest

from benchmarks import territories
from benchmarks.harness import MemoryAccount, Prepared, codes_of, privatized
from benchmarks.name_books import set_of_names
from shared.errors import InputError, RefusedFitError, UnavailableError
from shared.messages import FitRequest
from shared.parallel.peers import ALONE, Peers, combine
from shared.security.pseudonyms import people
from tests import named_people as named
from tests.system import SPEC, eventually, small_book
from ttp_service.custody.attributes import AttributeSet
from ttp_service.exact.fitting import run_fit
from ttp_service.exact.sharded import exact_work, join_exact
from ttp_service.fits.sharded_fit import private_work
from ttp_service.release.accounting import units_of
from ttp_service.release.measure import PaidNoising, PrivateSet
from ttp_service.release.sharded import hub_answers, join_private
from ttp_service.residual import evidence
from ttp_service.settings import TtpSettings
from ttp_service.shards import dealing
from ttp_service.shards.dealing import Packed
from ttp_service.shards.hub import Hub
from ttp_service.shards.shard import Shard

ROWS = 12_000
SETTINGS = TtpSettings(dir=".")


@pytest.fixture(autouse=True)
def short_stripes(monkeypatch):
    monkeypatch.setattr(dealing, "_STRIPE_ROWS", 5000)


def hub_of(request, attributes, join, started=None):
    def start(most):
        shards = [Shard(number) for number in range(min(most, 3))]
        if started is not None:
            started.append(len(shards))
        return len(shards), lambda method, given: [s.call(method, *own) for s, own in zip(shards, given, strict=True)]

    hub = Hub(Packed(FitRequest, request.pack(compact=True)), start)
    hub.join(Packed(AttributeSet, attributes.pack(), ("reported",)), join)
    return hub


def outcome(fit):
    try:
        return fit()
    except RefusedFitError as error:
        return str(error), error.columns


def both_ways(request, attributes, is_private, shards=3):
    started = []
    if is_private:
        alone, dealt = (PaidNoising(MemoryAccount(units_of(2)), 0) for _ in range(2))
        whole = outcome(lambda: private_work(100, request, PrivateSet.of(attributes, request, alone), ALONE))
        hub = hub_of(request, attributes, join_private, started)
        sharded = outcome(lambda: hub.fit(lambda *given: private_work(100, *given), hub_answers(dealt)))
    else:
        whole = outcome(lambda: run_fit(request, attributes, SETTINGS, np.random.default_rng(0)))
        sharded = outcome(lambda: hub_of(request, attributes, join_exact, started).fit(exact_work(SETTINGS, 0)))
    assert started[-1] == shards
    return whole, sharded


def assert_same(whole, sharded):
    np.testing.assert_allclose(sharded.prices.best_estimates, whole.prices.best_estimates, rtol=1e-8)
    np.testing.assert_allclose(sharded.prices.fair, whole.prices.fair, rtol=1e-8)
    ours, theirs = sharded.result, whole.result
    for name in ("matched_percent", "held_out_deviance", "overlap", "proxy_strengths", "warnings"):
        assert getattr(ours, name) == getattr(theirs, name), name
    for name in ("coefficient_errors", "share_errors", "claim_errors"):
        expected = getattr(theirs, name)
        np.testing.assert_allclose(getattr(ours, name), expected, atol=1e-3 * np.abs(expected).max())
    np.testing.assert_allclose(ours.groups.draws, theirs.groups.draws, rtol=1e-3)
    for dealt, alone in zip(ours.group_audits, theirs.group_audits, strict=True):
        for name in ("exposure", "premiums", "claims", "log_cost_ratios", "log_price_ratios"):
            found, expected = getattr(dealt, name), getattr(alone, name)
            error = expected[1:].std(axis=0)
            assert (np.abs(found[0] - expected[0]) <= 0.11 * error).all(), name
            np.testing.assert_allclose(found[1:].std(axis=0), error, rtol=0.1)
    assert ours.proxy_effect.size == pytest.approx(theirs.proxy_effect.size, rel=0.1)


def prepared_of(book, missing=0.0, **spec):
    prepared = Prepared.of(book, SPEC | spec)
    true = codes_of(book["sex"])[people(prepared.request.pseudonyms)[0]]
    return prepared.request, prepared.attributes(privatized(true, 0.85, 0, missing), 0.85)


@pytest.fixture(scope="module")
def book():
    book, generator = small_book(ROWS), np.random.default_rng(1)
    return book.with_columns(
        household=pl.Series(generator.integers(0, ROWS // 2, ROWS)),
        any=(pl.col("claims") > 0).cast(int),
        size=pl.col("amount") + 50,
        tariff=0.4 + pl.col("age") / 200 + 0.2 * (pl.col("region") == "north"),
        discount=pl.Series(generator.choice([0.8, 1.0], ROWS)),
    )


NUMBERS = {"transform": {"kind": "identity"}}
SPECS = {
    "bands": {},
    "numbers, held out, audited": NUMBERS | {"holdout": 0.3, "current_premium": "tariff"},
    "several rows a person, some without a record": NUMBERS | {"id": "household", "missing": 0.4},
    "audited, some without a record": {"current_premium": "tariff", "missing": 0.3},
    "bernoulli": {"family": "bernoulli", "response": "any", "exposure": None},
    "gamma": {"family": "gamma", "response": "size", "exposure": None},
    "gaussian": {"family": "gaussian", "response": "amount"},
    "tweedie": {"family": "tweedie", "response": "amount"},
    "boosted": {"fit": {"heads": "boosted"}, "current_premium": "tariff"},
    "base price": {"base_price": "tariff"},
    "offset": {"offset": "discount"},
}


@pytest.mark.slow
@pytest.mark.parametrize("is_private", [False, True])
@pytest.mark.parametrize("name", SPECS)
def test_shards_give_the_same_fit(book, name, is_private):
    request, attributes = prepared_of(book, **SPECS[name])
    assert_same(*both_ways(request.model_copy(update={"price_step": 7}), attributes, is_private))


def test_shards_agree_on_a_chance_that_varies_within_a_cell(book):
    request, attributes = prepared_of(book, **SPECS["bernoulli"])
    flexible = request.premiums[0] * np.random.default_rng(0).choice([0.6, 1.4], ROWS)
    assert_same(*both_ways(request.model_copy(update={"flexible": flexible}), attributes, False))


def test_shards_sample_the_same_people_and_cells(book, monkeypatch):
    monkeypatch.setattr(evidence, "_MOST_ROWS_BY_GROUP", 5000)
    monkeypatch.setattr("ttp_service.sums.layout._SAMPLED_CELLS", 50)
    assert_same(*both_ways(*prepared_of(book, id="household", **NUMBERS), True))


def test_a_shard_may_have_nobody_with_a_record(book):
    request, attributes = prepared_of(book)
    elsewhere = attributes.pseudonyms.view("<u8")[:, 1] % 3 > 0
    fewer = {"pseudonyms": attributes.pseudonyms[elsewhere], "reported": attributes.reported[elsewhere]}
    assert_same(*both_ways(request, attributes.model_copy(update=fewer), False))


def test_a_book_that_deals_unevenly_takes_one_shard(book):
    request, attributes = prepared_of(book)
    assert_same(*both_ways(request.model_copy(update={"held_out": np.arange(ROWS) == 5}), attributes, False, shards=1))


def with_number(request, values):
    return {"design": request.design.model_copy(update={"numbers": values[None] * 1.0})}


ONE = np.arange(ROWS) == 77
CRAFTED = {
    "one response": lambda request, reported: {"y": 1.0 + 50 * ONE, "v": np.ones(ROWS)},
    "one claim": lambda request, reported: {"y": ONE * 1.0},
    "one exposure": lambda request, reported: {"v": 1 + 1e-4 * ONE},
    "one premium": lambda request, reported: {"premiums": 1.0 + 90 * ONE[None]},
    "a marking number": lambda request, reported: with_number(request, ONE),
    "a copy": lambda request, reported: with_number(request, reported),
    "strangers": lambda request, reported: {"pseudonyms": ~request.pseudonyms},
}


@pytest.mark.parametrize("name", CRAFTED)
def test_shards_refuse_the_same_fits(book, name):
    request, attributes = prepared_of(book)
    whole, sharded = both_ways(
        request.model_copy(update=CRAFTED[name](request, attributes.reported)), attributes, False
    )
    assert "refused" in whole[0]
    assert sharded == whole


def test_a_bad_row_is_refused_before_anything_is_spent(book):
    request, attributes = prepared_of(book)
    with pytest.raises(InputError, match="malformed"):
        hub_of(request.model_copy(update={"v": np.where(ONE, np.nan, request.v)}), attributes, join_private)


def test_any_bytes_are_a_request_or_malformed(book):
    content, generator, refused = prepared_of(book)[0].pack(compact=True), np.random.default_rng(0), 0
    header = 8 + int.from_bytes(content[:8], "little")
    for place in (*generator.integers(0, header, 300), *-generator.integers(1, 15_000, 300)):
        damaged = bytearray(content)
        damaged[place] = generator.choice(list(b'0159-.e[]{}",:a\xff'))
        try:
            Packed(FitRequest, bytes(damaged)).first_row()
        except InputError:
            refused += 1
    assert refused > 250
    with pytest.raises(InputError):
        Packed(FitRequest, content[:-1])


def test_shards_out_of_step_give_no_prices_and_leave_no_thread(book):
    def forgetful(request, joined, peers):
        if peers.number:
            peers.total(1)
        peers.total(1)

    with pytest.raises(UnavailableError, match="disagree"):
        hub_of(*prepared_of(book), join_exact).fit(forgetful)
    eventually(lambda: gc.collect() >= 0 and not any("_run" in each.name for each in threading.enumerate()), 10)


def test_only_an_empty_shard_can_travel():
    shard = pickle.loads(pickle.dumps(Shard(0)))
    shard.add([(dealing.POSITIONS, np.arange(3))])
    with pytest.raises(TypeError, match="stays"):
        pickle.dumps(shard)


@pytest.mark.parametrize("share", [0, 0.013, 0.5, 0.9, 1])
def test_quantiles_from_counts_are_numpys(share):
    values = np.random.default_rng(0).standard_cauchy(1001).round(1) * 10.0 ** np.resize([-200, 0, 200], 1001)
    counting = Peers(lambda how, value: combine(how, [value]))
    assert counting.quantile(values, share) == pytest.approx(np.quantile(values, share), rel=1e-12, abs=0)
    np.testing.assert_array_equal(counting.from_top(values, np.array([0, 9])), np.sort(values)[[-1, -10]])


@pytest.mark.parametrize("is_private", [False, True])
def test_a_large_territory_with_movers_and_populations(is_private):
    book = territories.StateBook.simulate("simulated 400", 24_000, 0, 1.3, groups=3)
    # Every tenth person has two rows, mostly in different territories.
    frame = book.frame.with_columns(id=pl.col("id") - (pl.col("id") % 10 == 1), today=book.unaware)
    spec = territories.SPEC | territories.territory(groups=3) | {"current_premium": "today"}
    prepared = Prepared.of(frame, spec, territories.area_file(book.state, 3))
    assert prepared.request.design.large_factor == 0
    reported = privatized(book.true[people(prepared.request.pseudonyms)[0]], 0.8, 0)
    whole, sharded = both_ways(prepared.request, prepared.attributes(reported, 0.8), is_private)
    np.testing.assert_allclose(sharded.prices.best_estimates, whole.prices.best_estimates, rtol=1e-7)
    np.testing.assert_allclose(sharded.result.territory_mix.ratios, whole.result.territory_mix.ratios, atol=1.1e-3)


@pytest.mark.parametrize("is_private", [False, True])
def test_shards_give_the_same_fit_from_names(is_private):
    frame = named.named_people(ROWS).with_columns(first=pl.when(pl.col("id") % 5 > 0).then("first"))
    prepared = Prepared.of(frame, named.AUDITED)
    whole, sharded = both_ways(prepared.request, set_of_names(prepared, frame, **named.SENSITIVE), is_private)
    assert_same(whole, sharded)
    np.testing.assert_allclose(sharded.result.names.relative_costs, whole.result.names.relative_costs, rtol=2e-3)
    np.testing.assert_allclose(sharded.result.names.weighted.claims, whole.result.names.weighted.claims, rtol=2e-3)
