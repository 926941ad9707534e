"""DICOM waveforms (PS3.3 C.10.9 and C.10.10). All multiplex groups make one recording."""

from __future__ import annotations

import io
import re
import warnings as python_warnings
import zlib
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, Channel, ChannelInfo
from ecgarchive.errors import SourceError
from ecgarchive.formats.dicom_fields import (
    AnnotationReader,
    acquisition_start,
    as_json,
    code_of,
    decimal_of,
    text_of,
    values_of,
)
from ecgarchive.formats.fields import (
    check_channel_count,
    check_extent,
    round_half_up,
    salvage_or_refuse,
    written_rate,
)
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.placing import empty_pieces, place_samples
from ecgarchive.recording import RecordingInfo, Source

MAX_DICOM_BYTES = 1 << 30
LEADS = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF", 65: "-aVR", 66: "V8", 67: "V9"}
LEADS |= {number + 2: f"V{number}" for number in range(1, 8)} | {16: "X", 17: "Y", 18: "Z"}
LEADS |= {number + 8: f"V{number}R" for number in range(2, 8)} | {68: "V8R", 69: "V9R"}
"""By the number that the SCP-ECG and MDC coding schemes share."""
UNIT_CODES = {"mmHg": "mm[Hg]", "": "1"}
"""Units that UCUM spells differently."""

_UNITS = {code: unit for unit, code in UNIT_CODES.items()}
_LEAD_CODE = re.compile(r"(?:SCPECG 5\.6\.3-9-|MDC 2:)(\d{1,3})")
_SAMPLE_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
_WAVEFORM_CLASSES = b"1.2.840.10008.5.1.4.1.1.9."
_DIRECTORY_CLASS = b"1.2.840.10008.1.3.10"
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_WAVEFORM_DATA = b"\x00\x54\x10\x10"
_ITEM_AND_SEQUENCE_END = b"\xfe\xff\x0d\xe0\0\0\0\0\xfe\xff\xdd\xe0\0\0\0\0"
_WAVEFORM_SEQUENCE = 0x54000100
_UNDEFINED_LENGTH = 0xFFFFFFFF


def recognises(path: Path, head: bytes) -> bool:
    if head[128:132] == b"DICM":
        return _DIRECTORY_CLASS not in head[:512]
    # Older devices write the data set without a preamble.
    return head[:2] in (b"\x02\0", b"\x08\0") and _WAVEFORM_CLASSES in head


def open_source(path: Path, options: ReadOptions) -> Source:
    # pydicom warns of each value that breaks a rule, as real devices' identifiers do. They are kept as is.
    with python_warnings.catch_warnings():
        python_warnings.simplefilter("ignore")
        return DicomSource(path, options)


@dataclass
class _Group:
    table: NDArray[np.integer]
    """A row for each sampling time, a column for each channel."""
    rate: Fraction
    first: int
    padding: int | None


