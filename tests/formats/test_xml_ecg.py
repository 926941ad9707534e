import json
import struct
from datetime import datetime

import numpy as np
import pytest
import sierraecg

from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, xml_ecg
from ecgarchive.formats.limits import MAX_XML_BYTES
from tests.formats.device_files import (
    aecg_file,
    aecg_set,
    leads_of,
    muse_file,
    opened,
    philips_file,
    recognised,
)

LEADS = leads_of(7)
AECG, MUSE, PHILIPS = aecg_file(aecg_set(LEADS[0])), muse_file(LEADS[:2]), philips_file(LEADS)


def test_aecg_keeps_integers_calibration_and_annotations(tmp_path):
    source, (lead,) = opened(xml_ecg, tmp_path, AECG)
    assert (lead.name, lead.rate, lead.unit) == ("II", 500, "uV")
    assert np.array_equal(lead.digital, LEADS[0]) and np.allclose(lead.physical, 10 + 2.5 * LEADS[0])
    assert source.info.start.isoformat() == "2019-12-24T23:59:58+01:00"
    (marks,) = source.info.annotations
    assert marks.label.tolist() == ["N", '"'] and marks.time.tolist() == [0.1, 0.1]
    assert marks.duration[1] / marks.rate * 1000 == 80
    assert " ".join(map(str, LEADS[0, :9])) not in json.dumps(source.info.header)


def test_aecg_leads_recorded_one_after_another_keep_their_times(tmp_path):
    later = aecg_set(LEADS[1], "AVR", "20191224235958.240+0100")
    _, (first, second) = opened(xml_ecg, tmp_path, aecg_file(later, aecg_set(LEADS[0])))
    assert (first.name, len(first), len(second)) == ("aVR", 240, 120)
    assert not first.valid[:120].any() and np.array_equal(first.digital[120:], LEADS[1])


def test_muse_keeps_the_stored_leads_then_the_medians(tmp_path):
    source, channels = opened(xml_ecg, tmp_path, MUSE)
    assert [channel.name for channel in channels] == ["I", "aVR", "I (median beat)", "aVR (median beat)"]
    assert np.array_equal(channels[1].digital, LEADS[1]) and np.allclose(
        channels[1].physical, 4.88 * LEADS[1]
    )
    info = source.info
    assert (info.patient, info.start) == ("P-17", datetime(2019, 12, 24, 23, 59, 58))
    assert info.comments == ("Sinus rhythm",) and info.annotations[0].time.tolist() == [0.12]
    assert "WaveFormData" not in json.dumps(info.header)


@pytest.mark.parametrize("compressed", [True, False])
def test_philips_rebuilds_limb_leads_only_from_xli(tmp_path, compressed):
    source, channels = opened(xml_ecg, tmp_path, philips_file(LEADS, compressed))
    assert np.array_equal([channel.digital for channel in channels], LEADS)
    assert (channels[3].name, channels[3].gain, source.info.patient) == ("aVR", 0.2, "P-17")


@pytest.mark.parametrize(
    ("declared", "actual"),
    [("UTF-16", "utf-16"), ("UTF-16", "utf-16-be"), ("UTF-16", "utf-8"), ("UTF-8", "utf-8-sig"),
     ("UTF-8", "utf-16"), ("windows-1252", "cp1252"), ("GB18030", "gb18030")],
)  # fmt: skip
def test_encodings_whatever_is_declared(tmp_path, declared, actual):
    content = AECG.replace("UTF-8", declared).encode(actual)
    assert recognised(xml_ecg, tmp_path, content)
    assert opened(xml_ecg, tmp_path, content)[0].info.patient == "Jörg-17"


def test_an_undeclared_code_page_needs_the_option(tmp_path):
    with pytest.raises(SourceError, match="--encoding"):
        opened(xml_ecg, tmp_path, AECG.encode("cp1252"))
    assert opened(xml_ecg, tmp_path, AECG.encode("cp1252"), encoding="cp1252")[0].info.patient == "Jörg-17"


def test_recognition_goes_by_the_root(tmp_path):
    assert recognised(xml_ecg, tmp_path, f"<!--{' x' * 4000}--><v3:AnnotatedECG xmlns:v3='urn:hl7-org:v3'/>")
    assert not recognised(xml_ecg, tmp_path, "<!-- <RestingECG> --><notes><RestingECG/></notes>")
    assert not recognised(xml_ecg, tmp_path, "About <RestingECG> files")


