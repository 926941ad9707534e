"""A recording reduced to an allow-list: whatever is not known to be harmless is left out."""

from __future__ import annotations

import re
import secrets
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction

import numpy as np

from ecgarchive.annotations import COMMENT_LABEL, DETECTED, RHYTHM_LABEL, Annotations
from ecgarchive.channels import Channel
from ecgarchive.formats.fields import EVENTS
from ecgarchive.formats.wfdb_annotations import SYMBOLS, USUAL_ANNOTATORS
from ecgarchive.recording import RecordingInfo, Source

_LEAD = r"(?:ml ?)?i{1,3}|-?av[rlf]|v[1-9]?r?|v?[xyz]|mcl\d?|c[mcs]\d|mv\d|d[1-4]|es|as|ai"
_SIGNAL = (
    r"f?e[ck]g|eeg|eog|emg|resp|pleth|ppg|abp|art|pap|cvp|icp|spo2|co2|hr|pulse|temp|nbp(?:sys|dias|mean)"
)
_NAME = re.compile(
    rf"(?:(?:e[ck]g[ _])?(?:lead[ _])?(?:{_LEAD})|(?:{_SIGNAL}|signal)(?:[ _]?\d\d?)?)"
    r"(?: \((?:median|median beat|rhythm)\))?",
    re.IGNORECASE | re.ASCII,
)
_UNITS = {"", "v", "mv", "uv", "µv", "μv", "nv", "mmhg", "cmh2o", "kpa", "%", "nu", "bpm", "pm", "ohm", "g"}
_UNITS |= {"degc", "°c", "s", "ms", "hz", "l", "ml", "l/min", "l/s", "adu"}
_ANNOTATORS = USUAL_ANNOTATORS | {DETECTED, EVENTS, "device", "reader"}
_LABELS = frozenset(SYMBOLS.values()) - {COMMENT_LABEL}
_RHYTHM_NAMES = "AB AFIB AFL B BI BII B3 IVR J N NOD P PREX SAB SBR SVTA T VF VFIB VFL VT ASYS HGEA NOISE"
_RHYTHMS = frozenset(f"({name}" for name in _RHYTHM_NAMES.split())
_LEAST_SHIFT_DAYS, _MOST_SHIFT_DAYS = 366, 3653


class Deidentified:
    def __init__(self, source: Source) -> None:
        self._source = source
        original = source.info
        channels = tuple(
            replace(
                channel,
                name=channel.name if _NAME.fullmatch(channel.name) else f"signal {number}",
                unit=channel.unit if channel.unit.lower() in _UNITS else "",
                header={},
            )
            for number, channel in enumerate(original.channels, 1)
        )
        annotations = (_allowed(found, number) for number, found in enumerate(original.annotations, 1))
        self.info = RecordingInfo(
            name="record",
            format=original.format,
            channels=channels,
            start=original.start and _shifted(original.start),
            annotations=tuple(kept for kept in annotations if len(kept)),
        )
        self.warnings: list[str] = []
        self._replaced: dict[str, str] = {}
        for old, new in zip(original.channels, channels, strict=True):
            for what, before, after in (("name", old.name, new.name), ("unit", old.unit, new.unit)):
                if before != after:
                    self._replaced[before] = after
                    self.warnings.append(
                        f"The {what} {before!r} is not on the allow-list; it is now {after!r}."
                    )
        if dropped := sum(map(len, original.annotations)) - sum(map(len, self.info.annotations)):
            self.warnings.append(f"{dropped} annotations that are free text are left out.")

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        return [
            Channel.of(
                replace(piece.info, name=info.name, unit=info.unit, header={}),
                piece.digital,
                piece.valid,
                piece.first,
            )
            for info, piece in zip(self.info.channels, self._source.read(start, stop), strict=True)
        ]

    def without_names(self, sentence: str) -> str:
        """A sentence about the channels, such as their bound, with the names and units that they now have."""
        texts = sorted(filter(None, self._replaced), key=len, reverse=True)
        if not texts:
            return sentence
        pattern = rf"(?<!\w)(?:{'|'.join(map(re.escape, texts))})(?!\w)"
        return re.sub(pattern, lambda match: self._replaced[match[0]], sentence)


def _shifted(start: datetime) -> datetime:
    """The time of day stays, for its clinical meaning. The shift is stored nowhere."""
    shift = timedelta(days=_LEAST_SHIFT_DAYS + secrets.randbelow(_MOST_SHIFT_DAYS - _LEAST_SHIFT_DAYS + 1))
    return start.replace(tzinfo=None, microsecond=0) + (-shift if start.year > 11 else shift)


def _allowed(annotations: Annotations, number: int) -> Annotations:
    kept = annotations.select(np.array([label in _LABELS for label in annotations.label], dtype=bool))
    notes = [
        note if label == RHYTHM_LABEL and note.rstrip("\0") in _RHYTHMS else ""
        for label, note in zip(kept.label, kept.note, strict=True)
    ]
    is_known = kept.source in _ANNOTATORS or re.fullmatch(_LEAD, kept.source)
    source = kept.source if is_known else f"annotator{number}"
    return replace(kept, source=source, note=np.array(notes, dtype=object), header={})
