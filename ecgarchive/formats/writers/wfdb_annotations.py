"""WFDB annotation files, one for each annotator."""

from __future__ import annotations

import re
from array import array
from fractions import Fraction

import numpy as np

from ecgarchive.annotations import Annotations
from ecgarchive.channels import INT32_MAX
from ecgarchive.formats import wfdb_annotations as layout
from ecgarchive.formats.fields import decode_text
from ecgarchive.formats.writers.job import Job, one_line, plain_decimal
from ecgarchive.formats.writers.staging import Staging

_MAX_NOTE_BYTES = 255
_FIELD_RANGES = {"subtype": (-128, 127), "number": (-128, 127), "channel": (0, 255)}


def write_annotations(job: Job, staging: Staging, frame_rate: Fraction) -> None:
    taken = set(layout.OTHER_EXTENSIONS)
    for annotator in job.info.annotations:
        extension = re.sub(r"\W", "_", annotator.source, flags=re.ASCII)[:40] or "ann"
        while extension.lower() in taken:
            extension += "_"
        taken.add(extension.lower())
        if extension != annotator.source:
            job.warn(f"The annotator {annotator.source!r} is written as {extension!r}.")
        path = staging.add(f"{staging.target.stem}.{extension}")
        path.write_bytes(_Encoder(job, annotator, frame_rate).encode())


class _Encoder:
    def __init__(self, job: Job, annotations: Annotations, frame_rate: Fraction) -> None:
        self._job, self._annotations, self._words = job, annotations, array("H")
        # In frames where that is exact, since many programs never look at the stated resolution.
        self._rate, self._ticks, scale = annotations.rate, annotations.tick, frame_rate / annotations.rate
        if (
            max(scale.numerator, scale.denominator) <= INT32_MAX
            and not (self._ticks % scale.denominator).any()
        ):
            self._rate, self._ticks = frame_rate, self._ticks // scale.denominator * scale.numerator

    def encode(self) -> bytes:
        annotations, words = self._annotations, self._words
        if annotations.duration.any():
            self._job.warn(
                f"WFDB annotations have no duration; those of {annotations.source!r} are left out."
            )
        codes = self._write_preamble()
        fields = [self._field(name) for name in _FIELD_RANGES]
        previous = last_number = last_channel = 0
        for tick, label, note, subtype, number, channel in zip(
            self._ticks.tolist(), annotations.label, annotations.note, *fields, strict=True
        ):
            if label not in codes:
                self._job.warn(
                    f"Labels of {annotations.source!r} that have no WFDB code are written as comments."
                )
                note = f"{label} {note}".strip()
            code = codes.get(label, layout.NOTE)
            if tick == 0 and code == layout.NOTE and note.startswith("## "):
                # The wfdb package would take it for a definition, and never return.
                note = f" {note}"
            self._write_time(tick - previous, code)
            if subtype:
                words.append(layout.SUBTYPE << 10 | subtype & 255)
            if channel != last_channel:
                words.append(layout.CHANNEL << 10 | channel)
            if number != last_number:
                words.append(layout.NUMBER << 10 | number & 255)
            if note:
                self._write_note(note)
            previous, last_number, last_channel = tick, number, channel
        words.append(0)
        return np.array(words, dtype="<u2").tobytes()

    def _write_preamble(self) -> dict[str, int]:
        """States the tick rate and defines labels that WFDB lacks. Returns each label's code."""
        header, labels = self._annotations.header, set(self._annotations.label)
        codes = {symbol: code for code, symbol in layout.SYMBOLS.items()}
        codes |= {f"[{code}]": code for code in range(1, layout.SKIP) if code not in layout.SYMBOLS}
        used = {codes[label] for label in labels if label in codes}
        free = [code for code in range(max(layout.SYMBOLS) + 1, layout.LAST_CODE + 1) if code not in used]
        # The wfdb package refuses a file that defines a longer label.
        own = sorted(label for label in labels - set(codes) if re.fullmatch(r"[!-~]{1,3}", label))
        meanings = {symbol: meaning for _, symbol, meaning in header.get("definitions", ())}
        definitions = []
        for label, code in zip(own, free, strict=False):
            codes[label] = code
            definitions.append(f"{code} {label} {one_line(meanings.get(label) or label)}")
        notes = [layout.RESOLUTION + plain_decimal(self._rate)]
        if definitions:
            notes += [layout.DEFINITIONS_START, *definitions, layout.DEFINITIONS_END]
        notes += [comment for comment in header.get("comments", ()) if not comment.startswith("## ")]
        for note in notes:
            self._write_time(0, layout.NOTE)
            self._write_note(note)
        # Code 0 ends the preamble. Its word would end the file, so it goes a tick back and forth.
        self._write_skip(-1)
        self._words.append(1)
        return codes

    def _field(self, name: str) -> list[int]:
        column, (low, high) = getattr(self._annotations, name), _FIELD_RANGES[name]
        fits = (low <= column) & (column <= high)
        if not fits.all():
            self._job.warn(
                f"A {name} outside {low} to {high} in {self._annotations.source!r} is written as 0."
            )
        return np.where(fits, column, 0).tolist()

    def _write_time(self, step: int, code: int) -> None:
        while not 0 <= step < 1024:
            skip = max(min(step, INT32_MAX), -INT32_MAX)
            self._write_skip(skip)
            step -= skip
        self._words.append(code << 10 | step)

    def _write_skip(self, ticks: int) -> None:
        self._words.extend((layout.SKIP << 10, ticks >> 16 & 0xFFFF, ticks & 0xFFFF))

    def _write_note(self, note: str) -> None:
        # Latin-1 is what the wfdb package reads.
        raw = note.encode("latin-1", "replace")
        if decode_text(raw) != note:
            raw = note.encode("utf-8", "replace")
        if len(raw) > _MAX_NOTE_BYTES:
            self._job.warn(f"Notes of {self._annotations.source!r} are cut to {_MAX_NOTE_BYTES} bytes.")
            raw = note.encode("utf-8", "replace")[:_MAX_NOTE_BYTES].decode("utf-8", "ignore").encode()
        self._words.append(layout.TEXT << 10 | len(raw))
        self._words.extend(np.frombuffer(raw + b"\0" * (len(raw) % 2), dtype="<u2").tolist())
