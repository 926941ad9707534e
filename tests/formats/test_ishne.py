import struct
import tracemalloc
from datetime import datetime
from fractions import Fraction

import numpy as np
import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, ishne
from tests.formats.device_files import ishne_file, leads_of, opened

LEADS = leads_of(3)


def test_samples_calibration_and_header_are_kept(tmp_path):
    source, channels = opened(ishne, tmp_path, ishne_file(LEADS))
    assert np.array_equal([channel.digital for channel in channels], LEADS)
    assert [(c.name, c.gain, c.rate) for c in channels] == [
        ("II", 400, 200),
        ("V1", 200, 200),
        ("ECG3", 1000, 200),
    ]
    assert (source.info.start, source.info.patient) == (datetime(2019, 12, 24, 23, 59, 58), "P-17")
    assert (source.info.comments, source.warnings) == (("felt well",), [])


def test_a_lead_fault_is_invalid(tmp_path):
    leads = LEADS.copy()
    leads[1, 7] = -32768
    _, channels = opened(ishne, tmp_path, ishne_file(leads))
    assert [np.flatnonzero(~channel.valid).tolist() for channel in channels] == [[], [7], []]


def test_a_short_file_is_refused_with_both_lengths_or_salvaged(tmp_path):
    content = ishne_file(LEADS)[:-8]
    with pytest.raises(SourceError, match=r"promises 120 .* holds 118 .*--salvage"):
        opened(ishne, tmp_path, content)
    source, channels = opened(ishne, tmp_path, content, salvage=True)
    assert np.array_equal(channels[2].digital, LEADS[2, :118])
    assert "2 samples a lead are lost" in source.warnings[0]


def test_a_wrong_checksum_and_extra_samples_are_reported(tmp_path):
    source, channels = opened(ishne, tmp_path, ishne_file(LEADS, promised=100).replace(b"P-17", b"P-18"))
    assert len(channels[0]) == 120
    assert "checksum" in source.warnings[0] and "promises 100" in source.warnings[1]


@pytest.mark.parametrize(
    ("layout", "offset", "value"),
    [
        ("<i", 10, 2**31 - 1),
        ("<i", 14, -1),
        ("<i", 22, 2**31 - 1),
        ("<h", 156, 0),
        ("<h", 156, 999),
        ("<h", 272, 0),
    ],
)
def test_absurd_headers_are_refused(tmp_path, layout, offset, value):
    content = bytearray(ishne_file(LEADS))
    struct.pack_into(layout, content, offset, value)
    with pytest.raises(SourceError, match=r"sample\.any"):
        opened(ishne, tmp_path, bytes(content), salvage=True)


def test_a_window_of_a_long_holter_takes_little_memory(tmp_path):
    path, length = tmp_path / "day.ecg", 2**24 + 120
    content = ishne_file(LEADS, promised=length)
    with path.open("wb") as file:
        file.write(content[:532])
        file.seek(532 + 6 * 2**24)
        file.write(content[532:])
    tracemalloc.start()
    window = ishne.open_source(path, ReadOptions()).read(Fraction(2**24, 200), Fraction(10**6))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(window[1].digital, LEADS[1]) and window[1].first == 2**24
    assert peak < 1 << 20


def test_the_real_short_file(data):
    with pytest.raises(SourceError, match=r"8056200 .* 300000"):
        ishne.open_source(data / "ishne" / "1-300m.ecg", ReadOptions())
