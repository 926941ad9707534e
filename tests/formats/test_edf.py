import tracemalloc
from datetime import datetime
from fractions import Fraction

import edfio
import numpy as np
import pyedflib
import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import open_source
from tests.formats.signal_files import SALVAGE, assert_pieces_match_whole, channels_in, whole, write_edf

LEAD = [("II", [[1, 2], [3, 4], [5, 6]])]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.edf"


def stamps(*seconds):
    return [f"+{second}\x14\x14\0".encode() for second in seconds]


def test_real_files_equal_what_edfio_and_pyedflib_read(data):
    paths, second_opinions = sorted((data / "edf").glob("*/*")), 0
    for path in paths:
        source = open_source(path)
        channels = whole(source)
        theirs = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
        assert source.warnings == []
        assert abs(source.info.start - theirs.startdatetime).total_seconds() < 2e-6
        for channel, signal in zip(channels, theirs.signals, strict=True):
            assert (channel.name, float(channel.rate)) == (signal.label, signal.sampling_frequency)
            np.testing.assert_array_equal(channel.digital, signal.digital)
            np.testing.assert_allclose(channel.physical, signal.data, rtol=0, atol=1e-4 / abs(channel.gain))
        events = [
            (round(time, 6), note)
            for found in source.info.annotations
            for time, note in zip(found.time, found.note, strict=True)
        ]
        assert sorted(events) == sorted((round(event.onset, 6), event.text) for event in theirs.annotations)
        assert_pieces_match_whole(source)
        try:
            reader = pyedflib.EdfReader(str(path))
        except OSError:
            continue
        with reader:
            for index, channel in enumerate(channels):
                np.testing.assert_array_equal(channel.digital, reader.readSignal(index, digital=True))
        second_opinions += 1
    assert second_opinions >= len(paths) - 2 > 10


def test_patient_start_and_calibration(path):
    source = open_source(write_edf(path, LEAD, lists=stamps(0.25, 1.25, 2.25)))
    assert (source.info.patient, source.info.start) == ("P-17", datetime(2002, 3, 2, 10, 20, 30, 250000))
    assert (whole(source)[0].physical[0], source.info.channels[0].unit) == (0.001, "µV")
    assert "Doe_Jane" in source.info.header["patient"]


@pytest.mark.parametrize("width", [2, 3])
def test_gaps_of_a_discontinuous_file_are_invalid(path, width):
    signals = [*LEAD, ("slow", [[-7], [-8], [-9]])]
    source = open_source(write_edf(path, signals, lists=stamps(0, 1, 4), reserved="EDF+D", width=width))
    lead, slow = whole(source)
    assert lead.digital.tolist() == [1, 2, 3, 4, 0, 0, 0, 0, 5, 6]
    assert slow.valid.tolist() == [True, True, False, False, True]
    assert source.warnings == []
    assert_pieces_match_whole(source, 11)


def test_a_gap_of_no_whole_number_of_samples_warns(path):
    source = open_source(write_edf(path, LEAD, lists=stamps(0, 2.1, 3.1), reserved="EDF+D"))
    assert whole(source)[0].digital.tolist() == [1, 2, 0, 0, 3, 4, 5, 6]
    assert "0.100000 s" in source.warnings[0]


def test_gaps_in_a_file_called_continuous_warn(path):
    assert (
        "calls the file continuous" in open_source(write_edf(path, LEAD, lists=stamps(0, 1, 9))).warnings[0]
    )


def test_a_record_count_of_minus_one_is_taken_from_the_size(path):
    assert channels_in(write_edf(path, LEAD, records=-1))[0].digital.tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("duration", "count", "rate"), [("2", 2, 1), ("0.047", 2, Fraction(2000, 47)), ("0.004", 1, 250)]
)
def test_rates_are_exact_for_any_data_record(path, duration, count, rate):
    rows = np.arange(20 * count).reshape(20, count)
    source = open_source(write_edf(path, [("II", rows)], duration=duration))
    assert source.info.channels[0].rate == rate
    np.testing.assert_array_equal(whole(source)[0].digital, rows.ravel())
    assert_pieces_match_whole(source)


