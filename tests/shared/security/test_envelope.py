import time
from contextlib import suppress

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared.design.design import Design
from shared.errors import InputError
from shared.security import envelope
from shared.security.envelope import EnvelopeError, new_nonce, seal, unseal
from shared.security.keyring import KeyPair, Keyring
from shared.security.pseudonyms import look_up, people, pseudonymise

INSURER, TTP, STRANGER = (Keyring(pairs=[KeyPair(state="active")], storage=[]) for _ in range(3))
DESIGN = Design(numbers=[[0.5, 1.5]], codes=[[0, 1]], sizes=[2])


def sealed(content=b"claims", sender=INSURER):
    return seal(content, sender, TTP.published(), "to-ttp", "PUT /v1/fits/a", new_nonce())


def opened(body, own=TTP, direction="to-ttp", subject="PUT /v1/fits/a"):
    return unseal(body, own, INSURER.published(), direction, subject)[1]


@given(st.binary(max_size=2000))
def test_an_envelope_opens_to_its_content(content):
    assert opened(sealed(content)) == content


def test_a_change_to_any_byte_is_refused():
    body = sealed()
    assert b"claims" not in body
    for at in range(len(body)):
        for damaged in (body[:at] + bytes([body[at] ^ 1]) + body[at + 1 :], body[:at]):
            with pytest.raises(EnvelopeError):
                opened(damaged)


@given(st.binary(max_size=500))
def test_noise_is_refused(body):
    with pytest.raises(EnvelopeError):
        opened(body)


@pytest.mark.parametrize("other", [{"direction": "to-insurer"}, {"subject": "PUT /v1/fits/b"}, {"own": STRANGER}])
def test_an_envelope_is_bound_to_its_direction_job_and_recipient(other):
    with pytest.raises(EnvelopeError):
        opened(sealed(), **other)


def test_a_stranger_cannot_send():
    with pytest.raises(EnvelopeError, match="unknown key"):
        opened(sealed(sender=STRANGER))


def test_an_old_envelope_is_refused(monkeypatch):
    body, later = sealed(), time.time() + envelope.FRESH_SECONDS + 2
    monkeypatch.setattr(time, "time", lambda: later)
    with pytest.raises(EnvelopeError, match="stale"):
        opened(body)


@given(st.integers(0, 10_000), st.binary(min_size=1, max_size=4))
def test_a_damaged_record_is_refused_or_consistent(at, replacement):
    packed = DESIGN.pack()
    at %= len(packed)
    with suppress(InputError):
        design = Design.unpack(packed[:at] + replacement + packed[at + len(replacement) :])
        assert design.codes.shape == (len(design.sizes), design.rows)


def test_pseudonyms_depend_on_the_key_and_join_exactly():
    ids = pl.Series(["7", "007", "7", "8"])
    ours = pseudonymise(ids, b"a" * 32)
    assert people(ours)[1].tolist() == [0, 1, 0, 2]
    assert look_up(ours, ours[[3, 0]]).tolist() == [1, -1, 1, 0]
    assert (look_up(pseudonymise(ids, b"b" * 32), ours[:2]) == -1).all()


def test_people_whose_pseudonyms_start_alike_stay_apart():
    pseudonyms = np.zeros((3, 16), np.uint8)
    pseudonyms[1, 15] = 1
    assert people(pseudonyms)[1].tolist() == [0, 1, 0]
    assert look_up(pseudonyms, pseudonyms[:1]).tolist() == [0, -1, 0]
    assert look_up(pseudonyms, pseudonyms[1:]).tolist() == [1, 0, 1]
    assert look_up(pseudonyms, pseudonyms[:0]).tolist() == [-1, -1, -1]
