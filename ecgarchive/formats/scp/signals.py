"""The rhythm and the reference beat of an SCP-ECG record: sections 2 to 6."""

from __future__ import annotations

import math
import struct
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import UNCLASSIFIED_LABEL, Annotations
from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import Lead, median_name
from ecgarchive.formats.limits import MAX_RESTING_SAMPLES
from ecgarchive.formats.scp import huffman
from ecgarchive.formats.scp.sections import COMPLEXES, HUFFMAN, LEADS, REFERENCE_BEAT, RHYTHM

_FIRST_NAMES = "I II V1 V2 V3 V4 V5 V6 V7 V2R V3R V4R V5R V6R V7R X Y Z CC5 CM5 LA RA LL fI fE fC fA fM fF fH"
_LATER_NAMES = "III aVR aVL aVF -aVR V8 V9 V8R V9R D A J Defib Extern A1 A2 A3 A4"
_LEAD_NAMES = dict(enumerate(_FIRST_NAMES.split(), start=1)) | dict(enumerate(_LATER_NAMES.split(), start=61))
_LONG_TERM_RHYTHM = 12


class _Span(NamedTuple):
    """A lead's samples, numbered from 1 with both ends included, as everywhere in SCP-ECG."""

    first: int
    last: int
    code: int


class _Complex(NamedTuple):
    kind: int
    first: int
    fiducial: int
    last: int


class _Waves(NamedTuple):
    nanovolts: int
    rate: Fraction
    leads: list[NDArray[np.int64]]


def read_signals(
    sections: dict[int, bytes], version: int, warnings: list[str]
) -> tuple[list[Lead], Annotations | None]:
    """The rhythm leads, then the reference beats; and the device's QRS positions."""
    if version >= 30 and _LONG_TERM_RHYTHM in sections:
        raise SourceError("SCP-ECG 3 long-term rhythm (section 12) is not supported. Export it as EDF.")
    if LEADS not in sections or RHYTHM not in sections:
        raise SourceError("it holds no rhythm waveform (SCP-ECG sections 3 and 6).")
    count, flags = struct.unpack_from("<BB", sections[LEADS])
    spans = [_Span(*struct.unpack_from("<IIB", sections[LEADS], 2 + 9 * lead)) for lead in range(count)]
    if any(not 1 <= span.first <= span.last for span in spans):
        raise SourceError("a lead in SCP-ECG section 3 ends before it starts, or starts before sample 1.")
    tables = _tables(sections, version)
    lengths = [span.last - span.first + 1 for span in spans]
    rhythm = _read_waves(sections[RHYTHM], lengths, tables, warnings)

    milliseconds, fiducial, complexes = _read_complexes(sections.get(COMPLEXES), bool(flags & 1), warnings)
    beat = None
    if REFERENCE_BEAT in sections and milliseconds:
        length = int(Fraction(milliseconds, 1000) * _rate(sections[REFERENCE_BEAT]))
        beat = _read_waves(sections[REFERENCE_BEAT], [length] * count, tables, warnings)
    elif len(sections.get(REFERENCE_BEAT, b"")) > 6 + 2 * count:
        warnings.append("The reference beat is not stored: the file does not state its length.")
    if flags & 1:
        rhythm = _add_reference_beat(rhythm, spans, beat, fiducial, complexes)

    leads = []
    for waves in (rhythm, beat) if beat else (rhythm,):
        for number, (span, samples) in enumerate(zip(spans, waves.leads, strict=True), start=1):
            name = _LEAD_NAMES.get(span.code, f"ECG{number}")
            leads.append(
                Lead(
                    name if waves is rhythm else median_name(name),
                    samples,
                    waves.rate,
                    Fraction(waves.nanovolts, 1000),
                    delay=span.first - 1 if waves is rhythm else 0,
                    header={"lead_code": span.code} | ({} if waves is rhythm else {"fiducial": fiducial}),
                )
            )
    located = [found for found in complexes if found.fiducial]
    return leads, Annotations(
        "device",
        rhythm.rate,
        np.array([found.fiducial - 1 for found in located]),
        np.array([UNCLASSIFIED_LABEL] * len(located), dtype=object),
        subtype=np.array([found.kind for found in located]),
    )