@pytest.mark.parametrize("ranges", [("-1", "1", "5", "5"), ("1", "1", "-5", "5"), ("", "nan", "-5", "5")])
def test_a_range_that_is_no_calibration_keeps_the_integers(path, ranges):
    source = open_source(write_edf(path, LEAD, ranges=ranges))
    assert (whole(source)[0].physical.tolist(), source.info.channels[0].unit) == ([1, 2, 3, 4, 5, 6], "")
    assert "no calibration" in source.warnings[0]


@pytest.mark.parametrize("fields", [{"date": "31.02.02"}, {"date": "        "}, {"time": "25.00.00"}])
def test_a_malformed_date_warns(path, fields):
    source = open_source(write_edf(path, LEAD, **fields))
    assert source.info.start is None
    assert "no start time" in source.warnings[0]


def test_years_after_2084_and_withheld_dates(path):
    late = write_edf(path, LEAD, date="02.03.yy", recording="Startdate 02-MAR-2896 X X X")
    assert open_source(late).info.start.year == 2896
    withheld = open_source(write_edf(path, LEAD, date="01.01.85", recording="Startdate X X X X")).info
    assert (withheld.start, withheld.header["base_time"]) == (None, "10:20:30")


def test_duplicate_labels_stay_two_channels(path):
    channels = channels_in(write_edf(path, [("ECG", [[1]]), ("ECG", [[2]])]))
    assert [(channel.name, channel.digital.tolist()) for channel in channels] == [("ECG", [1]), ("ECG", [2])]


def test_annotations_days_in_and_without_a_signal_stay_exact(path):
    lists = [b"+0\x14\x14\0+777600.0000001\x150.5\x14one\x14caf\xe9\x14\0"]
    info = open_source(write_edf(path, [], lists=lists, duration=0)).info
    (events,) = info.annotations
    assert (info.channels, list(events.note)) == ((), ["one", "café"])
    assert int(events.tick[0]) / events.rate == Fraction("777600.0000001")
    assert int(events.duration[0]) / events.rate == Fraction(1, 2)


@pytest.mark.parametrize("width", [2, 3])
def test_more_than_2_to_the_24_samples_are_read_in_little_memory(path, width):
    records = 17_000
    write_edf(path, [("II", [[0] * 1000])], records=records, width=width)
    with path.open("r+b") as file:
        file.seek(512 + (records * 1000 - 1) * width)
        file.write((-5).to_bytes(width, "little", signed=True))
    tracemalloc.start()
    (end,) = open_source(path).read(records - Fraction(3, 1000), Fraction(records))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (end.first, end.digital.tolist()) == (16_999_997, [0, 0, -5])
    assert peak < 4 << 20


def test_a_short_file_is_refused_with_both_lengths_or_salvaged(path):
    path.write_bytes(write_edf(path, LEAD).read_bytes()[:-1])
    with pytest.raises(SourceError, match="2 of 3 data records"):
        open_source(path)
    source = open_source(path, SALVAGE)
    assert whole(source)[0].digital.tolist() == [1, 2, 3, 4]
    assert "2 of 3" in source.warnings[0]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"count": 9999}, "limit is 1,024"),
        ({"count": 900}, "ends within its header"),
        ({"records": 99999999}, "3 of 99999999"),
        ({"samples": 99999999, "width": 3}, "data records of 299,999,997 bytes"),
        ({"samples": -2}, "samples_per_record"),
        ({"header_bytes": 768}, "512 bytes"),
        ({"duration": 0}, "no sampling rate"),
        ({"duration": "1e-30"}, "samples a second"),
        ({"reserved": "EDF+D"}, "no annotation signal"),
        ({"reserved": "EDF+D", "lists": stamps(0, 5, 3)}, "record 3 .* starts before"),
        ({"reserved": "EDF+D", "lists": stamps(0, 1, 10**12)}, "limit"),
        ({"reserved": "EDF+D", "lists": [*stamps(0, 1), b""]}, "record 3 has no time"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(path, fields, cause):
    with pytest.raises(SourceError, match=cause):
        open_source(write_edf(path, LEAD, **fields))
