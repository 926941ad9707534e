import csv
import io
import os
import shutil
import subprocess
import tracemalloc
from dataclasses import replace
from datetime import datetime
from fractions import Fraction

import numpy as np
import pydicom
import pyedflib
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive.annotations import Annotations
from ecgarchive.channels import Calibration, Channel
from ecgarchive.errors import DamageError, ExportError, StorageError, UsageError
from ecgarchive.formats import export, open_source, write_csv
from ecgarchive.formats.writers import csv_file, job
from ecgarchive.recording import Recording
from tests.formats.signal_files import channels_in, whole
from tests.support import require

EXTENSIONS = ["hea", "edf", "bdf", "dcm", "csv", "npz"]
START = datetime(2021, 3, 4, 5, 6, 7, 250000)
BOUND = "Lossy: within 2 ADC steps."


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(job, "CHUNK_SAMPLES", 1001)
    monkeypatch.setattr(csv_file, "_CHUNK_SAMPLES", 1001)


@pytest.fixture
def record():
    random = np.random.default_rng(0)
    channels = [
        Channel("II", random.integers(0, 2047, 1440), 360, gain=200, baseline=1024),
        Channel("ABP", random.integers(-999, 999, 480), 120, unit="mmHg", gain=12.5, baseline=-1605),
    ]
    beats = Annotations("atr", 360, [1, 400, 1300], ["+", "N", "V"], ["(AFIB", "", ""])
    return Recording(channels, start=START, patient="P-17", annotations=[beats])


def lead(digital, rate=250, name="II", **fields):
    return Recording([Channel(name, digital, rate, **fields)], start=START)


def table_of(source, **options):
    stream = io.StringIO()
    write_csv(source, stream, **options)
    return list(csv.reader(io.StringIO(stream.getvalue())))


def assert_same_signal(original, back, steps=1e-6):
    """`back` may be longer by invalid samples."""
    for before, after in zip(original, back, strict=True):
        count = len(before)
        assert before.rate == after.rate
        assert not after.valid[count:].any()
        np.testing.assert_array_equal(after.valid[:count], before.valid)
        np.testing.assert_array_equal(after.digital[:count][before.valid], before.digital[before.valid])
        np.testing.assert_allclose(
            after.physical[:count], before.physical, rtol=0, atol=steps / abs(before.gain)
        )


def test_wfdb_reads_its_export(record, tmp_path):
    exported = export(record, tmp_path / "x.hea", bound=BOUND)
    assert ([path.name for path in exported.files], exported.warnings) == (["x.hea", "x.atr", "x.dat"], [])
    back = wfdb.rdrecord(str(tmp_path / "x"), physical=False, smooth_frames=False)
    for channel, digital in zip(record.channels, back.e_d_signal, strict=True):
        np.testing.assert_array_equal(digital, channel.digital)
    assert (back.adc_gain, back.baseline, back.units) == ([200, 12.5], [1024, -1605], ["mV", "mmHg"])
    assert (back.base_datetime, back.comments[-1]) == (START, BOUND)
    beats = wfdb.rdann(str(tmp_path / "x"), "atr")
    assert (beats.fs, list(beats.sample), beats.symbol) == (360, [1, 400, 1300], ["+", "N", "V"])


@pytest.mark.parametrize("extension", ["edf", "bdf"])
def test_pyedflib_reads_its_export(record, tmp_path, extension):
    exported = export(record, tmp_path / f"x.{extension}", bound=BOUND)
    assert exported.warnings == []
    with pyedflib.EdfReader(str(exported.files[0])) as reader:
        for index, channel in enumerate(record.channels):
            np.testing.assert_array_equal(reader.readSignal(index, digital=True), channel.digital)
            np.testing.assert_allclose(reader.readSignal(index), channel.physical, atol=1e-9)
        onsets, _, texts = reader.readAnnotations()
        assert list(texts) == [BOUND, "+ (AFIB", "N", "V"]
        np.testing.assert_allclose(onsets * 360, [0, 1, 400, 1300], atol=1e-3)
        assert reader.getPatientCode() == "P-17"