class DicomSource:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.warnings: list[str] = []
        self._path, self._options = path, options
        dataset = self._load()
        items = values_of(dataset, "WaveformSequence")
        check_channel_count(path, sum(len(values_of(item, "ChannelDefinitionSequence")) for item in items))
        delays = [decimal_of(item.get("MultiplexGroupTimeOffset") or 0) / 1000 for item in items]
        earliest = min(delays)
        byte_order = ">" if dataset.original_encoding[1] is False else "<"
        self._groups: list[_Group] = []
        channels: list[ChannelInfo] = []
        origins = []
        for number, (item, delay) in enumerate(zip(items, delays, strict=True), 1):
            group = self._read_group(item, number, delay - earliest, byte_order)
            self._groups.append(group)
            origins.append((group.rate, group.first, len(channels)))
            described = [self._describe(definition, group) for definition in item.ChannelDefinitionSequence]
            is_other_kind = item.get("WaveformOriginality") != items[0].get("WaveformOriginality")
            channels += _told_apart(described, channels, item, number, is_other_kind)
        notes = AnnotationReader(dataset, origins, self.warnings)
        header = as_json(dataset, ("WaveformSequence", "WaveformAnnotationSequence"))
        header["WaveformSequence"] = [
            as_json(item, ("WaveformData", "ChannelDefinitionSequence")) for item in items
        ]
        if notes.kept:
            header["WaveformAnnotationSequence"] = notes.kept
        self.info = RecordingInfo(
            name=path.stem,
            format="dicom",
            channels=tuple(channels),
            start=self._start(dataset, earliest),
            patient=text_of(dataset, "PatientID") or None,
            comments=tuple(notes.comments),
            header=header,
            annotations=notes.annotations(),
            files=(path,),
        )

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        pieces = empty_pieces(self.info.channels, start, stop)
        columns = ((group, column) for group in self._groups for column in group.table.T)
        for piece, (group, column) in zip(pieces, columns, strict=True):
            place_samples(piece, column, group.first, group.padding)
        return pieces

    def _load(self) -> Any:
        import pydicom

        path = self._path
        # From memory, so that an absurd length in the file cannot make a read allocate that much.
        content = path.read_bytes() if path.stat().st_size <= MAX_DICOM_BYTES else None
        if content is None or _inflates_too_far(content):
            raise SourceError(f"{path} is past the limit for a DICOM file, {MAX_DICOM_BYTES:,} bytes.")
        try:
            dataset = pydicom.dcmread(io.BytesIO(content), force=True)
        except (OSError, EOFError):
            if not (closed := _closed_after_cut(content)):
                raise SourceError(f"{path} is cut short after {len(content)} bytes. Copy it again.") from None
            dataset = pydicom.dcmread(io.BytesIO(closed), force=True)
            self.warnings.append(f"{path.name} is cut short; any later multiplex groups are lost.")
        raw: Any = dataset.get_item(_WAVEFORM_SEQUENCE, keep_deferred=True)
        if getattr(raw, "length", 0) not in (0, _UNDEFINED_LENGTH) and len(raw.value) < raw.length:
            self.warnings.append(
                salvage_or_refuse(path, raw.length, len(raw.value), "bytes of waveforms", self._options)
            )
        if not values_of(dataset, "WaveformSequence"):
            kind = getattr(dataset.get("SOPClassUID"), "name", "unknown kind")
            raise SourceError(f"{path} is a DICOM file ({kind}) with no waveform, or is cut short before it.")
        return dataset

    def _read_group(self, item: Any, number: int, delay: Fraction, byte_order: str) -> _Group:
        where = f"Multiplex group {number} of {self._path}"
        for keyword in ("NumberOfWaveformSamples", "SamplingFrequency", "WaveformData"):
            if not item.get(keyword):
                raise SourceError(f"{where} has no {keyword}: the file is cut short or malformed.")
        width, length = item.get("NumberOfWaveformChannels"), item.NumberOfWaveformSamples
        if not width or width != (defined := len(values_of(item, "ChannelDefinitionSequence"))):
            raise SourceError(f"{where} claims {width} channels, which is not the number that it defines.")
        kind, bits = text_of(item, "WaveformSampleInterpretation"), item.get("WaveformBitsAllocated")
        if kind not in _SAMPLE_TYPES or bits != 8 * int(_SAMPLE_TYPES[kind][1]):
            raise SourceError(f"{where} has {kind!r} samples of {bits} bits; integers of 8 to 32 are read.")
        sample = np.dtype(byte_order + _SAMPLE_TYPES[kind])
        rate = written_rate(repr(float(item.SamplingFrequency)))
        first = round_half_up(delay * rate)
        check_extent(self._path, rate, first + length)
        if first != delay * rate:
            self.warnings.append(
                f"Multiplex group {number} starts between samples; it is put at the nearest."
            )
        held = len(item.WaveformData) // (defined * sample.itemsize)
        if held < length:
            self.warnings.append(
                salvage_or_refuse(self._path, length, held, "samples a channel", self._options)
            )
        elif len(item.WaveformData) > length * defined * sample.itemsize + 1:
            self.warnings.append(f"Multiplex group {number} has data after its {length} samples, left out.")
        table = np.frombuffer(item.WaveformData, sample, min(held, length) * defined).reshape(-1, defined)
        if table.max() > INT32_MAX:
            raise SourceError(f"{where} has samples that do not fit a signed 32-bit integer.")
        return _Group(table, rate, first, self._padding(item, table, number))

    def _padding(self, item: Any, table: NDArray[np.integer], number: int) -> int | None:
        """The padding value, unless the signal itself passes through it."""
        declared = item.get("WaveformPaddingValue")
        if not isinstance(declared, bytes) or len(declared) < table.itemsize:
            return None
        padding = int(np.frombuffer(declared, table.dtype, 1)[0])
        if not table.min() < padding < table.max():
            return padding if padding <= INT32_MAX else None
        if count := int((table == padding).sum()):
            self.warnings.append(
                f"Multiplex group {number} declares {padding} as padding, but its signals pass through that "
                f"value. The {count} samples that have it are kept as valid."
            )
        return None

    def _describe(self, definition: Any, group: _Group) -> ChannelInfo:
        name = _channel_name(definition)
        step = decimal_of(definition.get("ChannelSensitivity") or 0)
        step *= decimal_of(definition.get("ChannelSensitivityCorrectionFactor") or 1)
        unit = code_of(definition, "ChannelSensitivityUnitsSequence", "CodeValue") if step else ""
        offset = decimal_of(definition.get("ChannelBaseline") or 0) if step else 0
        bits = 8 * group.table.itemsize
        return ChannelInfo(
            name=name,
            rate=group.rate,
            length=group.first + len(group.table),
            unit=_UNITS.get(unit, unit),
            gain=float(1 / (step or 1)),
            baseline=float(-offset / (step or 1)),
            resolution=min(definition.get("WaveformBitsStored") or bits, bits),
            marker=group.padding,
            header=as_json(definition),
        )

    def _start(self, dataset: Any, delay: Fraction) -> datetime | None:
        try:
            start = acquisition_start(dataset)
            return start and start + timedelta(seconds=float(delay))
        except (ValueError, OverflowError) as error:
            self.warnings.append(f"The time of acquisition is malformed ({error}); the record has no start.")
            return None


