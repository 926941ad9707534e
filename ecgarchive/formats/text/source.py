"""A table of text as a recording."""

from __future__ import annotations

from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from ecgarchive.annotations import COMMENT_LABEL, Annotations
from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import check_channel_count, check_extent
from ecgarchive.formats.leads import plain_lead_name
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.text.columns import Column, Kind, kind_of, plain_unit, read_columns
from ecgarchive.formats.text.layout import find_layout
from ecgarchive.formats.text.lines import chunks_of_lines, find_encoding
from ecgarchive.formats.text.preamble import Preamble, read_preamble
from ecgarchive.formats.text.scaling import MAX_DECIMALS, Scale, find_scale
from ecgarchive.formats.text.table import Table
from ecgarchive.formats.text.timing import find_timeline
from ecgarchive.recording import RecordingInfo


class TextSource:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        _check(options)
        self.warnings: list[str] = []
        self._table, preamble = self._parse(path, options)
        table = self._table
        for rate in filter(None, (preamble.rate, options.rate)):
            check_extent(path, rate, 0)
        self._timeline, start = find_timeline(table, preamble.rate, options.rate, self.warnings)
        length = int(self._timeline.sample_of(np.array([table.spool.rows - 1]))[0]) + 1
        check_extent(path, self._timeline.rate, length)

        signals = [at for at, column in enumerate(table.columns) if self._is_signal(at, column)]
        signals.sort(key=lambda at: (table.columns[at].kind is Kind.COUNTER, at not in preamble.inputs))
        if not any(table.columns[at].kind is not Kind.UNSEEN for at in signals):
            raise SourceError("it has times or counts, but no column of samples.")
        self._scales = {at: self._scale(at, options.decimals) for at in signals}
        # The columns that became the time axis are given back by their first value and the rate.
        axes = {
            column.name or f"column {at + 1}": self._first_row[at]
            for at, column in enumerate(table.columns)
            if at not in signals and column.kind in (Kind.TIME, Kind.CLOCK, Kind.COUNTER)
            if at < len(self._first_row)
        }
        self.info = RecordingInfo(
            name=path.stem,
            format="text",
            channels=tuple(self._describe(at, length, preamble, options) for at in signals),
            start=start or preamble.start,
            patient=preamble.patient,
            comments=(*preamble.comments, *table.remarks),
            header=preamble.header | ({"first_row": axes} if axes else {}),
            annotations=self._annotations(),
            files=(path,),
        )

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        first = self.info.channels[0].index_at(start)
        last = max(first, self.info.channels[0].index_at(stop))
        first_row, stop_row = self._timeline.rows_before(first), self._timeline.rows_before(last)
        places = self._timeline.sample_of(np.arange(first_row, stop_row)) - first
        channels = []
        for info, (at, scale) in zip(self.info.channels, self._scales.items(), strict=True):
            values = self._table.spool.read(at, first_row, stop_row)
            digital, valid = np.zeros(last - first, dtype=np.int32), np.zeros(last - first, dtype=bool)
            digital[places], valid[places] = scale.integers(values), ~np.isnan(values)
            channels.append(Channel.of(info.cut(first, last), digital, valid, first))
        return channels

    def _parse(self, path: Path, options: ReadOptions) -> tuple[Table, Preamble]:
        chunks = chunks_of_lines(path, find_encoding(path, options.encoding, self.warnings))
        lines = next(chunks, [])
        layout = find_layout(lines, options.decimal)
        columns, above = read_columns(
            lines[: layout.first], layout.separator, layout.width, layout.numeric, layout.rows
        )
        check_channel_count(path, sum(column.kind not in (Kind.TIME, Kind.CLOCK) for column in columns))
        preamble = read_preamble(above, layout.mark, self.warnings)
        _name_from_preamble(columns, preamble.names)
        self._first_row = layout.rows[0]
        table = Table(layout, columns, options.salvage, self.warnings)
        table.add(lines[layout.first :])
        for lines in chunks:
            table.add(lines)
        table.finish()
        if not table.spool.rows:
            raise SourceError("it holds no whole row of numbers.")
        return table, preamble

    def _is_signal(self, at: int, column: Column) -> bool:
        if column.kind is not Kind.COUNTER:
            return column.kind is Kind.SIGNAL or (column.kind is Kind.UNSEEN and bool(column.name))
        if not any(other.kind is Kind.SIGNAL for other in self._table.columns):
            column.kind = Kind.SIGNAL
            return True
        # A count of the rows says nothing new, unless it skips. Some start again from 0, as nSeq does.
        previous = self._table.spool.read(at, 0, 1) - 1
        top = max(float(np.nan_to_num(piece).max()) for piece in self._table.spool.pieces(at))
        for piece in self._table.spool.pieces(at):
            before = np.concatenate((previous, piece[:-1]))
            if ((piece != before + 1) & ((piece != 0) | (before != top))).any():
                self.warnings.append(
                    f"Column {column.name} skips, so samples may be lost; it is kept as a channel."
                )
                return True
            previous = piece[-1:]
        return False

    def _scale(self, at: int, allowed: int | None) -> Scale:
        name = self._table.columns[at].name or str(at + 1)
        scale = find_scale(partial(self._table.spool.pieces, at), name, allowed)
        if scale.rounded:
            self.warnings.append(f"Column {name} was rounded to {allowed} decimals.")
        if scale.lattice and not scale.lattice.exact:
            self.warnings.append(
                f"Column {name} is stored in steps of {1 / scale.gain:g}, true to 14 digits."
            )
        return scale

    def _describe(self, at: int, length: int, preamble: Preamble, options: ReadOptions) -> ChannelInfo:
        column, scale = self._table.columns[at], self._scales[at]
        unit = plain_unit(column.unit or preamble.unit) or options.unit or ""
        stated = preamble.resolutions.get(at, preamble.resolution)
        number = list(self._scales).index(at) + 1
        return ChannelInfo(
            name=column.name or ("ECG" if len(self._scales) == 1 else f"ECG{number}"),
            rate=self._timeline.rate,
            length=length,
            unit="" if column.kind is Kind.COUNTER else unit,
            gain=scale.gain,
            baseline=scale.lattice.baseline if scale.lattice else 0.0,
            resolution=stated if stated and scale.bits <= stated <= 32 else max(16, scale.bits),
            header={"column": at + 1} | ({"rounded_to_decimals": scale.decimals} if scale.rounded else {}),
        )

    def _annotations(self) -> tuple[Annotations, ...]:
        """Columns of words, such as markers of events, as one annotator."""
        columns = self._table.columns
        notes = [
            (first, last, f"{columns[at].name}: {text}" if columns[at].name else text)
            for at, runs in self._table.notes.items()
            for first, last, text in runs
        ]
        if not notes:
            return ()
        firsts, lasts, texts = zip(*notes, strict=True)
        ticks = self._timeline.sample_of(np.array(firsts))
        return (
            Annotations(
                "notes",
                self._timeline.rate,
                ticks,
                np.full(len(notes), COMMENT_LABEL, dtype=object),
                note=np.array(texts, dtype=object),
                duration=self._timeline.sample_of(np.array(lasts)) - ticks,
            ),
        )


def _check(options: ReadOptions) -> None:
    if options.decimal not in (None, ".", ","):
        raise SourceError(f"--decimal takes . or , and not {options.decimal!r}.")
    if options.decimals is not None and not 0 <= options.decimals <= MAX_DECIMALS:
        raise SourceError(f"--decimals takes 0 to {MAX_DECIMALS}, and not {options.decimals}.")
    if options.rate is not None and options.rate <= 0:
        raise SourceError("--rate must be above 0.")


def _name_from_preamble(columns: list[Column], names: list[str]) -> None:
    filled = [column for column in columns if column.kind is not Kind.UNSEEN]
    if len(names) != len(filled):
        filled = [column for column in columns if column.kind is Kind.SIGNAL]
    if len(names) != len(filled) or any(column.name for column in filled):
        return
    for column, name in zip(filled, names, strict=True):
        column.name = plain_lead_name(name)
        if column.kind is Kind.SIGNAL:
            column.kind = kind_of(name, "", ["0"], True)
