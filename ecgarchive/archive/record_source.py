"""A record, or a window of it, as a source that exporters read piece by piece."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any

from ecgarchive.archive.catalog.record import rows_of_record
from ecgarchive.archive.details import source_documents
from ecgarchive.archive.reading import OpenRecord, Reader
from ecgarchive.archive.window import ChannelChoice, choose_channels
from ecgarchive.channels import Channel, common_rate
from ecgarchive.errors import DamageError
from ecgarchive.recording import RecordingInfo
from ecgarchive.times import Time, clock_at


class RecordSource:
    """Begins at `offset`, the last instant up to the range's first sample at which every channel has one."""

    def __init__(
        self,
        reader: Reader,
        opened: OpenRecord,
        start: Time | None,
        stop: Time | None,
        choice: ChannelChoice,
        bare: bool = False,
    ) -> None:
        """A `bare` source has no annotations or headers."""
        self._reader, self._opened = reader, opened
        self.warnings: list[str] = []
        record = opened.record
        first, self._stop = opened.stretch(start, stop)
        self._positions = choose_channels(record.channels, choice)
        chosen = [record.channels[position] for position in self._positions]
        self.offset = self.lead_in = Fraction(0)
        if chosen:
            earliest = min(math.ceil(first * channel.rate) / channel.rate for channel in chosen)
            self.offset = math.floor(earliest * common_rate(chosen)) / common_rate(chosen)
            self.lead_in = earliest - self.offset
        ranges = [
            (each.index_at(self.offset), each.index_at(max(self._stop, self.offset))) for each in chosen
        ]
        channels = [channel.cut(*ends) for channel, ends in zip(chosen, ranges, strict=True)]
        self.info = RecordingInfo(
            name=record.id,
            format=record.format,
            channels=tuple(channels),
            start=clock_at(record.start, self.offset),
            patient=record.patient,
        )
        if not bare:
            self._add_description(*opened.ends(start, stop))

    def _add_description(self, start: Fraction | None, stop: Fraction | None) -> None:
        found = self._reader.annotations(self._opened, start and max(start, self.offset), stop)
        source: dict[str, Any] = {}
        with suppress(DamageError):
            source = source_documents(self._reader.repository, self._opened.record, first_only=True)[0]
        if not source:
            self.warnings.append("The source's header and comments are damaged, and were left out.")
        headers: list[Any] = [source["channels"][position] if source else {} for position in self._positions]
        self.info = replace(
            self.info,
            channels=tuple(
                replace(each, header=header) for each, header in zip(self.info.channels, headers, strict=True)
            ),
            comments=tuple(source.get("comments", ())),
            header=source.get("header", {}),
            annotations=tuple(annotations.shifted(-self.offset) for annotations in found.values()),
        )

    @property
    def bound(self) -> str | None:
        """A sentence for the exported file; None where the samples are exact."""
        record = self._opened.record
        if record.bound.is_exact:
            return None
        peak = max(
            (rows_of_record(record).channels[position]["peak_error"] for position in self._positions),
            default=0,
        )
        return f"Lossy compression: {record.bound}; largest error {peak} ADC steps."

    def check(self) -> None:
        """Raise now for any damage in the range: what has gone down a pipe cannot be taken back."""
        self._reader.check(self._opened, (self.offset + self.lead_in, self._stop), self._positions)

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        end = min(self.offset + stop, self._stop)
        pieces, _ = self._reader.samples(self._opened, (min(self.offset + start, end), end), self._positions)
        for piece, info in zip(pieces, self.info.channels, strict=True):
            piece.first = info.index_at(start)
        return pieces
