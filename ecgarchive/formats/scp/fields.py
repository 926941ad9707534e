"""What an SCP-ECG record says in words and measurements: sections 1, 7, 8 and later."""

from __future__ import annotations

import struct
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone
from fractions import Fraction
from typing import Any

import numpy as np

from ecgarchive.annotations import Annotations
from ecgarchive.formats.reading import terminated_text
from ecgarchive.formats.scp.sections import MEASUREMENTS, PATIENT, STATEMENTS

_TEXT_TAGS = {
    0: "last_name",
    1: "first_name",
    2: "patient_id",
    3: "second_last_name",
    13: "diagnosis_or_referral",
    16: "acquiring_institution",
    17: "analysing_institution",
    18: "acquiring_department",
    19: "analysing_department",
    20: "referring_physician",
    21: "confirming_physician",
    22: "technician",
    23: "room",
    30: "free_text",
    31: "sequence_number",
    35: "medical_history",
}
_NUMBER_TAGS = {
    4: ("age_and_unit", "<HB"),
    5: ("birth_date", "<HBB"),
    6: ("height_and_unit", "<HB"),
    7: ("weight_and_unit", "<HB"),
    8: ("sex", "<B"),
    9: ("race", "<B"),
    11: ("systolic_pressure", "<H"),
    12: ("diastolic_pressure", "<H"),
    24: ("stat_code", "<B"),
    25: ("acquisition_date", "<HBB"),
    26: ("acquisition_time", "<BBB"),
    27: ("high_pass_centihertz", "<H"),
    28: ("low_pass_hertz", "<H"),
    29: ("filter_bits", "<B"),
    33: ("electrode_configuration", "<BB"),
    34: ("zone_minutes", "<h"),
}
_DEVICE_TAGS = {14: "acquiring_device", 15: "analysing_device"}
_DEVICE_TEXTS = ("analysis_program", "serial_number", "system_software", "scp_software", "manufacturer")
_LAST_TAG = 255
_ENCODINGS = {
    0x03: "iso8859-2",
    0x0B: "iso8859-4",
    0x13: "iso8859-5",
    0x1B: "iso8859-6",
    0x23: "iso8859-7",
    0x2B: "iso8859-8",
    0x33: "iso8859-11",
    0x3B: "iso8859-15",
}
_WAVE_FIELDS = ("p_onset", "p_offset", "qrs_onset", "qrs_offset", "t_offset", "p_axis", "qrs_axis", "t_axis")
_NOT_MEASURED = 29999
_PACEMAKER_LABEL = "^"


@dataclass
class Description:
    header: dict[str, Any] = field(default_factory=dict)
    start: datetime | None = None
    statements: list[str] = field(default_factory=list)
    spikes: Annotations | None = None
    encoding: str = "utf-8"


def describe(sections: dict[int, bytes], warnings: list[str]) -> Description:
    description = Description()
    readers = {PATIENT: _read_tags, MEASUREMENTS: _read_measurements, STATEMENTS: _read_statements}
    for number, read in readers.items():
        try:
            if sections.get(number):
                read(sections[number], description)
        except struct.error:
            warnings.append(f"Section {number} is malformed; its bytes are kept in the header.")
    # Makers add fields of their own, so these sections are also kept whole.
    description.header["sections_hex"] = {
        str(number): body.hex() for number, body in sections.items() if number == PATIENT or number > 6
    }
    description.start = _start(description.header)
    if description.start is None:
        warnings.append("The header holds no valid start date and time.")
    return description


def _read_tags(section: bytes, description: Description) -> None:
    tags, position = [], 0
    while position + 3 <= len(section) and section[position] != _LAST_TAG:
        tag, length = struct.unpack_from("<BH", section, position)
        if length:
            tags.append((tag, section[position + 3 : position + 3 + length]))
        position += 3 + length
    for tag, value in tags:
        if tag == 14 and len(value) > 16:
            description.encoding = _ENCODINGS.get(value[16], "utf-8")
    texts: dict[str, list[str]] = {}
    header = description.header
    for tag, value in tags:
        if tag in _TEXT_TAGS:
            texts.setdefault(_TEXT_TAGS[tag], []).append(terminated_text(value, description.encoding))
        elif tag in _NUMBER_TAGS and len(value) >= struct.calcsize(_NUMBER_TAGS[tag][1]):
            name, layout = _NUMBER_TAGS[tag]
            numbers = struct.unpack_from(layout, value)
            header[name] = numbers[0] if len(numbers) == 1 else list(numbers)
        elif tag in _DEVICE_TAGS:
            parts = zip(("model", *_DEVICE_TEXTS), [value[8:14], *value[36:].split(b"\0")], strict=False)
            header[_DEVICE_TAGS[tag]] = {
                key: terminated_text(raw, description.encoding) for key, raw in parts
            }
    header.update({name: "\n".join(lines) for name, lines in texts.items()})
    if position > len(section):
        raise struct.error("the last tag runs past the section")


def _read_measurements(section: bytes, description: Description) -> None:
    beats, spikes, rr_interval, pp_interval = struct.unpack_from("<BBHH", section)
    waves = [struct.unpack_from("<5H3h", section, 6 + 16 * index) for index in range(beats)]
    description.header["measurements"] = {
        **_measured(("rr_interval", "pp_interval"), (rr_interval, pp_interval)),
        "beats": [_measured(_WAVE_FIELDS, values) for values in waves],
    }
    found = [struct.unpack_from("<Hh", section, 6 + 16 * beats + 4 * index) for index in range(spikes)]
    description.spikes = Annotations(
        "pacemaker",
        Fraction(1000),
        np.array([milliseconds for milliseconds, _ in found]),
        np.array([_PACEMAKER_LABEL] * spikes, dtype=object),
        note=np.array([f"{microvolts} uV" for _, microvolts in found], dtype=object),
    )


def _measured(names: tuple[str, ...], values: tuple[int, ...]) -> dict[str, int]:
    return {name: value for name, value in zip(names, values, strict=True) if value != _NOT_MEASURED}


def _read_statements(section: bytes, description: Description) -> None:
    (count,) = struct.unpack_from("<8xB", section)
    position = 9
    for _ in range(count):
        (length,) = struct.unpack_from("<xH", section, position)
        (text,) = struct.unpack_from(f"{length}s", section, position + 3)
        description.statements.append(terminated_text(text, description.encoding))
        position += 3 + length


def _start(header: dict[str, Any]) -> datetime | None:
    minutes = header.get("zone_minutes")
    zone = timezone(timedelta(minutes=minutes)) if minutes is not None and abs(minutes) <= 14 * 60 else None
    try:
        return datetime(*header["acquisition_date"], *header["acquisition_time"]).replace(tzinfo=zone)
    except (KeyError, ValueError):
        return None
