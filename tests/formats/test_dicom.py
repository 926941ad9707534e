import json
from datetime import datetime

import numpy as np
import pydicom
import pytest
from pydicom import uid

from ecgarchive.errors import SourceError
from ecgarchive.formats import dicom, open_source
from tests.formats.signal_files import (
    SALVAGE,
    assert_pieces_match_whole,
    channels_in,
    dicom_group,
    dicom_item,
    whole,
    write_dicom,
)

TABLE = [[1, -2], [0, 4], [5, 300]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.dcm"


@pytest.mark.parametrize("name", ["Example.dcm", "waveform_ecg.dcm"])
def test_real_files_equal_what_pydicom_reads(data, name):
    source, dataset = open_source(data / "dicom" / name), pydicom.dcmread(data / "dicom" / name)
    channels = whole(source)
    assert [channels[index].name for index in (0, 3, 13)] == ["I", "aVR", "II (median beat)"]
    for index, group in enumerate((channels[:12], channels[12:])):
        np.testing.assert_allclose([channel.physical for channel in group], dataset.waveform_array(index).T)
    assert source.info.patient == dataset.PatientID
    assert json.loads(json.dumps(source.info.header))["PatientName"] == dataset.PatientName
    assert_pieces_match_whole(source)


def test_the_three_example_files_hold_the_same_integers(data):
    def leads(name):
        return {channel.name: channel.digital for channel in channels_in(data / name)}

    reference = leads("dicom/Example.dcm")
    for other in map(leads, ("scp/Example.scp", "aecg/Example_aECG.xml")):
        for name in list(reference)[:12]:
            np.testing.assert_array_equal(other[name], reference[name])


@pytest.mark.parametrize(
    ("syntax", "dtype"),
    [
        (uid.ImplicitVRLittleEndian, "<i2"),
        (uid.ExplicitVRBigEndian, ">i2"),
        (uid.DeflatedExplicitVRLittleEndian, "<i2"),
    ],
)
def test_physical_is_raw_times_sensitivity_times_correction_plus_baseline(path, syntax, dtype):
    source = open_source(write_dicom(path, [dicom_group(TABLE, dtype=dtype)], syntax=syntax))
    np.testing.assert_allclose([channel.physical for channel in whole(source)], np.transpose(TABLE) * 5 + 10)
    assert source.info.start == datetime.fromisoformat("2002-03-02T10:20:30.5+01:00")


@pytest.mark.parametrize(
    ("kind", "dtype", "value"),
    [("SB", "i1", -128), ("UB", "u1", 255), ("US", "<u2", 65535), ("SL", "<i4", -(2**31))],
)
def test_every_integer_type(path, kind, dtype, value):
    write_dicom(path, [dicom_group([[value], [1]], kind=kind, dtype=dtype)])
    assert channels_in(path)[0].digital.tolist() == [value, 1]


def test_a_file_without_a_preamble(path):
    path.write_bytes(write_dicom(path, [dicom_group(TABLE)]).read_bytes()[132:])
    assert channels_in(path)[1].digital.tolist() == [-2, 4, 300]


def test_padding_is_invalid_unless_the_signal_passes_through_it(path):
    padded = channels_in(write_dicom(path, [dicom_group(TABLE, padding=300)]))[1]
    assert (padded.digital.tolist(), padded.valid.tolist()) == ([-2, 4, 300], [True, True, False])
    source = open_source(write_dicom(path, [dicom_group(TABLE, padding=0)]))
    assert whole(source)[0].valid.all()
    assert "kept as valid" in source.warnings[0]


def test_a_later_group_keeps_its_time_and_gets_names_of_its_own(path):
    groups = [dicom_group(TABLE), dicom_group(TABLE, MultiplexGroupTimeOffset="6")]
    later = channels_in(write_dicom(path, groups))[2]
    assert later.name == "I (group 2)"
    np.testing.assert_array_equal(later.physical, [np.nan] * 3 + [15, 10, 35])


def test_annotations_by_position_offset_and_clock(path):
    items = [
        dicom_item(UnformattedTextValue="Sinus rhythm"),
        dicom_item(UnformattedTextValue="a", TemporalRangeType="SEGMENT", ReferencedSamplePositions=[1, 3]),
        dicom_item(UnformattedTextValue="b", ReferencedTimeOffsets=["0.0015"]),
        dicom_item(UnformattedTextValue="c", ReferencedDateTime=["20020302102031+0100"]),
        dicom_item(UnformattedTextValue="d", ReferencedTimeOffsets=["1e300"]),
    ]
    source = open_source(write_dicom(path, [dicom_group(TABLE)], WaveformAnnotationSequence=items))
    (events,) = source.info.annotations
    assert (events.time.tolist(), list(events.note)) == ([0, 0.0015, 0.5], ["a", "b", "c"])
    assert events.duration[0] / events.rate * 500 == 2
    assert source.info.comments == ("Sinus rhythm",)
    assert source.warnings == ["Annotation 5 has no usable time; it is kept in the header."]


@pytest.mark.parametrize("undefined_lengths", [False, True])
def test_a_short_file_is_refused_or_salvaged(path, undefined_lengths):
    table = np.arange(200).reshape(100, 2)
    content = write_dicom(path, [dicom_group(table)], undefined_lengths=undefined_lengths).read_bytes()
    path.write_bytes(content[: content.index(table.astype("<i2").tobytes()) + 163])
    with pytest.raises(SourceError, match=r"holds \d+ of \d+"):
        open_source(path)
    source = open_source(path, SALVAGE)
    np.testing.assert_array_equal(whole(source)[1].digital, table[:40, 1])
    assert "40 of 100" in source.warnings[-1]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"kind": "MB", "dtype": "u1"}, "'MB' samples"),
        ({"NumberOfWaveformChannels": 60000}, "claims 60000 channels"),
        ({"NumberOfWaveformSamples": 2**32 - 1}, "2 of 4294967295"),
        ({"SamplingFrequency": "1e9"}, "samples a second"),
    ],
)
def test_a_bad_group_is_refused_with_its_cause(path, changes, cause):
    with pytest.raises(SourceError, match=cause):
        open_source(write_dicom(path, [dicom_group([[1], [2]], **changes)]))


def test_an_object_without_a_waveform_is_refused_by_name(path):
    with pytest.raises(SourceError, match="Encapsulated PDF"):
        open_source(write_dicom(path, [], SOPClassUID=uid.EncapsulatedPDFStorage))


def test_the_size_limit_counts_inflated_bytes(path, monkeypatch):
    write_dicom(path, [dicom_group(np.zeros((50_000, 1)))], syntax=uid.DeflatedExplicitVRLittleEndian)
    monkeypatch.setattr(dicom, "MAX_DICOM_BYTES", 10_000)
    assert path.stat().st_size < 10_000
    with pytest.raises(SourceError, match="past the limit"):
        open_source(path)
