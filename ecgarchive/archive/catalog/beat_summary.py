"""Turns a part's annotations into the index's rows for minutes and events."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import DETECTED, NORMAL_LABEL, Annotations
from ecgarchive.index.beats import PAUSE, SHORTEST_PAUSE, BeatRows
from ecgarchive.index.records import Row
from ecgarchive.times import MICROSECONDS, MINUTE

_FLUTTER_LABELS = ("[", "!", "]")
_SIGNAL_QUALITY_LABEL, _UNREADABLE = "~", -1


def index_text(text: str) -> str:
    """Databases refuse NULs and lone surrogates. The container keeps the text as it was."""
    return text.replace("\0", "").encode("utf-8", "replace").decode()


def microseconds(ticks: NDArray[np.int64], rate: Fraction) -> NDArray[np.int64]:
    return np.rint(ticks * float(MICROSECONDS / rate)).astype(np.int64)


def add_part(rows: BeatRows, annotators: Sequence[Annotations], blind: Sequence[Sequence[int]]) -> None:
    """`blind` holds the stretches in which no heartbeat could have been seen, the gap before the part too."""
    present = {index_text(annotations.source): annotations for annotations in annotators}
    known = {track["source"] for track in rows.tracks}
    for source in present:
        if source not in known:
            rows.tracks.append(
                {"position": len(rows.tracks), "source": source, "labels": "{}", "last_beat": None}
            )
    for track in rows.tracks:
        if track["source"] in present:
            _add_annotations(rows, track, present[track["source"]], blind)
        else:
            track["last_beat"] = None


def _add_annotations(
    rows: BeatRows, track: Row, annotations: Annotations, blind: Sequence[Sequence[int]]
) -> None:
    times = microseconds(annotations.tick, annotations.rate)
    labels, is_beat = annotations.label, annotations.is_beat
    track["labels"] = _counted(track["labels"], labels.tolist())
    if annotations.source != DETECTED:
        durations = microseconds(annotations.duration, annotations.rate)
        for place in np.flatnonzero(labels != NORMAL_LABEL).tolist():
            label, note = index_text(labels[place]), index_text(annotations.note[place]).strip()
            rows.add_event(label, track["position"], int(times[place]), int(durations[place]), note)

    # Annotators mark no beats in flutter or where they cannot read the signal; that is no pause either.
    unread = np.isin(labels, _FLUTTER_LABELS) | (labels == _SIGNAL_QUALITY_LABEL) & (
        annotations.subtype == _UNREADABLE
    )
    breaks = np.array(
        sorted([*map(tuple, blind), *((t, t + 1) for t in times[unread].tolist())]), dtype=np.int64
    )
    breaks = breaks.reshape(-1, 2)
    beats = times[is_beat]
    chain = beats if track["last_beat"] is None else np.concatenate(([track["last_beat"]], beats))
    intervals = np.zeros(beats.size, dtype=np.int64)
    if chain.size > 1:
        begun = np.searchsorted(breaks[:, 0], chain[1:], side="left")
        ended = np.searchsorted(np.sort(breaks[:, 1]), chain[:-1], side="right")
        intervals[1 - chain.size :] = np.where(begun > ended, 0, np.maximum(np.diff(chain), 0))
    track["last_beat"] = int(chain[-1]) if chain.size and not (breaks[:, 1] > chain[-1]).any() else None

    for place in np.flatnonzero(intervals >= SHORTEST_PAUSE).tolist():
        rows.add_event(
            PAUSE, track["position"], int(beats[place] - intervals[place]), int(intervals[place]), ""
        )
    minutes, firsts = np.unique(beats // MINUTE, return_index=True)
    pieces = (np.split(column, firsts[1:]) for column in (beats, intervals, labels[is_beat]))
    for minute, *columns in zip(minutes.tolist(), *pieces, strict=False):
        _add_minute(rows.minutes.setdefault((track["position"], minute), _empty_minute()), *columns)


def _empty_minute() -> Row:
    unknown = dict.fromkeys(("lowest_rate", "mean_rate", "highest_rate", "longest_rr", "longest_rr_start"))
    return {"beats": 0, "intervals": 0, "interval_sum": 0, "labels": "{}", **unknown}


def _add_minute(
    row: Row, beats: NDArray[np.int64], intervals: NDArray[np.int64], labels: NDArray[np.object_]
) -> None:
    """An interval of 0 stands for none. The row may already hold the minute's share of an earlier part."""
    row["beats"] += beats.size
    row["labels"] = _counted(row["labels"], labels.tolist())
    known = [interval for interval in intervals.tolist() if interval]
    if not known:
        return
    row["intervals"] += len(known)
    row["interval_sum"] += sum(known)
    if max(known) > (row["longest_rr"] or 0):
        row["longest_rr"] = max(known)
        row["longest_rr_start"] = int(beats[intervals.argmax()]) - max(known)
    row["lowest_rate"] = round(MINUTE / row["longest_rr"], 1)
    row["mean_rate"] = round(MINUTE * row["intervals"] / row["interval_sum"], 1)
    row["highest_rate"] = max(row["highest_rate"] or 0, round(MINUTE / min(known), 1))


def _counted(counts: str, labels: list[str]) -> str:
    total = Counter(json.loads(counts))
    for label, count in Counter(labels).items():
        total[index_text(label)] += count
    return json.dumps(total, sort_keys=True, separators=(",", ":"))
