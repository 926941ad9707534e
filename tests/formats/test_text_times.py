"""Columns of times: the rate, the gaps and the start that they show."""

from datetime import datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import text
from tests.formats.device_files import opened


def timed(times, heading="time [s]"):
    return f"{heading},ecg\n" + "".join(f"{time},{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    "rate",
    ["100", "128", "130", "250", "257", "360", "400", "512", "720", "1000", "1024", "2000", "62.5", "1000/3"],
)
@pytest.mark.parametrize("layout", [".3f", ".6f", ".6g", ""])
def test_rounded_times_give_the_true_rate(tmp_path, rate, layout):
    times = [format(float(7 + row / Fraction(rate)), layout) for row in range(1500)]
    source, (lead,) = opened(text, tmp_path, timed(times))
    assert (lead.rate, len(lead), source.warnings) == (Fraction(rate), 1500, [])


@pytest.mark.parametrize("rate", [128, 360, 500, 1000])
@pytest.mark.parametrize("lost", [1, 2, 777, 100_000])
def test_jumps_become_gaps(tmp_path, rate, lost):
    samples = np.concatenate((np.arange(900), np.arange(900, 1500) + lost, np.arange(1500, 2000) + lost + 5))
    source, (lead,) = opened(text, tmp_path, timed(f"{sample / rate:.3f}" for sample in samples))
    assert lead.rate == rate and np.array_equal(np.flatnonzero(lead.valid), samples)
    assert np.array_equal(lead.digital[samples], np.arange(2000)) and "gaps" in source.warnings[0]
    for first, stop in ((890, 901), (900, 900 + lost), (900 + lost // 2, 950 + lost), (5, 5)):
        (window,) = source.read(Fraction(first, rate), Fraction(stop, rate))
        assert np.array_equal(window.physical, lead.physical[first:stop], equal_nan=True)


MOMENTS = [datetime(2019, 12, 31, 23, 59, 59) + timedelta(milliseconds=4 * row) for row in range(500)]


@pytest.mark.parametrize(
    ("heading", "write", "start"),
    [
        ("time", lambda m: m.isoformat(), "2019-12-31T23:59:59"),
        ("when", lambda m: f"{m}+01:00", "2019-12-31T23:59:59+01:00"),
        ("Zeit", lambda m: f"{m:%d.%m.%Y %H:%M:%S.%f}", "2019-12-31T23:59:59"),
        ("time", lambda m: f"{m:%m/%d/%Y %I:%M:%S.%f %p}", "2019-12-31T23:59:59"),
        ("time", lambda m: f"{m:%H:%M:%S.%f}", None),
        ("date,time", lambda m: f"{m:%Y-%m-%d,%H:%M:%S.%f}", "2019-12-31T23:59:59"),
        (
            "timestamp",
            lambda m: (m - datetime(1970, 1, 1)) // timedelta(milliseconds=1),
            "2019-12-31T23:59:59+00:00",
        ),
        ("time_ns", lambda m: (m - MOMENTS[0]) // timedelta(microseconds=1) * 1000, None),
        ("ms", lambda m: (m - MOMENTS[0]) // timedelta(milliseconds=1), None),
    ],
)
def test_ways_to_write_the_time_across_midnight(tmp_path, heading, write, start):
    source, (lead,) = opened(text, tmp_path, timed(map(write, MOMENTS), heading))
    assert (lead.rate, len(lead), source.info.start and source.info.start.isoformat()) == (250, 500, start)


def test_an_ambiguous_date_is_not_guessed(tmp_path):
    source, _ = opened(text, tmp_path, timed(f"01/02/2024 10:00:00.{4 * row:03}" for row in range(9)))
    assert source.info.start is None and "--start" in source.warnings[0]


def test_a_first_column_with_no_name_may_be_time(tmp_path):
    source, (lead,) = opened(text, tmp_path, "".join(f"{row / 360:.3f}\t{row % 7}\n" for row in range(99)))
    assert lead.rate == 360 and "taken for seconds" in source.warnings[0]


def test_times_with_no_unit_are_settled_by_the_rate(tmp_path):
    content = timed([*range(0, 100, 2), *range(110, 200, 2)], "time")
    with pytest.raises(SourceError, match=r"names no unit.*--rate"):
        opened(text, tmp_path, content)
    assert np.count_nonzero(~opened(text, tmp_path, content, rate=Fraction(500))[1][0].valid) == 5


def test_the_times_of_a_file_count_for_more_than_the_option(tmp_path):
    source, (lead,) = opened(text, tmp_path, timed(row / 250 for row in range(99)), rate=Fraction(360))
    assert lead.rate == 250 and "not 360 Hz" in source.warnings[0]


def test_jitter_and_drift_are_reported(tmp_path):
    rows = np.arange(5000)
    jittered = (rows + np.random.default_rng(1).uniform(-0.1, 0.1, rows.size)) / 250
    for times in (jittered, (rows + 3 * np.sin(rows * np.pi / 4999)) / 250):
        source, (lead,) = opened(text, tmp_path, timed(np.round(times, 7)))
        assert (lead.rate, len(lead)) == (250, 5000) and "depart from 250 Hz" in source.warnings[0]


IRREGULAR = {
    "random": np.cumsum(np.random.default_rng(1).uniform(0.001, 0.01, 300)).round(4),
    "few and random": [0, 0.004, 0.005, 0.013, 0.014, 0.027, 0.031],
    "two rates": np.cumsum([0.002] * 200 + [0.004] * 200).round(3),
    "a little slower": np.cumsum([0.004] * 200 + [0.005] * 200).round(3),
    "backwards": [0, 0.004, 0.008, 0.004, 0.016],
    "doubled row": np.cumsum([0.004] * 50 + [0] + [0.004] * 50).round(3),
    "standing": [1, 1, 1],
    "absurd jump": [0, 0.004, 0.008, 0.012, 3e7],
}


@pytest.mark.parametrize("kind", IRREGULAR)
def test_irregular_times_are_refused_unless_a_rate_is_given(tmp_path, kind):
    with pytest.raises(SourceError, match=r"its times.*--rate"):
        opened(text, tmp_path, timed(IRREGULAR[kind]))
    source, (lead,) = opened(text, tmp_path, timed(IRREGULAR[kind]), rate=Fraction(250))
    assert len(lead) == len(IRREGULAR[kind]) and "evenly spaced" in source.warnings[0]


@pytest.mark.parametrize(("rate", "rows", "places"), [("128", 10, 3), ("1024", 100, 3), ("512.508", 999, 6)])
def test_few_rows_give_a_usual_rate_and_fine_times_their_own(tmp_path, rate, rows, places):
    times = (f"{row / float(rate):.{places}f}" for row in range(rows))
    assert opened(text, tmp_path, timed(times))[1][0].rate == Fraction(rate)


def test_single_lost_samples_are_no_slower_rate(tmp_path):
    times = (row / 100 for row in range(100) if row not in (25, 50, 75))
    _, (lead,) = opened(text, tmp_path, timed(times))
    assert (lead.rate, np.flatnonzero(~lead.valid).tolist()) == (100, [25, 50, 75])
