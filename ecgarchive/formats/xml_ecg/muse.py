"""GE MUSE XML. It stores eight of the twelve leads, and only those are kept."""

from __future__ import annotations

import zlib
from fractions import Fraction
from xml.etree.ElementTree import Element

import numpy as np

from ecgarchive.annotations import UNCLASSIFIED_LABEL, Annotations
from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import Lead, median_name, plain_lead_name
from ecgarchive.formats.xml_ecg.document import (
    Content,
    base64_bytes,
    fields_of,
    number,
    start_time,
    text_of,
    whole_number,
)

_UNITS = {"MICROVOLTS": "uV", "MILLIVOLTS": "mV"}
_BULK = ("WaveFormData",)


def read(root: Element, warnings: list[str]) -> Content:
    waveforms = sorted(root.findall("Waveform"), key=lambda waveform: _kind(waveform) != "rhythm")
    leads = [lead for waveform in waveforms for lead in _read_waveform(waveform, warnings)]
    date, time = (text_of(root, f"TestDemographics/Acquisition{part}") for part in ("Date", "Time"))
    return Content(
        format="muse",
        leads=leads,
        start=start_time(f"{date} {time}", ("%m-%d-%Y %H:%M:%S", "%Y-%m-%d %H:%M:%S"), warnings),
        patient=text_of(root, "PatientDemographics/PatientID"),
        comments=[text_of(statement) for statement in root.findall("Diagnosis/DiagnosisStatement/StmtText")],
        header=fields_of(root, _BULK),
        annotations=_complexes(root, warnings),
    )


def _kind(waveform: Element) -> str:
    return text_of(waveform, "WaveformType").lower() or "rhythm"


def _read_waveform(waveform: Element, warnings: list[str]) -> list[Lead]:
    sampling = text_of(waveform, "SampleType")
    if sampling not in ("", "CONTINUOUS_SAMPLES"):
        raise SourceError(f"the MUSE sample type {sampling[:40]!r} is not supported.")
    exponent = whole_number(text_of(waveform, "SampleExponent") or "0", "SampleExponent")
    if abs(exponent) > 9:
        raise SourceError(f"its SampleExponent of {exponent} gives no possible rate.")
    rate = number(text_of(waveform, "SampleBase"), "the rate (SampleBase)") * Fraction(10) ** exponent
    elements = waveform.findall("LeadData")
    if (stated := text_of(waveform, "NumberofLeads")) not in ("", str(len(elements))):
        warnings.append(f"The {_kind(waveform)} waveform counts {stated[:9]} leads, but has {len(elements)}.")
    return [_read_lead(element, _kind(waveform), rate, warnings) for element in elements]


def _read_lead(element: Element, kind: str, rate: Fraction, warnings: list[str]) -> Lead:
    name = plain_lead_name(text_of(element, "LeadID")) or "ECG"
    if kind != "rhythm":
        name = median_name(name) if kind == "median" else f"{name} ({kind})"

    def stated(tag: str, default: int) -> int:
        return whole_number(text_of(element, tag) or str(default), f"{tag} of lead {name}")

    raw = base64_bytes(text_of(element, "WaveFormData"), f"lead {name}")
    for tag, usual in (("LeadSampleSize", 2), ("LeadOffsetFirstSample", 0)):
        if stated(tag, usual) != usual:
            raise SourceError(f"MUSE XML with a {tag} of {stated(tag, usual)} is not supported.")
    count = stated("LeadSampleCountTotal", len(raw) // 2)
    if len(raw) != 2 * count:
        raise SourceError(f"lead {name} should have {count} samples, but holds {len(raw) / 2:g}.")
    checksum = number(text_of(element, "LeadDataCRC32") or "0", f"the CRC of lead {name}")
    # Converters that compute no CRC write 0, and some write it signed.
    if checksum and checksum % 2**32 != zlib.crc32(raw):
        raise SourceError(f"lead {name} fails its CRC, so its samples cannot be trusted. Export it again.")
    unit = text_of(element, "LeadAmplitudeUnits").upper() or "MICROVOLTS"
    if unit not in _UNITS:
        raise SourceError(f"the MUSE amplitude unit {unit[:40]!r} is not supported.")
    if offset := stated("LeadTimeOffset", 0):
        warnings.append(f"Lead {name} has a LeadTimeOffset of {offset}, which is kept but not applied.")
    return Lead(
        name,
        np.frombuffer(raw, dtype="<i2"),
        rate,
        number(text_of(element, "LeadAmplitudeUnitsPerBit"), f"the amplitude scale of lead {name}"),
        unit=_UNITS[unit],
        baseline=Fraction(-stated("FirstSampleBaseline", 0)),
        header=fields_of(element, _BULK),
    )


def _complexes(root: Element, warnings: list[str]) -> list[Annotations]:
    found = root.findall("QRSTimesTypes/QRS")
    try:
        times = [whole_number(text_of(beat, "Time"), "a QRS time") for beat in found]
        kinds = [whole_number(text_of(beat, "Type") or "0", "a QRS type") for beat in found]
    except SourceError as error:
        warnings.append(f"The QRS times are kept only in the header: {error}")
        return []
    # The type groups beats of one shape; it does not say that they are normal.
    labels = np.array([UNCLASSIFIED_LABEL] * len(found), dtype=object)
    return [Annotations("device", Fraction(1000), np.array(times), labels, subtype=np.array(kinds))]