def _channel_name(definition: Any) -> str:
    scheme, value, meaning = (
        code_of(definition, "ChannelSourceSequence", part)
        for part in ("CodingSchemeDesignator", "CodeValue", "CodeMeaning")
    )
    lead = _LEAD_CODE.fullmatch(f"{scheme} {value}")
    return (lead and LEADS.get(int(lead[1]))) or text_of(definition, "ChannelLabel") or meaning or "signal"


def _told_apart(
    channels: list[ChannelInfo], earlier: list[ChannelInfo], item: Any, number: int, is_other_kind: bool
) -> list[ChannelInfo]:
    """A later group's channels, with the group's label where they could be taken for the first group's."""
    taken = {channel.name for channel in earlier}
    label = text_of(item, "MultiplexGroupLabel").lower().replace("_", " ")
    plain = ("",) if not is_other_kind else ()
    for suffix in (*plain, *([f" ({label})"] if label else [])):
        if taken.isdisjoint(channel.name + suffix for channel in channels):
            break
    else:
        suffix = f" ({label or 'group'} {number})"
    return [replace(channel, name=channel.name + suffix) for channel in channels]


def _closed_after_cut(content: bytes) -> bytes | None:
    """A file that ends amid its samples, with the ends that pydicom needs to read what is left."""
    tag = content.rfind(_WAVEFORM_DATA)
    first = tag + (12 if content[tag + 4 : tag + 6] in (b"OW", b"OB") else 8)
    held = (len(content) - first) // 2 * 2
    if tag < 0 or not 0 < held < int.from_bytes(content[first - 4 : first], "little"):
        return None
    samples = content[first : first + held]
    return content[: first - 4] + held.to_bytes(4, "little") + samples + _ITEM_AND_SEQUENCE_END


def _inflates_too_far(content: bytes) -> bool:
    if _DEFLATED not in content[:1024]:
        return False
    pending = content[144 + int.from_bytes(content[140:144], "little") :]
    inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    while pending and size <= MAX_DICOM_BYTES:
        size += len(inflater.decompress(pending, 1 << 24))
        pending = b"" if inflater.eof else inflater.unconsumed_tail
    return size > MAX_DICOM_BYTES
