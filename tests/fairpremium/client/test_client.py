import time

import httpx
import numpy as np
import polars as pl
import pytest

from fairpremium import InsurerClient, ServiceError


def scripted(system, *answers):
    """A client whose first calls get these answers, and whose later ones reach the service."""
    client, left, real = InsurerClient.from_connection(system.file), list(answers), system.http("insurer")
    client._http._transport = httpx.MockTransport(lambda request: left.pop(0) if left else real.send(request))
    return client


def test_retry_after_is_followed(system, model):
    started = time.monotonic()
    assert scripted(system, httpx.Response(429, headers={"Retry-After": "1"})).model(model.id).id == model.id
    assert time.monotonic() - started >= 1


def test_a_call_that_may_have_worked_is_not_repeated(system, model):
    with pytest.raises(ServiceError) as failure:
        scripted(system, httpx.Response(503, headers={"Retry-After": "0"})).roll_back("motor")
    assert failure.value.status == 503


def test_waiting_goes_on_through_an_outage(system, model):
    assert scripted(system, httpx.Response(503), httpx.Response(502)).wait(model.id, timeout=60).status == "ready"


def test_quotes_take_numpy_values_and_nan(system, book):
    model = system.fit(book.with_columns(age=pl.when(pl.int_range(pl.len()) % 10 != 1).then("age"))).id
    given = [{"age": np.int64(30), "region": np.str_("north")}, {"age": np.float32("nan"), "region": "east"}]
    plain = [{"age": 30, "region": "north"}, {"age": None, "region": "east"}]
    assert system.actuary.quote(model, given) == system.actuary.quote(model, plain)
