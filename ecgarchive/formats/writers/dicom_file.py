"""DICOM ECG waveforms (PS3.3 A.34), with a multiplex group for each rate and length."""

from __future__ import annotations

import re
from datetime import datetime
from fractions import Fraction
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.sr.codedict import codes

from ecgarchive.channels import ChannelInfo
from ecgarchive.errors import ExportError
from ecgarchive.formats.dicom import LEADS, MAX_DICOM_BYTES, UNIT_CODES
from ecgarchive.formats.writers.job import Contents, Job, one_line, plain_decimal
from ecgarchive.formats.writers.staging import Staging

_LEAD_NUMBERS = {name.lower(): number for number, name in LEADS.items()}
_GROUPED_NAME = re.compile(r"(.+) \((median|median beat|rhythm|group \d+)\)")
_SHORT_TEXT, _LONG_TEXT, _PARAGRAPH = 16, 64, 1024
# A list of times must stay under 64 KB.
_TIMES_IN_ITEM = 2000
_MAX_SAMPLES = MAX_DICOM_BYTES // 8
_EMPTY_IF_UNKNOWN = (
    "PatientName PatientBirthDate PatientSex StudyID AccessionNumber ReferringPhysicianName Manufacturer"
)


def write(job: Job, staging: Staging) -> None:
    channels = job.info.channels
    if not channels or not all(channel.length for channel in channels):
        raise ExportError("A DICOM waveform needs samples in every channel. Export as EDF, WFDB or NPZ.")
    if (total := sum(channel.length for channel in channels)) > _MAX_SAMPLES:
        raise ExportError(
            f"{total:,} samples are too many for one DICOM file; the limit is {_MAX_SAMPLES:,}. "
            "Export a shorter window, or as WFDB or EDF."
        )
    job.require_one_calibration("DICOM")
    members: dict[tuple[Fraction, int, str], list[int]] = {}
    for index, channel in enumerate(channels):
        members.setdefault((channel.rate, channel.length, _split_name(channel.name)[1]), []).append(index)
    groups = list(members.values())
    if [index for group in groups for index in group] != list(range(len(channels))):
        job.warn("The channels are put in another order, since DICOM groups them by rate and length.")
    dataset = _identification(job)
    dataset.WaveformSequence = _waveforms(job, groups)
    dataset.SOPClassUID = _storage_class(job, dataset.WaveformSequence)
    if items := _annotations(job):
        dataset.WaveformAnnotationSequence = items
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.save_as(staging.main, enforce_file_format=True)


def _item(**attributes: Any) -> Dataset:
    item = Dataset()
    for keyword, value in attributes.items():
        setattr(item, keyword, value)
    return item


