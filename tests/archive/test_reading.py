import io
import math
from datetime import UTC, datetime, timedelta, timezone
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecgarchive
from ecgarchive import Channel, Recording
from ecgarchive.archive.parts import cutting, part
from ecgarchive.synthetic import synthetic_ecg

START = datetime(2031, 5, 4, 10, 0, tzinfo=timezone(timedelta(hours=2)))


def monitor():
    """Three rates, one no integer; a gap that swallows a whole part; one channel that ends early."""
    lead = synthetic_ecg(330).channels[0].digital
    valid = np.ones(lead.size, bool)
    valid[110 * 360 : 250 * 360] = valid[777] = False
    wave = (1000 * np.sin(np.arange(int(100 * 62.4725)) / 9)).astype(int)
    channels = [
        Channel("II", np.where(valid, lead, -2048), 360, gain=200, marker=-2048),
        Channel("ABP", wave, 62.4725, unit="mmHg"),
        Channel("HR", [70, 71], Fraction(1, 60), unit="bpm"),
    ]
    return Recording(channels, name="monitor", start=START)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with (
        ecgarchive.open(tmp_path_factory.mktemp("reading"), create=True) as archive,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(cutting, "PART_SAMPLES", 30_000)
        archive.ingest(monitor(), record_id="lossy", max_prd=4)
        archive.ingest(monitor(), record_id="dpcm", codec="dpcm", max_error=2)
        archive.ingest(monitor(), record_id="exact")
        yield archive, {record.id: archive.read(record.id) for record in archive.records()}


def test_the_whole_is_the_source_and_a_part_of_nothing_but_gap_is_not_stored(stored):
    archive, wholes = stored
    for source, read in zip(monitor().channels, wholes["exact"], strict=True):
        np.testing.assert_array_equal(read.digital, source.digital)
        np.testing.assert_array_equal(read.valid, source.valid)
    assert [round(each["start"]) for each in archive.info("exact").parts] == [0, 60, 240, 300]


near_an_edge = st.builds(
    lambda edge, step: max(0, edge + Fraction(step, 720)),
    st.sampled_from([0, 60, 100, 110, 120, 240, 300, 329])
    | st.integers(0, 100).map(lambda n: Fraction(n * 1024, 360)),
    st.integers(-3, 3),
)


@given(
    st.sampled_from(["exact", "dpcm", "lossy"]), st.lists(near_an_edge, min_size=2, max_size=2, unique=True)
)
def test_a_window_is_a_slice_of_the_whole(stored, record_id, ends):
    archive, wholes = stored
    start, stop = sorted(ends)
    for piece, whole in zip(archive.read(record_id, start, stop), wholes[record_id], strict=True):
        inside = slice(math.ceil(start * whole.rate), math.ceil(stop * whole.rate))
        np.testing.assert_array_equal(piece.digital, whole.digital[inside])
        np.testing.assert_array_equal(piece.valid, whole.valid[inside])
        np.testing.assert_array_equal(piece.time, whole.time[inside])


@pytest.mark.parametrize(
    "start",
    [
        90,
        90.0,
        np.float64(90),
        "90",
        "1:30",
        "0:01:30",
        "1.5m",
        "1m30s",
        timedelta(seconds=90),
        START + timedelta(seconds=90),
        datetime(2031, 5, 4, 10, 1, 30),
        datetime(2031, 5, 4, 8, 1, 30, tzinfo=UTC),
        "2031-05-04T08:01:30Z",
    ],
)
def test_every_way_of_giving_a_time(stored, start):
    window = stored[0].read("exact", start, 91, "II")
    assert (window["II"].first, len(window["II"]), window.start_time) == (
        32400,
        360,
        START + timedelta(seconds=90),
    )


def test_a_decimal_time_is_taken_as_written(stored):
    assert stored[0].read("exact", 0.1, 0.3)["II"].first == 36


def test_a_range_is_cut_to_the_record_and_refused_outside_it(stored):
    archive = stored[0]
    assert len(archive.read("exact", -5, 1)["II"]) == len(archive.read("exact", 329, 999)["II"]) == 360
    for ends in ((330, 340), (-5, 0)):
        with pytest.raises(ecgarchive.NotFoundError, match=r"0:00:00 to 0:05:30 .*2031-05-04T10:05:30"):
            archive.read("exact", *ends)
    with pytest.raises(ecgarchive.UsageError, match="end after it begins"):
        archive.read("exact", 20, 10)


def test_unknown_names_say_what_there_is(stored):
    with pytest.raises(ecgarchive.NotFoundError, match="'II', 'ABP', 'HR'"):
        stored[0].read("exact", channels=["V9"])
    with pytest.raises(ecgarchive.NotFoundError, match="no record 'nothing'"):
        stored[0].read("nothing")


def test_channels_that_share_a_name(vault):
    vault.ingest(Recording([Channel("EEG", [1], 1), Channel("EEG", [2], 1)]))
    window = vault.read("recording", channels=["eeg"])
    assert [channel.digital[0] for channel in window] == [1, 2]
    assert vault.read("recording", channels=["#1"]).channels[0].digital[0] == window[1].digital[0] == 2
    with pytest.raises(ecgarchive.UsageError, match="position"):
        window["EEG"]


def test_a_clock_time_needs_a_start(vault):
    vault.ingest(synthetic_ecg(2))
    with pytest.raises(ecgarchive.UsageError, match="no start time"):
        vault.read("synthetic", START)


def test_only_the_blocks_of_the_window_are_decoded(vault, monkeypatch):
    vault.ingest(synthetic_ecg(600))
    decoded, honest = [], part.Part.decode_blocks

    def counting(self, group, blocks, first, stop):
        decoded.append(blocks.edges[-1] - blocks.edges[0])
        return honest(self, group, blocks, first, stop)

    monkeypatch.setattr(part.Part, "decode_blocks", counting)
    vault.read("synthetic", 300, 310)
    assert 3600 <= sum(decoded) <= 5 * 3600


def test_writing_to_a_window_does_not_reach_the_next_read(stored):
    archive, wholes = stored
    archive.read("exact", 0, 1)["II"].digital[:] = 0
    np.testing.assert_array_equal(
        archive.read("exact", 0, 1)["II"].digital, wholes["exact"]["II"].digital[:360]
    )


def test_csv_and_npz_hold_just_the_window_when_rates_share_no_instant_there(stored, tmp_path):
    archive = stored[0]
    window, text = archive.read("exact", 10.01, 11), io.StringIO()
    archive.export("exact", text, 10.01, 11, digital=True)
    archive.export("exact", tmp_path / "w.npz", 10.01, 11)
    rows, arrays = [line.split(",") for line in text.getvalue().splitlines()[1:]], np.load(tmp_path / "w.npz")
    for position, channel in enumerate(window):
        cells = [(float(row[0]), int(row[position + 1])) for row in rows if row[position + 1]]
        assert (
            [value for _, value in cells]
            == channel.digital.tolist()
            == arrays[f"digital_{position}"].tolist()
        )
        np.testing.assert_allclose([time for time, _ in cells], channel.time, atol=1e-6)
        assert not len(channel) or arrays["offsets"][position] == pytest.approx(channel.time[0])


def test_gains_that_change_in_a_real_record(vault, data):
    import wfdb

    path = data / "wfdb/multi-segment/s25047/s25047-2704-05-04-10-44"
    record = vault.ingest(path)
    truth = wfdb.rdrecord(str(path)).p_signal
    for start, stop in ((0, 4346), (430, 470), (3590, 3600)):
        read = np.stack([channel.physical for channel in vault.read(record.id, start, stop)], axis=1)
        np.testing.assert_allclose(read, truth[start * 125 : stop * 125])


def test_reading_across_a_patients_records(any_vault):
    for seed, minutes in ((1, 10), (2, 0), (3, 999)):
        source = synthetic_ecg(20, seed=seed, leads=("II", "V1")[: seed % 2 + 1])
        any_vault.ingest(source, patient="p", record_id=f"={seed}", start=START + timedelta(minutes=minutes))
    any_vault.ingest(synthetic_ecg(20), patient="other", start=START)
    ends = START + timedelta(seconds=15), START + timedelta(seconds=605)
    windows = any_vault.read_patient("p", *ends)
    assert [(window.record.id, window.start, window.stop) for window in windows] == [
        ("=2", 15, 20),
        ("=1", 0, 5),
    ]
    assert [window.record.id for window in any_vault.read_patient("p", *ends, ["V1"])] == ["=1"]
    text = io.StringIO()
    any_vault.export_patient("p", text, *ends, digital=True)
    lines = text.getvalue().splitlines()
    assert (lines[0], len(lines)) == ("record,clock,time [s],II,V1", 1 + 10 * 360)
    assert lines[1] == f"'=2,2031-05-04T10:00:15.000000+02:00,15.000000,{windows[0]['II'].digital[0]},"
    assert lines[-1].endswith(f",{windows[1]['II'].digital[-1]},{windows[1]['V1'].digital[-1]}")
    with pytest.raises(ecgarchive.NotFoundError, match="no record in that time"):
        any_vault.read_patient("p", "2040-01-01")
