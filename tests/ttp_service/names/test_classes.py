"""From typed names to classes, and the classes as a channel."""

import itertools

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from benchmarks import audit
from benchmarks.harness import as_table
from shared.errors import ConflictError, InputError
from shared.security.pseudonyms import pseudonymise
from tests.named_people import FIRST_NAMES, LEVELS, SENSITIVE, SURNAMES, TABLES, named_people
from tests.public_data import data_file
from ttp_service.custody.attributes import AttributeSet, add_people, privatize
from ttp_service.custody.spec import Sensitive
from ttp_service.names import tables as name_tables
from ttp_service.names.reading import COMPANY, NO_NAME, UNLISTED, find_texts
from ttp_service.names.tables import built_in_tables
from ttp_service.noise.channel import MISSING
from ttp_service.noise.classes import STEPS, Classes
from ttp_service.release.mechanism import GRID

US = {"name_table": "us-race", "column": "race"}


def spec_of(**changes):
    return Sensitive.model_validate(SENSITIVE | {"keep_probability": 1} | changes)


def stored(frame, before=None, **changes):
    pseudonyms = pseudonymise(frame["id"].cast(str), bytes(32))
    generator = np.random.default_rng(0)
    return add_people(before, as_table(frame), [spec_of(**changes)], pseudonyms, generator, release_epsilon=None)[0]


def classified(frame, **changes):
    return privatize(as_table(frame), [spec_of(**changes)], np.arange(frame.height), None, np.random.default_rng(0))


def found_as(text, part):
    names = built_in_tables("us-race").by_part[part]
    position = int(find_texts(pl.Series([text], dtype=pl.String), part, names)[0])
    return names.keys[position] if position >= 0 else position


@pytest.mark.parametrize(
    ("typed", "listed"),
    [
        ("garcía", "GARCIA"),
        ("Mu\u006e\u0303oz", "MUNOZ"),
        ("O’Brien", "OBRIEN"),
        ("O Brien", "OBRIEN"),
        ("Nguyễn", "NGUYEN"),
        ("de la Cruz", "DELACRUZ"),
        ("Van Der Berg", "VANDERBERG"),
        ("Mc Donald", "MCDONALD"),
        ("Smith, Jr.", "SMITH"),
        ("Washington III", "WASHINGTON"),
        ("Kowalski-Nguyen", "KOWALSKI"),
        ("Qxzzqv Hernández", "HERNANDEZ"),
        ("Le", "LE"),
        ("Co", "CO"),
        ("Qxzzqv", UNLISTED),
        ("J.", NO_NAME),
        ("unknown", NO_NAME),
        (None, NO_NAME),
        ("Garcia Trucking", COMPANY),
        ("Smith & Sons", COMPANY),
        ("Acme L.L.C.", COMPANY),
    ],
)
def test_surnames_are_read_as_typed(typed, listed):
    assert found_as(typed, "surname") == listed


@pytest.mark.parametrize(
    ("typed", "listed"),
    [("josé", "JOSE"), ("J. Robert", "ROBERT"), ("Mary K.", "MARY"), ("Dr. Wei", "WEI"), ("J. R.", NO_NAME)],
)
def test_first_names_are_read_as_typed(typed, listed):
    assert found_as(typed, "first") == listed


def test_the_built_in_table_agrees_with_another_copy_of_the_census():
    tables, theirs = built_in_tables("us-race"), pl.read_csv(data_file("us/surnames.csv.gz"))
    for name in ("SMITH", "GARCIA", "WASHINGTON", "NGUYEN"):
        counts = tables.by_part["surname"].counts[found_position(tables, name)]
        shares = np.array(theirs.filter(pl.col("name") == name).select(tables.levels).row(0))
        np.testing.assert_allclose(counts / counts.sum(), shares / shares.sum(), atol=0.03)


def found_position(tables, name):
    return tables.by_part["surname"].keys.index_of(name)


def test_sex_is_inferred_from_first_names():
    frame = pl.DataFrame({"last": "Smith", "first": ["Mary", "James"]})
    found = classified(frame, name_table="us-sex", column="sex")
    assert found.attributes[0].levels == ["female", "male"] and found.reported[0].tolist() == [2, 5]


def test_the_channel_is_the_sum_over_every_pair_of_names():
    pairs = list(itertools.product(SURNAMES, FIRST_NAMES))
    found = classified(pl.DataFrame(pairs, ["last", "first"], orient="row"))
    totals = [np.sum(list(table.values()), axis=0) for table in (SURNAMES, FIRST_NAMES)]
    expected = np.zeros((9, 3))
    for (last, first), number in zip(pairs, found.reported[0], strict=True):
        expected[number] += SURNAMES[last] / totals[0] * FIRST_NAMES[first] / totals[1]
    np.testing.assert_allclose(found.attributes[0].names.chances[0], expected, atol=1e-3)