def _code(value: str, scheme: str, meaning: str) -> list[Dataset]:
    return [_item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def _identification(job: Job) -> Dataset:
    dataset = _item(SpecificCharacterSet="ISO_IR 192", Modality="ECG", SeriesNumber=1, InstanceNumber=1)
    dataset.update(_item(**dict.fromkeys(_EMPTY_IF_UNKNOWN.split(), "")))
    for level in ("SOP", "Study", "Series"):
        # Random, so that an identifier gives away neither this machine nor the time.
        setattr(dataset, f"{level}InstanceUID", uid.generate_uid(prefix=None))
    dataset.PatientID = _text(job, job.info.patient or "", _LONG_TEXT, "patient id")
    dataset.AcquisitionContextSequence = []
    start = job.info.start
    if start is None:
        job.warn("The record has no start, which DICOM requires; its dates and times are left empty.")
    day, clock = ("", "") if start is None else _date_and_time(start)
    dataset.StudyDate = dataset.ContentDate = day
    dataset.StudyTime = dataset.ContentTime = clock
    dataset.AcquisitionDateTime = day + clock + (f"{start:%z}"[:5] if start else "")
    if job.is_deidentified:
        dataset.PatientIdentityRemoved = "YES"
        dataset.DeidentificationMethod = "Allow-list of fields, no free text, dates shifted"
        dataset.LongitudinalTemporalInformationModified = "MODIFIED"
    return dataset


def _date_and_time(start: datetime) -> tuple[str, str]:
    return f"{start.year:04d}{start:%m%d}", f"{start:%H%M%S.%f}".removesuffix(".000000")


def _text(job: Job, text: str, width: int, what: str) -> str:
    # A backslash would split the text into several values.
    result = one_line(text).replace("\\", "/").encode()[:width].decode(errors="ignore")
    if result != text:
        job.warn(f"The {what} {text[:80]!r} is shortened or respelled to fit DICOM.")
    return result


def _split_name(name: str) -> tuple[str, str]:
    match = _GROUPED_NAME.fullmatch(name)
    return (match[1], match[2]) if match else (name, "")


def _waveforms(job: Job, groups: list[list[int]]) -> list[Dataset]:
    channels, found = job.info.channels, job.survey()
    items, tables, targets = [], [], {}
    for group in groups:
        model = channels[group[0]]
        bits, padding = _sample_type([found[index] for index in group])
        table = np.empty((model.length, len(group)), dtype=f"<i{bits // 8}")
        label = _split_name(model.name)[1]
        item = _item(
            WaveformOriginality="DERIVED" if job.bound or label.startswith("median") else "ORIGINAL",
            NumberOfWaveformChannels=len(group),
            NumberOfWaveformSamples=model.length,
            SamplingFrequency=_decimal(float(model.rate)),
            ChannelDefinitionSequence=[_definition(job, channels[index], bits) for index in group],
            WaveformBitsAllocated=bits,
            WaveformSampleInterpretation="SS" if bits == 16 else "SL",
        )
        if label:
            item.MultiplexGroupLabel = label.upper()[:_SHORT_TEXT]
        if padding is not None:
            item.add_new("WaveformPaddingValue", "OW", np.array(padding, dtype=table.dtype).tobytes())
        for column, index in enumerate(group):
            targets[index] = (table[:, column], padding or 0)
            job.warn_of_new_marker(channels[index], found[index], padding or 0)
        items.append(item)
        tables.append(table)
    for start, _, pieces in job.chunks():
        for index, (samples, fill) in targets.items():
            piece, first = pieces[index], channels[index].index_at(start)
            samples[first : first + len(piece)] = np.where(piece.valid, piece.digital, fill)
    for item, table in zip(items, tables, strict=True):
        item.add_new("WaveformData", "OW", table.tobytes())
    return items


def _sample_type(found: list[Contents]) -> tuple[int, int | None]:
    """Bits, and a padding value that no valid sample has, if one is needed."""
    needs_padding = any(contents.invalid for contents in found)
    for bits in (16, 32):
        low, high = -(1 << bits - 1), (1 << bits - 1) - 1
        choices = [(low + 1, high, low), (low, high - 1, high)] if needs_padding else [(low, high, None)]
        for least, most, padding in choices:
            if all(contents.fits(least, most) for contents in found):
                return bits, padding
    raise ExportError("The samples use all 32 bits, which leaves no value for invalid ones. Export as NPZ.")


def _definition(job: Job, channel: ChannelInfo, bits: int) -> Dataset:
    name = _split_name(channel.name)[0]
    lead = _LEAD_NUMBERS.get(name.lower())
    text = _text(job, name, _LONG_TEXT, "name")
    is_short = len(text.encode()) <= _SHORT_TEXT
    if lead or (channel.is_ecg and is_short):
        concept = next(code for code in codes.cid3001.concepts.values() if code.value == f"2:{lead or 0}")
        source = _code(concept.value, concept.scheme_designator, concept.meaning)
    else:
        source = _code("SIGNAL", "99ECGARCHIVE", text or "signal")
    unit = job.fitted(channel.unit, _SHORT_TEXT, "unit").replace("\\", "/")
    item = _item(
        ChannelSourceSequence=source,
        ChannelSensitivity=_decimal(1 / channel.gain),
        ChannelSensitivityUnitsSequence=_code(UNIT_CODES.get(unit, unit), "UCUM", unit or "no units"),
        ChannelSensitivityCorrectionFactor="1",
        ChannelBaseline=_decimal(-channel.baseline / channel.gain),
        ChannelSampleSkew="0",
        # The ADC's own resolution would be wrong for samples that are not centred on 0.
        WaveformBitsStored=bits,
    )
    if is_short:
        item.ChannelLabel = text
    if job.bound:
        item.ChannelDerivationDescription = "Lossy compression; the first annotation states the bound"
    return item


def _decimal(value: float) -> str:
    """As many digits as a decimal string's 16 characters allow, which is ten or more."""
    spellings = (plain_decimal(value), *(f"{value:.{digits}g}" for digits in range(15, 0, -1)))
    return next(text for text in spellings if len(text) <= _SHORT_TEXT)


def _storage_class(job: Job, groups: list[Dataset]) -> str:
    """The narrowest kind of ECG object whose constraints are met."""
    widths = [group.NumberOfWaveformChannels for group in groups]
    rates = [float(group.SamplingFrequency) for group in groups]
    is_diagnostic = 200 <= min(rates) <= max(rates) <= 1000
    if any(group.WaveformBitsAllocated == 32 for group in groups):
        job.warn(
            "The samples need 32 bits, so this is a General 32-bit ECG, which older systems do not read."
        )
        return uid.General32bitECGWaveformStorage
    longest = max(group.NumberOfWaveformSamples for group in groups)
    if is_diagnostic and len(groups) <= 5 and sum(widths) <= 13 and longest <= 16384:
        return uid.TwelveLeadECGWaveformStorage
    if is_diagnostic and len(groups) <= 4 and max(widths) <= 24:
        return uid.GeneralECGWaveformStorage
    if len(groups) == 1 and widths[0] <= 12 and 50 <= rates[0] <= 1000:
        return uid.AmbulatoryECGWaveformStorage
    job.warn(
        "The record is outside DICOM's limits for a General ECG (4 groups of 24 channels, 200 to 1000 Hz). "
        "It is written as one all the same, which a strict system may refuse."
    )
    return uid.GeneralECGWaveformStorage


def _annotations(job: Job) -> list[Dataset]:
    def item_of(text: str, **timing: Any) -> Dataset:
        text = _text(job, text, _PARAGRAPH, "annotation")
        return _item(UnformattedTextValue=text, ReferencedWaveformChannels=[1, 0], **timing)

    items = [item_of(text) for text in (job.bound, *job.info.comments) if text]
    first = job.info.channels[0]
    # Sample positions are exact; they serve wherever a time falls on a sample of the first group.
    times: dict[tuple[str, bool, bool], list[Any]] = {}
    rows = ((rate, *row) for rate, texts in job.annotation_texts() for row in texts)
    for rate, tick, duration, text in rows:
        seconds = [at / rate for at in ((tick, tick + duration) if duration else (tick,))]
        positions = [at * first.rate for at in seconds]
        is_on_samples = all(at.denominator == 1 and 0 <= at < first.length for at in positions)
        values = (
            [int(at) + 1 for at in positions] if is_on_samples else [_decimal(float(at)) for at in seconds]
        )
        times.setdefault((text, bool(duration), is_on_samples), []).extend(values)
    for (text, is_segment, is_on_samples), values in times.items():
        keyword = "ReferencedSamplePositions" if is_on_samples else "ReferencedTimeOffsets"
        for at in range(0, len(values), _TIMES_IN_ITEM):
            batch = values[at : at + _TIMES_IN_ITEM]
            kind = ("MULTI" if len(batch) > 1 + is_segment else "") + ("SEGMENT" if is_segment else "POINT")
            items.append(item_of(text, TemporalRangeType=kind, **{keyword: batch}))
    return items
