"""Reading a file of areas, and joining it to the policies."""

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from benchmarks.harness import as_table
from insurer_service.portfolios.book import read_book
from insurer_service.spec import ModelSpec, Territory
from insurer_service.territories.areas import read_areas
from insurer_service.territories.matching import Matched
from insurer_service.territories.merging import merged_territory
from insurer_service.territories.populations import mismatch_warnings, rounded_log_shares
from insurer_service.territories.positions import as_points
from shared.errors import InputError
from shared.tables.reader import read_table

SECTION = {"column": "zip", "position": ["y", "x"], "population": {"a": "a", "b": "b"}}
SPEC = {"response": "claims", "family": "poisson", "features": ["zip"], "territory": SECTION}
GOOD = [f"0{1000 + number},{42 + number / 100},{-72 - number / 100},{number + 1},40" for number in range(40)]


def areas_of(*lines, header="zip,y,x,a,b", **section):
    return read_areas(read_table("\n".join([header, *lines]).encode()), Territory(**SECTION | section))


def matched_to(codes, areas):
    frame = pl.DataFrame({"zip": codes, "claims": np.arange(len(codes)) % 2})
    book = read_book(as_table(frame), ModelSpec(**SPEC))
    return book, Matched.of(book, areas)


def test_distances_are_in_kilometres():
    chicago, st_louis = as_points(np.array([[41.8781, 38.6270], [-87.6298, -90.1994]]))
    # By the haversine formula.
    assert np.linalg.norm(chicago - st_louis) == pytest.approx(422.1, abs=0.3)


@pytest.mark.parametrize("codes", [[1001, 1002], ["1001", "01002"], [1001.0, 1002.0]], ids=str)
def test_a_code_matches_without_its_leading_zero_and_keeps_it(codes):
    _, matched = matched_to(codes, areas_of(*GOOD))
    places = matched.places()
    assert matched.counts().policies_without_area == 0
    assert places.factor.labels[:3] == ["01000", "01001", "01002"]
    assert {places.factor.code_of(value) for value in ("01001", "1001", 1001, 1001.0)} == {1}
    assert places.positions[:, 1].tolist() == [42.01, -72.01]


def test_areas_without_policies_and_policies_without_an_area_are_reported():
    _, matched = matched_to(["01000", "01001", "77777", None, "01001"], areas_of(*GOOD))
    unused, unmatched = matched.warnings()
    assert unused.startswith("38 areas have no policies: '01002'")
    assert unmatched.startswith("2 policies have no area") and "'77777'" in unmatched and "(empty)" in unmatched
    assert matched.places().is_placed.sum() == 40
    with pytest.raises(InputError, match="No policy's 'zip' is in the file of areas"):
        matched_to(["5", "6"], areas_of(*GOOD))


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("9,-72.1,42.1,1,1", "seem swapped in row 42"),
        ("9,421,-72.1,1,1", "are impossible in row 42"),
        ("9,0,0,1,1", "are empty or 0, 0 in row 42"),
        ("9,42.1,,1,1", "are empty or 0, 0 in row 42"),
    ],
)
def test_one_bad_position_is_reported_and_not_used(line, fault):
    areas = areas_of(*GOOD, line)
    (warning,) = areas.warnings
    assert fault in warning
    assert np.isnan(areas.positions[0]).tolist() == [label == "9" for label in areas.labels]


def test_a_far_area_is_no_fault():
    assert areas_of(*GOOD, "99501,61.2,-149.9,1,1").warnings == []


@pytest.mark.parametrize(
    ("lines", "changes", "error"),
    [
        (GOOD, {"header": "zip,latitude,longitude,a,b", "position": ["longitude", "latitude"]}, "seem swapped"),
        (["1,-87.6,41.9,1,1", "2,-88.6,40.9,1,1"], {}, "seem swapped"),
        (["1,4510000,447000,1,1", "2,4520000,448000,1,1"], {}, "Give them in degrees"),
        (["1,,,1,1", "2,,,1,1"], {}, "No area has both"),
        ([*GOOD, "9,north,-72,1,1"], {}, "should hold numbers"),
        ([*GOOD, "1000,42.5,-72,1,40"], {}, "repeated with different values: '01000', in row 42"),
        ([*GOOD, "9,42,-72,-1,1"], {}, "'a' is negative in row 42"),
        (GOOD, {"header": "zip,y,x,a,c"}, "no column 'b'"),
    ],
)
def test_a_file_that_cannot_be_right_is_refused(lines, changes, error):
    with pytest.raises(InputError, match=f"In the file of areas: .*{error}"):
        areas_of(*lines, **changes)


def test_an_exact_repeat_counts_once():
    areas = areas_of(*GOOD, GOOD[3], ",42,-72,1,1")
    assert len(areas.keys) == 40
    assert "no code in row 43" in areas.warnings[0] and "repeated: '01003', in row 42" in areas.warnings[1]


def test_counts_and_shares_give_the_same_rounded_logs():
    found = []
    for lines in (
        ["1,42,-72,900,100", "2,42,-73,0,50", "3,42,-74,,"],
        ["1,42,-72,90%,10%", "2,42,-73,0,1", "3,42,-74,0,0"],
    ):
        book, matched = matched_to([1, 2, 3], areas_of(*lines))
        found.append(rounded_log_shares(book, matched, np.arange(3), 3))
    # In quarters: log 0.9, log 0.01 and the mean's log 0.45; log 0.1, log 1 and log 0.55.
    assert found[0] == found[1] == [[0, -18, -3], [-9, 0, -2]]


def test_populations_that_are_not_the_levels_are_warned_of():
    assert mismatch_warnings(Territory(**SECTION), ["A", "B"]) == []
    assert "levels are 'a', 'c'" in mismatch_warnings(Territory(**SECTION), ["a", "c"])[0]


def test_thin_territories_are_merged_with_their_neighbours():
    codes = np.repeat(np.arange(1000, 1040), [100] + [10] * 39)
    book, matched = matched_to(codes, areas_of(*GOOD))
    factor = merged_territory(book, matched.places())
    level = factor.from_table(book.table)
    assert factor.labels[0] == "01000" and all(label.endswith("nearby") for label in factor.labels[1:])
    assert 30 <= np.bincount(level)[1:].min() <= np.bincount(level)[1:].max() < 60
    # The areas lie on a line, in the order of their codes.
    assert np.count_nonzero(np.diff(level)) == len(factor.labels) - 1


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"features": ["age"]}, "territory.column names 'zip', which is not a feature"),
        ({"fit": {"estimator": "posterior-mean"}}, "needs the residual estimator"),
        ({"features": ["zip", "age"], "interactions": [["zip", "age"]]}, "interaction of the territory"),
        ({"transform": {"edges": {"zip": [5]}}}, "holds codes"),
        ({"territory": SECTION | {"position": ["y", "y"]}}, "named twice"),
    ],
)
def test_a_spec_that_cannot_use_areas_is_refused(changes, error):
    with pytest.raises(ValidationError, match=error):
        ModelSpec(**SPEC | changes)