def test_biosig_reads_the_edf(record, tmp_path):
    require(shutil.which("save2gdf"), "BioSig's save2gdf is absent")
    export(
        Recording(record.channels[:1], start=START, annotations=record.info.annotations), tmp_path / "x.edf"
    )
    subprocess.run(
        ["save2gdf", "-CSV", tmp_path / "x.edf", tmp_path / "x.csv"], check=True, capture_output=True
    )
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "x.csv", skiprows=1), record.channels[0].physical, atol=1e-5
    )


def test_pydicom_reads_its_export(record, tmp_path):
    dataset = pydicom.dcmread(export(record, tmp_path / "x.dcm", bound=BOUND).files[0])
    for index, channel in enumerate(record.channels):
        assert dataset.WaveformSequence[index].WaveformData == channel.digital.astype("<i2").tobytes()
        np.testing.assert_allclose(dataset.waveform_array(index)[:, 0], channel.physical, atol=1e-9)
    assert dataset.WaveformAnnotationSequence[0].UnformattedTextValue == BOUND
    assert (dataset.PatientID, dataset.AcquisitionDateTime) == ("P-17", "20210304050607.250000")


def test_npz_loads_without_pickle(record, tmp_path):
    with np.load(export(record, tmp_path / "x.npz", bound=BOUND, offset=Fraction(60)).files[0]) as file:
        arrays = dict(file)
    for index, channel in enumerate(record.channels):
        for kind in ("digital", "physical", "valid"):
            np.testing.assert_array_equal(arrays[f"{kind}_{index}"], getattr(channel, kind))
    assert (list(arrays["names"]), list(arrays["gains"]), arrays["bound"]) == (
        ["II", "ABP"],
        [200, 12.5],
        BOUND,
    )
    assert (arrays["annotation_note_0"][0], arrays["annotation_time_0"][1]) == ("(AFIB", 60 + 400 / 360)


@pytest.mark.parametrize("extension", ["hea", "edf", "bdf", "dcm"])
def test_our_readers_read_each_export(record, tmp_path, extension):
    back = open_source(export(record, tmp_path / f"x.{extension}").files[0])
    assert_same_signal(record.channels, whole(back))
    assert [(info.name, info.unit) for info in back.info.channels] == [("II", "mV"), ("ABP", "mmHg")]
    assert (back.info.start, back.warnings) == (START, [])
    np.testing.assert_allclose(back.info.annotations[0].time, record.info.annotations[0].time, atol=1e-7)


def test_our_reader_reads_the_csv(record, tmp_path):
    one_rate = Recording(record.channels[:1])
    (back,) = channels_in(export(one_rate, tmp_path / "x.csv", bound=BOUND).files[0])
    assert (back.name, back.unit, back.rate) == ("II", "mV", 360)
    np.testing.assert_allclose(back.physical, record.channels[0].physical, atol=1e-12)


@given(
    samples=st.lists(st.none() | st.integers(-32768, 32766), min_size=1, max_size=60),
    rate=st.sampled_from([Fraction(1, 60), 128, 360, Fraction(2000, 47), Fraction("62.5"), 1000]),
    gain=st.sampled_from([200, -0.4, 2963.77, 1 / 3]),
    baseline=st.sampled_from([0, -0.5, 1024, 12.345]),
    extension=st.sampled_from(["hea", "edf", "bdf", "dcm"]),
)
def test_any_channel_comes_back(tmp_path, samples, rate, gain, baseline, extension):
    valid = [sample is not None for sample in samples]
    source = lead([sample or 0 for sample in samples], rate, gain=gain, baseline=baseline, valid=valid)
    exported = export(source, tmp_path / f"x.{extension}", force=True)
    is_rounded = any("is rounded" in warning for warning in exported.warnings)
    (back,) = channels_in(exported.files[0])
    assert_same_signal(source.channels, [back], 0.5 if is_rounded else 1e-5)
    assert (len(back) > len(samples)) == any("padded" in warning for warning in exported.warnings)


@pytest.mark.parametrize(
    ("name", "extensions"),
    [
        ("wfdb/03700181", "hea edf dcm"),
        ("wfdb/mixedsignals", "hea edf dcm"),
        ("wfdb/binformats", "hea dcm"),
        ("wfdb/multi-segment/s25047/s25047-2704-05-04-10-44", "hea"),
        ("dicom/waveform_ecg.dcm", "hea edf dcm"),
        ("edf/mne/test.bdf", "hea bdf dcm"),
    ],
)
def test_real_records_come_back(data, tmp_path, monkeypatch, name, extensions):
    monkeypatch.setattr(job, "CHUNK_SAMPLES", 100_001)
    source = open_source(data / name)
    for extension in extensions.split():
        back = open_source(export(source, tmp_path / f"x.{extension}").files[0])
        assert_same_signal(whole(source), whole(back), 1e-3)
        assert back.warnings == []


