"""Small WFDB, EDF and DICOM files, built from the specifications, and ways to read a source."""

import struct
from fractions import Fraction

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from ecgarchive.formats import ReadOptions, open_source

SALVAGE = ReadOptions(salvage=True)


def whole(source):
    return source.read(Fraction(0), source.info.duration)


def channels_in(path, *options):
    return whole(open_source(path, *options))


def assert_pieces_match_whole(source, count=7):
    """Stretches that fall between samples, read last first, are slices of the whole."""
    edges = [source.info.duration * index / count for index in range(count + 1)]
    stretches = [source.read(edges[index], edges[index + 1]) for index in reversed(range(count))][::-1]
    for index, channel in enumerate(whole(source)):
        for kind in ("digital", "valid", "physical"):
            joined = np.concatenate([getattr(pieces[index], kind) for pieces in stretches])
            np.testing.assert_array_equal(joined, getattr(channel, kind))


def write_wfdb(folder, name="rec", samples=(1, 2, 3, 4), *, scale="200/mV", label="II", clock=""):
    """One signal in format 16."""
    np.array(samples, dtype="<i2").tofile(folder / f"{name}.dat")
    checksum = int(np.sum(samples)) % 65536
    header = folder / f"{name}.hea"
    lines = f"{name} 1 250 {len(samples)} {clock}\n{name}.dat 16 {scale} 16 0 0 {checksum} 0 {label}\n"
    header.write_text(lines, encoding="utf-8")
    return header


def annotation_words(*words):
    return struct.pack(f"<{len(words)}H", *words)


BEATS = annotation_words(1 << 10 | 1, 5 << 10 | 2, 0)
"""N at sample 1 and V at sample 3."""


def write_edf(path, signals, *, lists=None, width=2, ranges=("-1", "1", "-1000", "1000"), **fields):
    """`signals` are labels with a row for each data record; `lists` are each record's annotation bytes."""
    columns = [
        (label, [b"".join(int(v).to_bytes(width, "little", signed=True) for v in row) for row in rows])
        for label, rows in signals
    ]
    if lists:
        size = (max(map(len, lists)) // width + 1) * width
        label = "EDF Annotations" if width == 2 else "BDF Annotations"
        columns.append((label, [text.ljust(size, b"\0") for text in lists]))
    records = len(columns[0][1])
    general = {
        "patient": ("P-17 F 02-MAY-1951 Doe_Jane", 80),
        "recording": ("Startdate 02-MAR-2002 X X X" if lists else "", 80),
        "date": ("02.03.02", 8),
        "time": ("10.20.30", 8),
        "header_bytes": (256 * (len(columns) + 1), 8),
        "reserved": ("EDF+C" if lists else "", 44),
        "records": (records, 8),
        "duration": (1, 8),
        "count": (len(columns), 4),
    }
    text = "".join(str(fields.get(name, value)).ljust(size) for name, (value, size) in general.items())
    text += "".join(label.ljust(16) for label, _ in columns)
    for value, size in (("", 80), ("µV", 8), *((limit, 8) for limit in ranges), ("", 80)):
        text += value.ljust(size) * len(columns)
    text += "".join(str(fields.get("samples", len(rows[0]) // width)).ljust(8) for _, rows in columns)
    text += " " * 32 * len(columns)
    data = b"".join(rows[record] for record in range(records) for _, rows in columns)
    path.write_bytes((b"0       " if width == 2 else b"\xffBIOSEMI") + text.encode("latin-1") + data)
    return path


def dicom_item(**attributes):
    item = Dataset()
    for keyword, value in attributes.items():
        setattr(item, keyword, value)
    return item


def dicom_group(table, *, kind="SS", dtype="<i2", padding=None, **attributes):
    """Leads I, II and so on, where physical = raw * 2.5 * 2 + 10 µV."""
    table = np.array(table, dtype=dtype)
    definitions = [
        dicom_item(
            ChannelSourceSequence=[dicom_item(CodeValue=f"2:{lead + 1}", CodingSchemeDesignator="MDC")],
            ChannelSensitivity="2.5",
            ChannelSensitivityUnitsSequence=[dicom_item(CodeValue="uV")],
            ChannelSensitivityCorrectionFactor="2",
            ChannelBaseline="10",
        )
        for lead in range(table.shape[1])
    ]
    standard = {
        "WaveformOriginality": "ORIGINAL",
        "NumberOfWaveformChannels": table.shape[1],
        "NumberOfWaveformSamples": len(table),
        "SamplingFrequency": "500",
        "ChannelDefinitionSequence": definitions,
        "WaveformBitsAllocated": 8 * table.itemsize,
        "WaveformSampleInterpretation": kind,
    }
    group = dicom_item(**standard | attributes)
    group.add_new("WaveformData", "OW", table.tobytes())
    if padding is not None:
        group.add_new("WaveformPaddingValue", "OW", np.array(padding, dtype=dtype).tobytes())
    return group


def write_dicom(path, groups, *, syntax=uid.ExplicitVRLittleEndian, undefined_lengths=False, **attributes):
    standard = {
        "SOPClassUID": uid.GeneralECGWaveformStorage,
        "SOPInstanceUID": "1.2.3",
        "PatientID": "P-17",
        "AcquisitionDateTime": "20020302102030.5+0100",
    }
    dataset = dicom_item(**standard | attributes, WaveformSequence=groups)
    dataset["WaveformSequence"].is_undefined_length = undefined_lengths
    for group in groups:
        group.is_undefined_length_sequence_item = undefined_lengths
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path