REFUSED = {
    "declares entities": '<!DOCTYPE RestingECG [<!ENTITY a "aa">]><RestingECG>&a;</RestingECG>',
    "limit of 1000000 elements": "<RestingECG>" + "<a/>" * 1_000_001,
    "attributes are past": f'<!DOCTYPE RestingECG [<!ATTLIST a b CDATA "{"x" * 10**6}">]><RestingECG>'
    + "<a/>" * 99,
    "nested deeper": "<RestingECG>" + "<a>" * 5000,
    "malformed or cut short": MUSE[:-40],
    "undefined entity": MUSE.replace("P-17", "&who;"),
    "CardioSoft": "<CardiologyXML/>",
    "no waveform": "<AnnotatedECG/>",
    "fails its CRC": MUSE.replace("<LeadDataCRC32>", "<LeadDataCRC32>1"),
    "should have 999 samples": MUSE.replace("Total>120", "Total>999"),
    "LeadSampleSize of 4": MUSE.replace("Size>2", "Size>4"),
    "SampleExponent": MUSE.replace("<SampleBase>", "<SampleExponent>999999999</SampleExponent><SampleBase>"),
    "not a number": MUSE.replace("4.88", "1e999999999"),
    "not all integers": AECG.replace("<digits>", "<digits>1.5 "),
    "32-bit": AECG.replace("<digits>", "<digits>4294967296 "),
    "evenly spaced": AECG.replace("increment", "digits"),
    "samples late": aecg_file(aecg_set(LEADS[0]), aecg_set(LEADS[1], "I", "20291224235958")),
    "version '1.05'": PHILIPS.replace(">1.04<", ">1.05<"),
    "compression 'Zip'": PHILIPS.replace('"XLI"', '"Zip"'),
    "the limits are": PHILIPS.replace('channel="240"', 'channel="99999999999"'),
    "does not expand": PHILIPS.replace('channel="240"', 'channel="200"'),
    "missing or cut short": philips_file(LEADS, raw=struct.pack("<ihh", -8, 1, 0)),
    "are damaged": philips_file(LEADS, raw=struct.pack("<ihh", 2, 1, 0) + b"\x80\x00"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, cause):
    with pytest.raises(SourceError, match=cause):
        opened(xml_ecg, tmp_path, REFUSED[cause])


def test_no_other_file_is_opened(tmp_path):
    (tmp_path / "restecg.dtd").write_text('<!ATTLIST RestingECG fetched CDATA "yes">')
    assert (
        "fetched"
        not in opened(xml_ecg, tmp_path, MUSE.replace("restecg", f"{tmp_path}/restecg"))[0].info.header
    )
    entity = f'[<!ENTITY other SYSTEM "{tmp_path}/restecg.dtd">]'
    with pytest.raises(SourceError, match="entities"):
        opened(xml_ecg, tmp_path, MUSE.replace('SYSTEM "restecg.dtd"', entity).replace("P-17", "&other;"))


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "large.xml").open("wb") as file:
        file.truncate(MAX_XML_BYTES + 1)
    with pytest.raises(SourceError, match="limit for XML"):
        xml_ecg.open_source(tmp_path / "large.xml", ReadOptions())


@pytest.mark.parametrize("name", ["129DYPRG.XML", "2020-5-18_15-48-11.xml"])
def test_real_philips_files_agree_with_sierraecg(data, name):
    recording = xml_ecg.open_source(data / "sierra" / name, ReadOptions())
    theirs = sierraecg.read_file(str(data / "sierra" / name), include_repbeats=True)
    expected = {lead.label: lead.samples.tolist() for lead in theirs.leads}
    expected |= {f"{label} (median beat)": beat.samples.tolist() for label, beat in theirs.repbeats.items()}
    assert {channel.name: channel.digital.tolist() for channel in recording.channels} == expected
    assert recording.warnings == []


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("muse/example1.xml", 16),
        ("muse/example2.xml", 16),
        ("aecg/subject1_0.xml", 24),
        ("aecg/minimum_aecg.xml", 1),
    ],
)
def test_real_files_open_without_warnings(data, name, count):
    recording = xml_ecg.open_source(data / name, ReadOptions())
    assert (len(recording.channels), recording.channels[0].rate, recording.warnings) == (count, 500, [])