def _tables(sections: dict[int, bytes], version: int) -> list[huffman.Table]:
    """No tables means plain 16-bit values."""
    (mode,) = struct.unpack_from("<5xB", sections[RHYTHM])
    if mode and version >= 30:
        raise SourceError(f"SCP-ECG 3 rhythm encoding {mode} is not supported. Export it uncompressed.")
    if mode:
        raise SourceError(
            "SCP-ECG bimodal compression is not supported: it drops samples, and the standard leaves "
            "their reconstruction open. Export the ECG with redundancy reduction only."
        )
    return huffman.read_tables(sections[HUFFMAN]) if sections.get(HUFFMAN) else []


def _rate(section: bytes) -> Fraction:
    (microseconds,) = struct.unpack_from("<2xH", section)
    if microseconds == 0:
        raise SourceError("its sample interval is 0.")
    return Fraction(1_000_000, microseconds)


def _read_waves(
    section: bytes, lengths: list[int], tables: list[huffman.Table], warnings: list[str]
) -> _Waves:
    nanovolts, order, *sizes = struct.unpack_from(f"<H2xBx{len(lengths)}H", section)
    if order > 2:
        raise SourceError(f"SCP-ECG difference encoding {order} is not supported; 0, 1 and 2 are.")
    if sum(lengths) > MAX_RESTING_SAMPLES:
        raise SourceError(f"it claims {sum(lengths)} samples; the limit is {MAX_RESTING_SAMPLES}.")
    position, leads = 6 + 2 * len(lengths), []
    for number, (length, size) in enumerate(zip(lengths, sizes, strict=True), start=1):
        stream = section[position : position + size]
        position += size
        if tables:
            values = np.array(huffman.decode(stream, length, tables), dtype=np.int64)
        else:
            values = np.frombuffer(stream, "<i2", min(length, len(stream) // 2)).astype(np.int64)
        if values.size < length:
            raise SourceError(f"lead {number} should have {length} samples, but holds {values.size}.")
        if order == 2 and length > 1:
            # The first two values are samples, and the second must become a first difference.
            values[1] -= values[0]
            values[1:] = np.cumsum(values[1:])
        if order:
            values = np.cumsum(values)
            wrapped = values.astype(np.int16).astype(np.int64)
            if not np.array_equal(values, wrapped):
                warnings.append(f"The differences of lead {number} overflow, and were summed in 16 bits.")
            values = wrapped
        leads.append(values)
    return _Waves(nanovolts, _rate(section), leads)


def _read_complexes(
    section: bytes | None, needed: bool, warnings: list[str]
) -> tuple[int, int, list[_Complex]]:
    """The reference beat's length in ms, its fiducial sample, and where it recurs."""
    if not section:
        return 0, 0, []
    milliseconds, fiducial, count = struct.unpack_from("<3H", section)
    if not needed and len(section) < 6 + 14 * count:
        warnings.append(f"The file counts {count} QRS complexes, but does not list them.")
        count = 0
    complexes = [_Complex(*struct.unpack_from("<H3I", section, 6 + 14 * index)) for index in range(count)]
    return milliseconds, fiducial, complexes


def _add_reference_beat(
    residual: _Waves, spans: list[_Span], beat: _Waves | None, fiducial: int, complexes: list[_Complex]
) -> _Waves:
    """Undo reference-beat subtraction, in steps that hold both the beat and the residual exactly."""
    if beat is None or not (beat.nanovolts and residual.nanovolts):
        raise SourceError("it uses reference-beat subtraction, but lacks the beat or its scale.")
    if beat.rate != residual.rate:
        raise SourceError("SCP-ECG reference-beat subtraction at two different rates is not supported.")
    # Only the beat of type 0 is subtracted, and a zone of 0 to 0 stands for none.
    zones = sorted((zone for zone in complexes if zone.kind == 0 and zone.last), key=lambda zone: zone.first)
    step = math.gcd(residual.nanovolts, beat.nanovolts)
    leads = []
    for span, samples, template in zip(spans, residual.leads, beat.leads, strict=True):
        samples = samples * (residual.nanovolts // step)
        template = template * (beat.nanovolts // step)
        for zone in zones:
            origin = zone.fiducial - fiducial + 1
            if not origin <= zone.first <= zone.last < origin + template.size:
                raise SourceError("a zone of reference-beat subtraction reaches outside the reference beat.")
            first, stop = max(zone.first, span.first), min(zone.last, span.last) + 1
            if first < stop:
                samples[first - span.first : stop - span.first] += template[first - origin : stop - origin]
        leads.append(samples)
    return _Waves(step, residual.rate, leads)
