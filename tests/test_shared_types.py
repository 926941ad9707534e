from datetime import datetime
from fractions import Fraction
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive import Annotations, Channel, DamageError, UsageError
from ecgarchive.blocks import pack_varints, unpack_varints
from ecgarchive.measures import Errors, measure, span_edges
from ecgarchive.threads import map_threads
from ecgarchive.times import format_seconds, parse_time


@given(st.lists(st.integers(0, 2**63 - 1) | st.integers(0, 300)))
def test_varints_come_back(numbers):
    assert unpack_varints(pack_varints(numbers)).tolist() == numbers


def test_varints_are_leb128_and_a_cut_one_is_damage():
    assert pack_varints([0, 127, 624485]) == b"\x00\x7f\xe5\x8e\x26"
    with pytest.raises(DamageError):
        unpack_varints(b"\xe5\x8e")


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("1:02:03.5", 3723.5),
        ("90:00", 5400),
        ("90m", 5400),
        ("1h 30min", 5400),
        ("250ms", 0.25),
        (".5", 0.5),
        ("2896-01-02 03:04", datetime(2896, 1, 2, 3, 4)),
    ],
)
def test_times(text, time):
    assert parse_time(text) == time


@pytest.mark.parametrize("value", ["", "1:75", "1:2:3:4", "5 parsecs", "1,5", float("nan")])
def test_what_is_no_time(value):
    with pytest.raises(UsageError):
        parse_time(value)


def test_seconds_are_shown_as_they_can_be_typed():
    assert [format_seconds(value) for value in (0, 59.9996, 3723.5, -1.25)] == [
        "0:00:00",
        "0:01:00",
        "1:02:03.5",
        "-0:00:01.25",
    ]


def test_minutes_count_from_the_start_of_the_record():
    assert span_edges(50, 200, Fraction(3, 2)).tolist() == [0, 40, 130, 200]
    assert span_edges(0, 3, Fraction(1, 600)).tolist() == [0, 1, 2, 3]


def test_errors_joined_over_spans_are_those_of_the_whole():
    random = np.random.default_rng(0)
    x, valid = random.integers(900, 1300, 500), random.random(500) > 0.1
    y = (x + random.integers(-3, 4, 500)).astype(np.int32)
    spans = measure(Channel("I", x, 1, baseline=1024, valid=valid), y, np.array([0, 7, 300, 500]))
    whole, error = reduce(Errors.joined, spans), np.linalg.norm((x - y)[valid])
    for kind, centre in (("mean", x[valid].mean()), ("baseline", 1024), ("raw", 0)):
        assert whole.prd(kind) == pytest.approx(100 * error / np.linalg.norm(x[valid] - centre))
    assert whole.peak == 3


@pytest.mark.parametrize(
    ("digital", "options"),
    [
        ([0.5], {}),
        ([2**31], {}),
        ([[1]], {}),
        ([1], {"valid": [True, False]}),
        ([1], {"gain": 0}),
        ([1], {"rate": 0}),
    ],
)
def test_arrays_that_would_lose_something_are_refused(digital, options):
    with pytest.raises(UsageError):
        Channel("I", digital, **{"rate": 1} | options)


def test_annotations_move_and_join_without_rounding():
    moved = Annotations("a", 360, [1], ["N"]).shifted(Fraction(1, 1000))
    joined = Annotations.join([moved, Annotations("a", 250, [1], ["V"])])
    assert [tick / joined.rate for tick in joined.tick.tolist()] == [
        Fraction(1, 360) + Fraction(1, 1000),
        Fraction(1, 250),
    ]


def test_threads_may_nest_and_pass_errors_on():
    assert map_threads(lambda a: map_threads(lambda b: a * b, range(3)), range(9))[8] == [0, 8, 16]
    with pytest.raises(ZeroDivisionError):
        map_threads(lambda a: 1 / a, [1, 2, 0, 3])
