"""The event before or after a time: a label other than a normal beat, or a pause."""

from __future__ import annotations

import numpy as np

from ecgarchive.annotations import DETECTED, NORMAL_LABEL
from ecgarchive.archive.api import Archive
from ecgarchive.archive.catalog.record import Record
from ecgarchive.display.wording import label_text, marks_wave, visible
from ecgarchive.web.models import Event

PAUSE, _PAUSE_SECONDS = "pause", 2
_SAME_TIME = 1e-4


def neighbour(
    archive: Archive, record: Record, source: str, time: float, forward: bool, kind: str | None
) -> Event | None:
    """`kind` is a label, or "pause", or None for any event."""
    found = []
    if kind in (None, PAUSE):
        pauses = archive.find(pause=_PAUSE_SECONDS, record_id=record.id, source=source)
        found += [Event(time=each.start, stop=each.stop, text=each.description) for each in pauses]
    if kind != PAUSE and source != DETECTED:
        found += _nearest_label(archive, record, source, time, forward, kind)
    sign = 1 if forward else -1
    ahead = (event for event in found if sign * (event.time - time) > _SAME_TIME)
    return min(ahead, key=lambda event: sign * event.time, default=None)


def _nearest_label(
    archive: Archive, record: Record, source: str, time: float, forward: bool, kind: str | None
) -> list[Event]:
    """Looks ever further, so that a near event costs little in a long record."""
    reach = 60.0
    while True:
        start, stop = (time + _SAME_TIME, time + reach) if forward else (time - reach, time - _SAME_TIME)
        if (forward and start >= record.duration) or (not forward and stop <= 0):
            return []
        labels = archive.annotations(record.id, source, min(start, record.duration - 1e-3), max(stop, 1e-3))
        times = labels.time
        waves = np.fromiter(map(marks_wave, labels.label, labels.note), bool)
        wanted = (labels.label != NORMAL_LABEL) & ~waves if kind is None else labels.label == kind
        if len(matching := labels.select(wanted & (times >= start) & (times <= stop))):
            place = 0 if forward else -1
            at, text = float(matching.time[place]), label_text(matching.label[place], matching.note[place])
            return [
                Event(time=at, stop=at + matching.duration[place] / float(matching.rate), text=visible(text))
            ]
        if stop >= record.duration if forward else start <= 0:
            return []
        reach *= 8