@pytest.mark.parametrize("keep", [1, 0.6])
@pytest.mark.parametrize("blanked", [None, "first", "last"])
def test_the_corrected_weights_find_each_true_group(keep, blanked):
    frame = named_people(150_000)
    frame = frame.with_columns(pl.lit(None, pl.String).alias(blanked)) if blanked else frame
    found = classified(frame, keep_probability=keep)
    channel = AttributeSet(attributes=found.attributes, pseudonyms=np.empty((0, 16), np.uint8), reported=[]).channel
    weights = channel.classes.weights_of(found.reported[0], None) / STEPS
    for group, level in enumerate(LEVELS):
        totals = np.linalg.solve(channel.matrix, weights[:, frame["truth"] == level].sum(axis=1))
        np.testing.assert_allclose(totals / totals.sum(), np.eye(3)[group], atol=0.04)


def test_companies_and_empty_cells_are_no_answer():
    frame = pl.DataFrame({"last": ["Zorvath", "Zorvath Ltd", None, "Nobodyx"], "first": ["Ombrix", "Ombrix", "", "X."]})
    found = classified(frame)
    assert (found.reported[0] == MISSING).tolist() == [False, True, True, True]
    assert found.names_found == {"surname": 0.5, "first": 1.0}
    text = " ".join(found.warnings)
    assert "Only 50% of the surnames" in text and "company" in text and "Zorvath" not in text


def test_swapped_columns_get_a_warning():
    frame = pl.DataFrame({"last": ["Smith", "Garcia", "Lee", "James"], "first": ["Mary", "Jose", "Wei", "Linda"]})
    assert classified(frame, **US).warnings == []
    swapped = classified(frame.rename({"last": "first", "first": "last"}), **US)
    assert any("may be swapped" in warning for warning in swapped.warnings)


def test_reported_groups_test_the_tables():
    frame = named_people(6000).with_columns(people=pl.when(pl.col("id") < 3000).then("truth"))
    assert "That agrees with the tables" in classified(frame).warnings[-1]
    shuffled = frame.with_columns(pl.col("people").shuffle(0))
    assert "badly" in classified(shuffled).warnings[-1]


def test_a_set_keeps_its_channel(monkeypatch):
    frame = pl.DataFrame({"id": [1, 2], "last": ["Smith", "Garcia"], "first": ["Mary", "Jose"]})
    first = stored(frame, **US)
    matrix = first.channel.matrix
    with pytest.raises(ConflictError, match="other tables"):
        stored(frame, first, name_table=TABLES)
    built_in_tables.cache_clear()
    monkeypatch.setattr(name_tables, "find_spec", lambda name: None)
    np.testing.assert_array_equal(AttributeSet.unpack(first.pack()).channel.matrix, matrix)
    with pytest.raises(InputError, match=r"fairpremium\[names\]"):
        stored(frame, **US)


def test_tables_that_cannot_tell_groups_apart_are_refused():
    alike = {"levels": ["a", "b"], "surname": {"Zorvath": [1, 2], "Wexmoor": [2, 4]}}
    with pytest.raises(InputError, match="say too little"):
        classified(named_people(100), name_table=alike)


@pytest.mark.parametrize(
    "changes",
    [{"privatized": True}, {"quantiles": 2}, {"keep_probability": "unknown"}, {"column": "last"}, {"names": {}}],
)
def test_settings_that_do_not_go_with_names(changes):
    with pytest.raises(ValidationError):
        spec_of(**changes)


def test_weights_that_are_too_far_apart_are_refused():
    with pytest.raises(ValueError, match="too far"):
        Classes(np.eye(2)[None], np.full(2, 0.5), np.array([[STEPS, -1], [0, STEPS]]))


@pytest.mark.parametrize("name", ["A changed name", "A changed name, in the conventional totals"])
def test_no_change_of_a_name_moves_the_sums_further_than_the_noise_allows_for(name):
    case = audit.with_names()[name]
    sums = np.array([case.sums(np.array([own, 0])).ravel() for own in range(-1, case.classes.count)], float)
    distances = np.linalg.norm(sums[:, None] - sums, axis=2) / GRID
    assert 1.3 < distances.max() <= np.sqrt(2)


@pytest.mark.slow
def test_the_empirical_audit_holds_for_names_and_can_fail():
    cases = audit.with_names()
    assert all(audit.lower_bound(case, 1, 4000, confidence=0.9999) <= 1 for case in cases.values())
    with audit.noise_halved():
        assert audit.lower_bound(cases["A changed name"], 1, 4000) > 1
