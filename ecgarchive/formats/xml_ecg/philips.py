"""Philips XML (SierraECG and PhilipsECG, 1.03 to 1.04.02).

Only the LZW stage comes from sierraecg. Its `read_file` gives no calibration, trusts the sizes of
chunks, and rebuilds the limb leads even of uncompressed files, which store them whole.
"""

from __future__ import annotations

import struct
from fractions import Fraction
from io import BytesIO
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import STANDARD_LEADS, Lead, median_name, plain_lead_name
from ecgarchive.formats.limits import MAX_CHANNELS, MAX_RESTING_SAMPLES
from ecgarchive.formats.xml_ecg.document import (
    Content,
    attribute,
    base64_bytes,
    fields_of,
    listed_integers,
    number,
    start_time,
    text_of,
    whole_number,
)

_TYPES = ("SierraECG", "PhilipsECG")
_VERSIONS = ("1.03", "1.04", "1.04.01", "1.04.02")
_BULK = ("parsedwaveforms", "unparsedwaveforms", "leadwaveform", "repbeat", "waveform")
_CART_CHANNELS = 16
_SIGNAL = "dataacquisition/signalcharacteristics/"


def read(root: Element, warnings: list[str]) -> Content:
    kind, version = (text_of(root, f"documentinfo/document{part}") for part in ("type", "version"))
    if kind not in _TYPES or version not in _VERSIONS:
        raise SourceError(
            f"Philips XML of type {kind[:40]!r}, version {version[:40]!r} is not supported; "
            f"versions {', '.join(_VERSIONS)} are."
        )
    rhythm = _read_rhythm(root, warnings)
    if text_of(root, "waveforms/unparsedwaveforms"):
        warnings.append("The waveforms under <unparsedwaveforms> are not stored.")
    date, time = (attribute(root, "dataacquisition", part) for part in ("date", "time"))
    statements = root.findall("interpretations/interpretation/statement")
    return Content(
        format="philips",
        leads=rhythm + _read_beats(root, rhythm[0], warnings),
        start=start_time(f"{date} {time}", ("%Y-%m-%d %H:%M:%S",), warnings),
        patient=text_of(root, "patient/generalpatientdata/patientid"),
        comments=[
            "; ".join(filter(None, (text_of(line, "leftstatement"), text_of(line, "rightstatement"))))
            for line in statements
        ],
        header=fields_of(root, _BULK),
        annotations=[],
    )


def _read_rhythm(root: Element, warnings: list[str]) -> list[Lead]:
    element = root.find("waveforms/parsedwaveforms")
    if element is None or not text_of(element):
        raise SourceError("it holds no waveform (<parsedwaveforms>). Export it again with its waveforms.")

    def setting(name: str, *tags: str) -> str:
        """Version 1.04 describes the stored waveform beside it, and 1.03 only the acquisition."""
        places = [element.get(name, "").strip(), *(text_of(root, _SIGNAL + tag) for tag in (name, *tags))]
        return next(filter(None, places), "")

    rate = number(setting("samplespersecond", "samplingrate"), "the sampling rate")
    step = number(setting("resolution", "signalresolution"), "the amplitude resolution")
    bits = whole_number(element.get("nbitspersample") or setting("bitspersample") or "16", "bits per sample")
    baseline = number(setting("signaloffset") or "0", "the signal offset")
    signed = setting("signalsigned").lower() != "false"
    names = [plain_lead_name(name) for name in setting("leadlabels").split()]
    count = whole_number(
        element.get("numberofleads") or str(len(names) or setting("numberchannelsallocated")),
        "the number of leads",
    )
    length = int(number(setting("durationperchannel"), "the duration") * rate / 1000)
    if not (1 <= count <= MAX_CHANNELS and 1 <= count * length <= MAX_RESTING_SAMPLES):
        raise SourceError(
            f"it claims {count} leads of {length} samples; "
            f"the limits are {MAX_CHANNELS} leads and {MAX_RESTING_SAMPLES} samples in all."
        )
    if not names and setting("acquisitiontype") in ("STD-12", "10-WIRE"):
        names = list(STANDARD_LEADS)
    names = (names + [f"ECG{index + 1}" for index in range(len(names), count)])[:count]

    compression = _compression(element)
    if not 8 < bits <= 16 or (compression and not signed):
        raise SourceError(
            f"Philips XML with {bits}-bit{'' if signed else ' unsigned'} samples is not supported."
        )
    if compression == "XLI" and element.get("dataencoding") == "Base64":
        leads = _expand_xli(base64_bytes(text_of(element), "the rhythm"), names, length, warnings)
    elif compression:
        raise SourceError(f"the Philips compression {compression[:40]!r} is not supported; XLI in Base64 is.")
    else:
        samples = _plain_samples(text_of(element), element.get("dataencoding", ""), signed, "the rhythm")
        if samples.size != count * length:
            raise SourceError(f"it should have {count} leads of {length} samples, but holds {samples.size}.")
        leads = list(samples.reshape(count, length))
    return [
        Lead(name, samples, rate, step, baseline=baseline, resolution=bits)
        for name, samples in zip(names, leads, strict=True)
    ]


