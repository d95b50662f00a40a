"""The attribute as people give it: declined answers, and very small groups."""

import numpy as np
import polars as pl
import pytest

from benchmarks.harness import as_table
from fairpremium import ServiceError
from tests.system import small_book, warned
from ttp_service.custody.attributes import privatize
from ttp_service.custody.spec import Sensitive
from ttp_service.noise.channel import MISSING

NO_ANSWERS = ["Prefer not to say", "PREFER_NOT_TO_ANSWER", "I\u2019d rather not say", "Declined", "Declined to state"]
NO_ANSWERS += ["Unknown", "Refused", "Not stated", "Unspecified", "Don't know", "Unknown/Declined", "U", "Keine Angabe"]
NO_ANSWERS += ["Non renseigné", "Não informado", "Choose not to disclose"]


def stored(values, earlier=None, **spec):
    spec = Sensitive(column="sex", keep_probability=1, **spec)
    return privatize(as_table(pl.DataFrame({"sex": values})), [spec], np.arange(len(values)), earlier)


@pytest.mark.parametrize("answer", NO_ANSWERS)
def test_a_common_phrase_is_no_answer_unless_it_is_a_level(answer):
    values = ["F", "M", answer] * 20
    found = stored(values)
    assert found.attributes[0].levels == ["F", "M"] and (found.reported[0, 2::3] == MISSING).all()
    assert "counts as no answer" in found.warnings[0]
    listed = stored(values, levels=["F", "M", answer])
    assert len(listed.attributes[0].levels) == 3 and (stored(values, listed.attributes).reported != MISSING).all()


@pytest.mark.parametrize(
    "answer", ["Other", "None", "Non-binary", "X", "Not Hispanic", "Prefer to self-describe", "女"]
)
def test_an_answer_stays_a_group(answer):
    assert answer in stored(["F", "M", answer] * 20).attributes[0].levels


def test_missing_adds_more_also_for_a_number():
    assert stored(["1", "2", "9", "Skip"] * 20, missing=[9, "skip"]).attributes[0].levels == ["1", "2"]
    banded = stored([*map(str, range(20, 80)), *["-1", "Declined"] * 40], quantiles=2, missing=[-1])
    assert banded.attributes[0].edges == [49.5] and (banded.reported[0, 60:] == MISSING).all()
    with pytest.raises(ValueError, match="both a level and listed under missing"):
        Sensitive(column="sex", keep_probability=1, levels=["F", "M"], missing=["m"])


def test_declined_answers_leave_two_groups_and_their_epsilon(system):
    book = small_book().with_columns(
        sex=pl.when(pl.int_range(pl.len()) % 10 == 0).then(pl.lit("Declined")).otherwise("sex")
    )
    summary = system.fit(book, system.attributes(book, keep_probability=0.8).name).summary
    assert (summary["levels"], summary["matched_percent"]) == (["female", "male"], 90)
    assert summary["epsilon"] == pytest.approx(np.log(4), abs=1e-3)


@pytest.mark.slow
def test_on_a_private_set_too_noise_is_no_copy_of_a_tiny_group(system):
    rows, draw = 20_000, np.random.default_rng(4)
    noise = {f"f{number}": draw.choice(list("abc"), rows) for number in range(3)}
    book = small_book(rows).with_columns(sex=np.where(np.arange(rows) < 11, "female", "male"), **noise)
    lean = np.select([noise["f0"] == "a", noise["f0"] == "b"], [0.215, 0.175], 0.2)
    for _ in range(3):
        noisy = book.with_columns(sex=np.where(draw.random(rows) < lean, "female", "male"))
        name = system.attributes(noisy, keep_probability=0.8, privatized=True, release_epsilon=4).name
        assert system.fit(book, name, features=list(noise)).status == "ready"


def test_beside_a_tiny_group_noise_is_no_copy_but_a_copy_still_is(system):
    rows, draw = 20_000, np.random.default_rng(3)
    noise = {f"f{number}": draw.choice(list("abc"), rows) for number in range(3)}
    is_female = np.arange(rows) < 11
    # Noisy reports that lean with one factor by more than the test for chance allows, as some factor's will.
    flipped = np.zeros(rows, bool)
    for level, share in {"a": 0.208, "b": 0.178, "c": 0.208}.items():
        members = np.flatnonzero(noise["f0"] == level)
        flipped[members[-int(share * len(members)) :]] = True
    book = small_book(rows).with_columns(sex=np.where(is_female ^ flipped, "female", "male"), **noise)
    uploaded = system.attributes(book, keep_probability=0.8, privatized=True)
    assert warned(system.fit(book, uploaded.name, features=list(noise)), "too few people in 'female'")
    true = book.with_columns(sex=np.where(is_female, "female", "male"))
    assert "'female' is very small" in system.attributes(true, keep_probability=0.8).warnings[0]
    copied = book.with_columns(sex=np.where(np.arange(rows) < 600, "female", "male")).with_columns(title="sex")
    with pytest.raises(ServiceError, match="or a copy of it"):
        system.fit(copied, system.attributes(copied, keep_probability=0.8).name, features=["title"])
