"""Small synthetic files in the formats of ECG devices, written from their specifications."""

import base64
import binascii
import struct
import zlib
from fractions import Fraction

import numpy as np

from ecgarchive.formats.options import ReadOptions


def leads_of(count, length=120):
    """Random walks with a spike, so that every size of difference occurs."""
    leads = np.cumsum(np.random.default_rng(5).integers(-4, 5, (count, length)), axis=1)
    leads[:, length // 2] += 900
    leads[:, length // 3] -= 40
    return leads


def opened(reader, folder, content, **options):
    """The source and all its channels, read by this reader alone, so that nothing hides its errors."""
    path = folder / "sample.any"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    source = reader.open_source(path, ReadOptions(**options))
    return source, source.read(Fraction(0), source.info.duration)


def recognised(reader, folder, content, name="sample.any"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return reader.recognises(path, path.read_bytes()[:4096])


def crc(block):
    return struct.pack("<H", binascii.crc_hqx(block, 0xFFFF))


def ishne_file(leads, promised=None, comment=b"felt well\0"):
    header = bytearray(522)
    promised = leads.shape[1] if promised is None else promised
    struct.pack_into("<8s2x4i", header, 0, b"ISHNE1.0", len(comment), promised, 522, 522 + len(comment))
    struct.pack_into("<20s", header, 108, b"P-17")
    struct.pack_into("<3h6x3hh3h", header, 138, 24, 12, 2019, 23, 59, 58, len(leads), 6, 11, 0)
    struct.pack_into("<3h", header, 206, 2500, 5000, 1000)
    struct.pack_into("<h", header, 272, 200)
    header += comment
    header[8:10] = crc(header[10:])
    return bytes(header) + leads.T.astype("<i2").tobytes()


def scp_record(sections, version=20):
    def framed(number, body):
        body += b"\0" * (len(body) % 2)
        rest = struct.pack("<HIBB6s", number, 16 + len(body), version, version, b"" if number else b"SCPECG")
        return crc(rest + body) + rest + body

    blocks = {number: framed(number, body) for number, body in sections.items()}
    numbers = sorted({*range(1, 12), *sections})
    length = 16 + 10 * (len(numbers) + 1)
    pointers, index = struct.pack("<HII", 0, length, 7), 7 + length
    for number in numbers:
        size = len(blocks.get(number, b""))
        pointers += struct.pack("<HII", number, size, index if size else 0)
        index += size
    rest = struct.pack("<I", index - 1) + framed(0, pointers) + b"".join(blocks[n] for n in sorted(blocks))
    return crc(rest) + rest


def packed(bits):
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8, "big")


def default_huffman(values):
    def code(value):
        if abs(value) <= 8:
            return "1" * abs(value) + "0" + ("" if value == 0 else "01"[value < 0])
        return f"1111111110{value & 0xFF:08b}" if abs(value) < 128 else f"1111111111{value & 0xFFFF:016b}"

    return packed("".join(code(int(value)) for value in values))


def plain_words(values):
    return np.asarray(values).astype("<i2").tobytes()


def scp_waves(leads, order, coder, nanovolts=2500, bimodal=0):
    streams = [coder([*lead[:order], *np.diff(lead, order)]) for lead in leads]
    sizes = struct.pack(f"<HHBB{len(leads)}H", nanovolts, 2000, order, bimodal, *map(len, streams))
    return sizes + b"".join(streams)


def scp_sections(leads, order=2, coder=default_huffman, flags=4, firsts=(1, 1, 1)):
    tags = {2: b"P-17\0", 0: b"M\xfcller\0", 25: struct.pack("<HBB", 2019, 12, 24), 26: bytes([23, 59, 58])}
    spans = zip(firsts, leads, (1, 2, 62), strict=False)
    sections = {
        1: b"".join(struct.pack("<BH", tag, len(v)) + v for tag, v in tags.items()) + b"\xff\0\0",
        3: bytes([len(leads), flags])
        + b"".join(struct.pack("<IIB", a, a + len(x) - 1, c) for a, x, c in spans),
        6: scp_waves(leads, order, coder),
        7: struct.pack("<BBHHHh6x", 0, 1, 800, 29999, 100, -250),
        8: bytes(8) + b"\1" + struct.pack("<BH", 1, 13) + b"Sinus rhythm\0",
    }
    return sections | ({2: struct.pack("<H", 19999)} if coder is default_huffman else {})


def aecg_set(lead, code="II", head="20191224235958.000+0100"):
    return f"""<component><sequenceSet>
      <component><sequence><code code="TIME_ABSOLUTE"/>
        <value><head value="{head}"/><increment value="2" unit="ms"/></value></sequence></component>
      <component><sequence><code code="MDC_ECG_LEAD_{code}"/>
        <value><origin value="0.01" unit="mV"/><scale value="2.5" unit="uV"/>
        <digits>{" ".join(map(str, lead))}</digits></value></sequence></component>
    </sequenceSet></component>"""


def aecg_file(*sets):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <AnnotatedECG xmlns="urn:hl7-org:v3">
    <componentOf><trialSubject><id extension="Jörg-17"/></trialSubject></componentOf>
    <component><series><code code="RHYTHM"/>{"".join(sets)}
      <subjectOf><annotationSet><component><annotation>
        <code code="MDC_ECG_BEAT"/><value code="MDC_ECG_BEAT_NORMAL"/>
        <component><annotation><code code="MDC_ECG_WAVC"/><value code="MDC_ECG_WAVC_QRSWAVE"/>
          <support><supportingROI><component><boundary><code code="TIME_RELATIVE"/>
            <value><low value="100" unit="ms"/><high value="180" unit="ms"/></value>
          </boundary></component></supportingROI></support>
        </annotation></component>
      </annotation></component></annotationSet></subjectOf>
    </series></component></AnnotatedECG>"""


def muse_file(leads):
    def waveform(kind, rows):
        data = "".join(
            f"""<LeadData><LeadSampleCountTotal>{len(lead)}</LeadSampleCountTotal>
            <LeadAmplitudeUnitsPerBit>4.88</LeadAmplitudeUnitsPerBit><LeadID>{name}</LeadID>
            <LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadSampleSize>2</LeadSampleSize>
            <LeadDataCRC32>{zlib.crc32(plain_words(lead))}</LeadDataCRC32>
            <WaveFormData>{base64.encodebytes(plain_words(lead)).decode()}</WaveFormData></LeadData>"""
            for name, lead in zip(("I", "AVR"), rows, strict=True)
        )
        return f"<Waveform><WaveformType>{kind}</WaveformType><SampleBase>500</SampleBase>{data}</Waveform>"

    return f"""<?xml version="1.0" encoding="ISO-8859-1"?><!DOCTYPE RestingECG SYSTEM "restecg.dtd">
    <RestingECG><PatientDemographics><PatientID>P-17</PatientID></PatientDemographics>
    <TestDemographics><AcquisitionTime>23:59:58</AcquisitionTime>
    <AcquisitionDate>12-24-2019</AcquisitionDate></TestDemographics>
    <Diagnosis><DiagnosisStatement><StmtText>Sinus rhythm</StmtText></DiagnosisStatement></Diagnosis>
    <QRSTimesTypes><QRS><Type>1</Type><Time>120</Time></QRS></QRSTimesTypes>
    {waveform("Median", leads[:, :30])}{waveform("Rhythm", leads)}</RestingECG>"""


def xli_chunk(lead):
    """LZW allows a stream of nothing but literals."""
    errors = -np.diff(lead, 2)
    words = np.array([lead[0], lead[1], *(errors[1:] + 64), 64]).astype(">i2").view(np.uint8)
    codes = packed("".join(f"{byte:010b}" for byte in [*words[0::2], *words[1::2], 1023]))
    return struct.pack("<ihh", len(codes), 1, errors[0]) + codes


def philips_file(leads, compressed=True, raw=None):
    one, two, three, right, left, foot = leads[:6]
    residuals = [
        two - one - three,
        -right - (one + two) // 2,
        (one - three) // 2 - left,
        (two + three) // 2 - foot,
    ]
    if raw is None:
        raw = (
            b"".join(map(xli_chunk, [one, two, *residuals, *leads[6:]])) if compressed else plain_words(leads)
        )
    return f"""<restingecgdata xmlns="http://www3.medical.philips.com">
    <documentinfo><documenttype>PhilipsECG</documenttype><documentversion>1.04</documentversion></documentinfo>
    <dataacquisition date="2019-12-24" time="23:59:58"><signalcharacteristics>
    <samplingrate>500</samplingrate><resolution>5</resolution></signalcharacteristics></dataacquisition>
    <patient><generalpatientdata><patientid>P-17</patientid></generalpatientdata></patient>
    <waveforms><parsedwaveforms dataencoding="Base64" {'compression="XLI"' if compressed else ""}
      numberofleads="7" leadlabels="I II III aVR aVL aVF V1" durationperchannel="{2 * leads.shape[1]}"
      >{base64.b64encode(raw).decode()}</parsedwaveforms></waveforms></restingecgdata>"""