def test_format_212_is_written_back_byte_for_byte(data, tmp_path):
    export(open_source(data / "wfdb/100_3chan"), tmp_path / "x.hea")
    assert (tmp_path / "x.dat").read_bytes() == (data / "wfdb/100_3chan.dat").read_bytes()


def test_a_changing_calibration_becomes_segments_or_is_refused(tmp_path):
    source = lead([2, 2, 4, 4], gain=2)
    source.channels[0].info = replace(source.channels[0].info, recalibrations=(Calibration(2, 4.0, 0.0),))
    source = Recording(source.channels)
    export(source, tmp_path / "x.hea")
    assert wfdb.rdrecord(str(tmp_path / "x")).p_signal.ravel().tolist() == [1, 1, 1, 1]
    assert [row[1] for row in table_of(source)[1:]] == ["1.0"] * 4
    for extension in ("edf", "dcm"):
        with pytest.raises(ExportError, match=r"changes at 0\.008 s"):
            export(source, tmp_path / f"x.{extension}")


def test_every_annotation_field_survives_wfdb(tmp_path):
    labels, notes = ["N", "PVC", "[15]", '"'], ["", "(N\0", "café", "心"]
    fields = {"subtype": [0, -3, 0, 1], "channel": [0, 200, 200, 0], "number": [-1, -1, 0, 5]}
    original = Annotations("mine", 10**6, [-5, 0, 1025, 864 * 10**9], labels, notes, **fields)
    export(Recording(lead([1]).channels, annotations=[original]), tmp_path / "x.hea")
    (back,) = open_source(tmp_path / "x.hea").info.annotations
    for name, column in original.columns.items():
        assert list(back.columns[name]) == list(column)
    theirs = wfdb.rdann(str(tmp_path / "x"), "mine")
    assert (list(theirs.sample), theirs.symbol[1]) == (list(original.tick), "PVC")


@pytest.mark.parametrize("extension", ["hea", "edf"])
def test_annotations_without_a_signal(record, tmp_path, extension):
    exported = export(Recording([], annotations=record.info.annotations), tmp_path / f"x.{extension}")
    np.testing.assert_allclose(
        open_source(exported.files[0]).info.annotations[0].time * 360, [1, 400, 1300], 1e-4
    )


@pytest.mark.parametrize(("extension", "value"), [("edf", 32768), ("bdf", -(2**23) - 1), ("hea", -(2**31))])
def test_samples_are_never_clipped(tmp_path, extension, value):
    with pytest.raises(ExportError, match=str(value)):
        export(lead([0, value]), tmp_path / f"x.{extension}")
    assert list(tmp_path.iterdir()) == []


def test_edf_avoids_padding_where_it_can_and_says_where_it_cannot(tmp_path):
    assert export(lead(range(625)), tmp_path / "a.edf").warnings == []
    (warning,) = export(lead(range(3601), 360), tmp_path / "b.edf").warnings
    assert "from 3601 to 3960 samples" in warning


def test_csv_merges_rates_by_time_and_leaves_invalid_cells_empty():
    fast, slow = Channel("a", [1, 2, 3], 3, gain=2, valid=[1, 0, 1]), Channel("b", [-7, 8], 2, unit="")
    assert table_of(Recording([fast, slow]), offset=Fraction(864000), bound=BOUND) == [
        ["time [s]", "a [mV]", "b"],
        ["864000.000000", "0.5", "-7.0"],
        ["864000.333333", "", ""],
        ["864000.500000", "", "8.0"],
        ["864000.666667", "1.5", ""],
    ]


@given(st.lists(st.integers(-(2**31), 2**31 - 1), min_size=1), st.sampled_from([0, -2, Fraction(999, 100)]))
def test_csv_numbers_read_back_exactly(samples, offset):
    source = lead(samples, 7, gain=1716, baseline=0.5)
    physical = np.array(table_of(source, offset=offset)[1:], dtype=float)
    np.testing.assert_array_equal(physical[:, 1], source.channels[0].physical)
    np.testing.assert_allclose(physical[:, 0], source.channels[0].time + float(offset), atol=1e-6)
    assert [int(row[1]) for row in table_of(source, digital=True)[1:]] == samples


