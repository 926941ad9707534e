"""The minutes that compression changed most, and pictures of them."""

from __future__ import annotations

import base64
import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from ecgarchive.archive.api import Archive
from ecgarchive.archive.audit_results import SOURCE, ChannelAudit, MinuteErrors, RecordAudit
from ecgarchive.archive.originals import Original, OriginalFiles
from ecgarchive.display.originals import Originals
from ecgarchive.display.plot import strip_svg
from ecgarchive.display.traces import traces_of
from ecgarchive.errors import ArchiveError

_LISTED, _DRAWN = 12, 4
_STRIP_SECONDS = 6
"""At 25 mm/s, what fits across an upright page."""


@dataclass
class WorstWindow:
    audited: RecordAudit
    position: int
    minute: MinuteErrors
    picture: Markup | None = None
    """A data URL."""
    caption: str = ""

    @property
    def channel(self) -> ChannelAudit:
        return self.audited.channels[self.position]

    @property
    def is_broken(self) -> bool:
        assert self.audited.record is not None
        peak, prd = self.channel.max_error, self.audited.record.bound.max_prd
        return (peak is not None and self.minute.peak_error > peak) or (
            prd is not None and self.minute.prd > prd
        )

    def severity(self) -> tuple[bool, float, int]:
        return self.is_broken, self.minute.prd, self.minute.peak_error


def worst_windows(
    archive: Archive, lossy: Sequence[RecordAudit], against: Sequence[Original]
) -> list[WorstWindow]:
    """The worst minute of each channel competes, so that one noisy stretch cannot fill the list."""
    contenders = (
        max((WorstWindow(each, position, minute) for minute in channel.minutes), key=WorstWindow.severity)
        for each in lossy
        for position, channel in enumerate(each.channels)
        if channel.peak_error and channel.minutes and channel.unchanged
    )
    worst = heapq.nlargest(_LISTED, contenders, key=WorstWindow.severity)
    candidates = OriginalFiles(against) if worst and against else None
    first_of_each = {window.audited.id: window for window in reversed(worst)}.values()
    for window in heapq.nlargest(_DRAWN, first_of_each, key=WorstWindow.severity):
        try:
            _draw(archive, window, candidates if window.audited.method == SOURCE else None)
        except ArchiveError as error:
            window.caption = f"not drawn: {error}"
    return worst


def _draw(archive: Archive, worst: WorstWindow, candidates: OriginalFiles | None) -> None:
    record_id, positions, (start, stop, *_) = worst.audited.id, [worst.position], worst.minute
    originals = Originals(archive.info(record_id), candidates) if candidates else None
    worst.caption = "the start of that minute, as stored"
    if originals:
        minute = archive.read(record_id, start, stop, positions, mark_damage=True)
        comparison = originals.compare(minute, positions)[0]
        sizes = np.nan_to_num(np.abs(comparison.error))
        place = np.argmax(comparison.broken if comparison.broken.any() else sizes)
        centre = round(float(minute.channels[0].time[place]))
        start = max(min(centre - _STRIP_SECONDS / 2, stop - _STRIP_SECONDS), start)
        worst.caption = "around its largest error, as stored (black) over the original (blue)"
    window = archive.read(record_id, start, min(start + _STRIP_SECONDS, stop), positions, mark_damage=True)
    traces = traces_of(window, originals.compare(window, positions) if originals else None)
    encoded = base64.b64encode(strip_svg(window, traces, _STRIP_SECONDS)).decode()
    worst.picture = Markup(f"data:image/svg+xml;base64,{encoded}")