def _compression(element: Element) -> str:
    flag = element.get("compressflag", "").lower()
    method = element.get("compression") or element.get("compressmethod") or ""
    if flag == "false" or method.lower() in ("none", "uncompressed"):
        return ""
    return method or ("unnamed" if flag == "true" else "")


def _plain_samples(text: str, encoding: str, signed: bool, what: str) -> NDArray[Any]:
    if encoding == "Plain":
        return listed_integers(text, what)
    if encoding != "Base64":
        raise SourceError(f"the Philips data encoding {encoding[:40]!r} is not supported.")
    raw = base64_bytes(text, what)
    if len(raw) % 2:
        raise SourceError(f"the samples of {what} end in half a sample.")
    return np.frombuffer(raw, dtype="<i2" if signed else "<u2")


def _expand_xli(raw: bytes, names: list[str], length: int, warnings: list[str]) -> list[NDArray[np.int64]]:
    stream = BytesIO(raw)
    leads = [_expand_lead(stream, length, name) for name in names]
    if not _only_spares_remain(stream, length):
        warnings.append(f"Compressed data after the {len(names)} named leads are not stored.")
    if tuple(names[:6]) == STANDARD_LEADS[:6]:
        # XLI stores four limb leads as their departure from what I and II predict.
        one, two = leads[:2]
        leads[2] = three = two - one - leads[2]
        leads[3] = -leads[3] - (one + two) // 2
        leads[4] = (one - three) // 2 - leads[4]
        leads[5] = (two + three) // 2 - leads[5]
    elif set(names) & set(STANDARD_LEADS[2:6]):
        raise SourceError(f"Philips XLI with limb leads in the order {' '.join(names[:6])} is not supported.")
    return leads


def _only_spares_remain(stream: BytesIO, length: int) -> bool:
    """Carts fill up their 16 channels with ones that are flat but for the calibration pulse."""
    size = len(stream.getvalue())
    try:
        for _ in range(_CART_CHANNELS):
            if stream.tell() < size and np.unique(_expand_lead(stream, length, "")).size > 2:
                return False
    except SourceError:
        return False
    return stream.tell() == size


def _expand_lead(stream: BytesIO, length: int, name: str) -> NDArray[np.int64]:
    from sierraecg.lzw import LzwDecoder

    size, first_error = struct.unpack("<i2xh", stream.read(8).ljust(8, b"\0"))
    chunk = stream.read(max(size, 0))
    if not 0 < size == len(chunk):
        raise SourceError(f"the compressed samples of lead {name} are missing or cut short.")
    try:
        plain = bytes(islice(iter(LzwDecoder(chunk, bits=10).read, -1), 2 * length + 1))
    except IndexError:
        raise SourceError(f"the compressed samples of lead {name} are damaged.") from None
    # Some devices leave out a last byte of 0.
    if len(plain) not in (2 * length - 1, 2 * length):
        raise SourceError(f"lead {name} does not expand to the {length} samples that the file states.")
    high, low = np.frombuffer(plain.ljust(2 * length, b"\0"), dtype=np.uint8).reshape(2, length)
    words = (high.astype(np.int64) << 8 | low).astype(np.int16).astype(np.int64)
    # Two samples, then for each later one the error of a straight line through the two before it.
    errors = np.concatenate(([first_error], words[2:-1] - 64))
    slopes = np.cumsum(np.concatenate((np.diff(words[:2]), -errors)))
    samples = np.cumsum(np.concatenate((words[:1], slopes)))[:length]
    if np.abs(samples).max() > 2**15:
        raise SourceError(f"the compressed samples of lead {name} are damaged: they leave the 16-bit range.")
    return samples


def _read_beats(root: Element, rhythm: Lead, warnings: list[str]) -> list[Lead]:
    group = root.find("waveforms/repbeats")
    if group is None:
        return []
    if _compression(group):
        warnings.append("Compressed representative beats are not supported; only the rhythm is stored.")
        return []
    leads = []
    for beat in group.findall("repbeat")[: MAX_CHANNELS + 1]:
        name = median_name(plain_lead_name(beat.get("leadname", "ECG")))
        holder = next(iter(beat.findall("waveform")), beat)
        samples = _plain_samples(holder.text or "", group.get("dataencoding", ""), True, name)
        if not samples.size:
            continue
        # Version 1.03 may leave both out: then the duration gives the rate, and the scale is not known.
        if stated := group.get("samplespersec"):
            rate = number(stated, "the rate of the beats")
        else:
            duration = number(holder.get("duration", ""), "the duration of the beats")
            rate = 1000 * samples.size / duration if duration else rhythm.rate
        if scale := group.get("resolution"):
            leads.append(Lead(name, samples, rate, number(scale, "the resolution of the beats")))
        else:
            warnings.append("The representative beats state no resolution, so they have no unit.")
            leads.append(Lead(name, samples, rate, Fraction(1), unit=""))
    return leads