@pytest.mark.parametrize("text", ["=1+1", "\t@x", "-aVR", "a;+1", 'a,"=1', "a\n=1"])
def test_csv_text_is_never_a_formula(tmp_path, text):
    export(lead([1], name=text, unit=text), tmp_path / "x.csv", bound=text)
    for separator in ",;\t":
        rows = csv.reader(io.StringIO((tmp_path / "x.csv").read_text()), delimiter=separator)
        assert not [cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))]


def test_text_cannot_add_lines_to_a_wfdb_header(tmp_path):
    source = Recording(lead([1], name="a\nb", unit="m V").channels, comments=["c\nx.dat 16"])
    export(source, tmp_path / "x.hea")
    back = wfdb.rdheader(str(tmp_path / "x"))
    assert (back.sig_name, back.units, back.comments) == (["a b"], ["m_V"], ["c x.dat 16"])


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_deidentified_files_hold_no_free_text_and_another_date(tmp_path, extension):
    channel = Channel("ECG Doe", [1, 2], 250, unit="Doe")
    channel.info = replace(channel.info, header={"transducer": "Doe"})
    notes = Annotations(
        "Doe",
        250,
        [0, 1, 1, 1],
        ["N", "+", '"', "Doe"],
        ["Doe", "(Doe", "Doe", ""],
        header={"comments": ["Doe"]},
    )
    fields = {"name": "Doe", "patient": "Doe", "comments": ["Doe"], "annotations": [notes], "start": START}
    source = Recording([channel, Channel("V1", [3, 4], 250)], **fields)
    exported = export(source, tmp_path / f"x.{extension}", deidentify=True, bound="ECG Doe: within 2 Doe.")
    content = b"".join(path.name.encode() + path.read_bytes() for path in exported.files).replace(b"\0", b"")
    assert b"Doe" not in content
    assert b"V1" in content
    if extension not in ("csv", "npz"):
        info = open_source(exported.files[0]).info
        assert 365 < (START - info.start).days < 3655
        assert len(info.annotations[0]) >= 2


@pytest.mark.parametrize("name", ["x.hea", "x.dat", "x.atr"])
def test_no_file_is_replaced_without_force(record, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match=f"{name} exists"):
        export(record, tmp_path / "x.hea")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    export(record, tmp_path / "x.hea", force=True)
    assert_same_signal(record.channels, channels_in(tmp_path / "x.hea"))


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_damage_met_while_reading_leaves_nothing(record, tmp_path, extension):
    def read(start, stop):
        if start:
            raise DamageError("A block is damaged.")
        return Recording.read(record, start, stop)

    record.read = read
    with pytest.raises(DamageError):
        export(record, tmp_path / f"x.{extension}")
    assert list(tmp_path.iterdir()) == []


def test_a_failed_rename_puts_the_old_files_back(record, tmp_path, monkeypatch):
    def rename(source, destination):
        if source.parent.name == "new" and destination.name == "x.hea":
            raise OSError(28, "No space left on device")
        os.rename(source, destination)

    (tmp_path / "x.dat").write_text("mine")
    monkeypatch.setattr(os, "replace", rename)
    with pytest.raises(StorageError, match="No space"):
        export(record, tmp_path / "x.hea", force=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("name", ["x.pdf", "my record.hea", "absent/x.csv"])
def test_a_bad_name_is_refused(record, tmp_path, name):
    with pytest.raises(UsageError):
        export(record, tmp_path / name)


@pytest.mark.parametrize("extension", ["hea", "edf", "csv", "npz"])
def test_memory_does_not_grow_with_the_record(tmp_path, monkeypatch, extension):
    monkeypatch.setattr(job, "CHUNK_SAMPLES", 1 << 13)
    monkeypatch.setattr(csv_file, "_CHUNK_SAMPLES", 1 << 13)
    source = lead(np.arange(1_000_000) % 1000, valid=np.ones(1_000_000))
    export(lead([1]), tmp_path / f"imports.{extension}")
    tracemalloc.start()
    export(source, tmp_path / f"x.{extension}", digital=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.channels[0].digital.nbytes * 0.8
