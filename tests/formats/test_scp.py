import struct
from datetime import datetime

import numpy as np
import pydicom
import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, scp, xml_ecg
from tests.formats.device_files import (
    default_huffman,
    leads_of,
    opened,
    packed,
    plain_words,
    recognised,
    scp_record,
    scp_sections,
    scp_waves,
)

LEADS = leads_of(3)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("coder", [default_huffman, plain_words])
def test_every_difference_order_with_and_without_huffman(tmp_path, order, coder):
    source, channels = opened(scp, tmp_path, scp_record(scp_sections(LEADS, order, coder)))
    assert np.array_equal([channel.digital for channel in channels], LEADS)
    assert [(c.name, c.rate, c.gain, c.unit) for c in channels] == [
        (n, 500, 0.4, "uV") for n in ("I", "II", "aVR")
    ]
    assert source.warnings == []


def test_patient_statements_and_pacemaker_spikes_are_kept(tmp_path):
    content = scp_record(scp_sections(LEADS))
    info = opened(scp, tmp_path, content)[0].info
    assert (info.patient, info.start) == ("P-17", datetime(2019, 12, 24, 23, 59, 58))
    assert (info.header["last_name"], info.comments) == ("Müller", ("Sinus rhythm",))
    assert info.header["measurements"] == {"rr_interval": 800, "beats": []}
    assert info.annotations[0].time.tolist() == [0.1]
    assert recognised(scp, tmp_path, content.replace(b"SCPECG", bytes(6)))
    assert not recognised(scp, tmp_path, bytes(500))


def custom_tables_sections():
    def table(*codes):
        rows = (
            struct.pack("<BBBhI", len(p), len(p) + n, mode, v, int(p[::-1], 2)) for p, n, mode, v in codes
        )
        return struct.pack("<H", len(codes)) + b"".join(rows)

    first = table(("0", 0, 1, 0), ("10", 0, 1, -7), ("110", 0, 0, 2), ("111", 6, 1, 0))
    second = table(("01", 12, 1, 0), ("1", 0, 0, 1))
    bits = "0" + "10" + "111" + "111110" + "110" + "01" + "001111101000" + "1" + "10"
    return scp_sections([np.zeros(5, int)], 0, lambda _: packed(bits)) | {2: b"\2\0" + first + second}


def test_custom_huffman_tables_with_a_switch(tmp_path):
    _, channels = opened(scp, tmp_path, scp_record(custom_tables_sections()))
    assert channels[0].digital.tolist() == [0, -7, -2, 1000, -7]


def subtracted_sections():
    """A beat in steps of 5 µV, taken from a rhythm in steps of 2.5 µV at two of three complexes."""
    beat = leads_of(3, 20)
    residual = LEADS.copy()
    residual[:, 12:25] -= 2 * beat[:, 2:15]
    residual[:, 70:90] -= 2 * beat
    zones = [(0, 13, 20, 25), (1, 41, 50, 55), (0, 71, 80, 90)]
    complexes = struct.pack("<3H", 40, 10, 3) + b"".join(struct.pack("<H3I", *zone) for zone in zones)
    return scp_sections(residual, flags=5) | {4: complexes, 5: scp_waves(beat, 1, default_huffman, 5000)}


def test_reference_beat_subtraction_is_undone(tmp_path):
    source, channels = opened(scp, tmp_path, scp_record(subtracted_sections()))
    assert np.array_equal([channel.digital for channel in channels[:3]], LEADS)
    assert (channels[3].name, channels[3].gain, len(channels[3])) == ("I (median beat)", 0.2, 20)
    assert source.info.annotations[0].tick.tolist() == [19, 49, 79]


def test_a_lead_that_starts_late_has_a_gap_before_it(tmp_path):
    _, channels = opened(scp, tmp_path, scp_record(scp_sections(LEADS, firsts=(1, 121, 1))))
    assert channels[1].valid.tolist() == [False] * 120 + [True] * 120
    assert np.array_equal(channels[1].digital[120:], LEADS[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({6: scp_waves(LEADS, 1, default_huffman, bimodal=1)}, "bimodal compression"),
        ({6: scp_waves(LEADS, 1, default_huffman, nanovolts=0)}, "scale of 0"),
        ({6: scp_waves(LEADS[:, :50], 1, default_huffman)}, "should have 120 samples"),
        ({3: b"\1\4" + struct.pack("<IIB", 1, 2**32 - 1, 1)}, "the limit is"),
        ({3: scp_sections(LEADS, firsts=(1, 1, 2**31))[3]}, "the limit is"),
        ({3: scp_sections(LEADS, flags=5)[3]}, "lacks the beat"),
        ({3: b"\xff\4"}, "shorter than its own fields"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, change, cause):
    with pytest.raises(SourceError, match=cause):
        opened(scp, tmp_path, scp_record(scp_sections(LEADS) | change))


def test_no_damaged_byte_changes_a_sample_or_passes_in_silence(tmp_path):
    content = scp_record(scp_sections(LEADS))
    for position in range(len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 0x10
        try:
            source, channels = opened(scp, tmp_path, bytes(damaged), salvage=True)
        except SourceError:
            continue
        assert source.warnings and np.array_equal([channel.digital for channel in channels], LEADS)


def test_a_file_cut_after_its_waveforms_can_be_salvaged(tmp_path):
    content = scp_record(scp_sections(LEADS))
    with pytest.raises(SourceError, match=f"{len(content)} bytes, but the file holds {len(content) - 9}"):
        opened(scp, tmp_path, content[:-9])
    source, _ = opened(scp, tmp_path, content[:-9], salvage=True)
    assert "section 8 is cut short" in source.warnings[1]


def test_the_three_example_files_hold_equal_integers(data):
    ours = scp.open_source(data / "scp" / "Example.scp", ReadOptions()).channels
    theirs = xml_ecg.open_source(data / "aecg" / "Example_aECG.xml", ReadOptions()).channels
    assert len(ours) == 24
    for one, other in zip(ours, theirs, strict=True):
        assert (one.name, one.gain, one.rate) == (other.name, other.gain, other.rate)
        assert np.array_equal(one.digital, other.digital)
    group = pydicom.dcmread(data / "dicom" / "Example.dcm").WaveformSequence[0]
    dicom = np.frombuffer(group.WaveformData, "<i2").reshape(-1, 12).T
    assert sorted(dicom.tolist()) == sorted(channel.digital.tolist() for channel in ours[:12])
