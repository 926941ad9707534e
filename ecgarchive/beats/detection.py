"""Finding the beats of a recording from all of its ECG leads together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.beats.evidence import CLEAR_CONTRAST, FAINT_CONTRAST, STEP, add_lead, live_cells, qrs_envelope
from ecgarchive.beats.placement import place_peaks
from ecgarchive.beats.selection import select_beats
from ecgarchive.beats.slopes import GRID_RATE, Curve, Ranges, lead_slopes
from ecgarchive.channels import NOT_ECG_NAME, Channel, ChannelInfo, microvolts_in

_SAME_BEAT_SECONDS = 0.19
_NO_UNIT = {
    "",
    "nu",
    "adu",
    "au",
    "a.u.",
    "adc",
    "lsb",
    "count",
    "counts",
    "raw",
    "none",
    "n/a",
    "-",
    "1",
    "?",
}


@dataclass(frozen=True)
class Detection:
    """Ticks count samples at `rate` from the start of the arrays that were searched."""

    rate: Fraction
    tick: NDArray[np.int64]
    """R peaks, strictly rising."""
    blind: NDArray[np.int64]
    """Ordered, disjoint, half-open ranges, one a row, in which no ECG lead carries signal."""


class _Search(NamedTuple):
    cells: NDArray[np.int64]
    weights: NDArray[np.float32]
    """The say that each lead had in each beat."""
    dead: list[Ranges]


def ecg_leads(channels: Sequence[ChannelInfo]) -> list[int]:
    """The channels named as ECG leads or, if there are none, those that could be."""
    named = [place for place, info in enumerate(channels) if info.is_ecg]
    return named or [
        place
        for place, info in enumerate(channels)
        if info.rate >= GRID_RATE
        and (microvolts_in(info.unit) or info.unit.strip().lower() in _NO_UNIT)
        and not NOT_ECG_NAME.search(info.name.strip())
    ]


def detect_beats(channels: Sequence[Channel]) -> Detection | None:
    """The R peaks, at the rate of the fastest lead. None if no channel is named as ECG or looks like it."""
    leads = [channels[place] for place in ecg_leads([channel.info for channel in channels])]
    if leads and not leads[0].info.is_ecg:
        leads = [lead for lead in leads if _looks_like_ecg(lead)]
    if not leads:
        return None
    search = _search(leads, CLEAR_CONTRAST)
    if search.cells.size == 0:
        # A fast, wide rhythm has no quiet background to stand out from. Unlike noise, it repeats itself.
        faint = _search(leads, FAINT_CONTRAST)
        if faint.cells.size >= 4:
            best = leads[int(faint.weights.sum(axis=1).argmax())]
            if _likeness(_beat_slopes(best, faint.cells)) > 0.85:
                search = faint
    rate = max(lead.rate for lead in leads)
    return Detection(rate, _ticks(leads, search, rate), _blind_ranges(leads, search.dead, rate))


def _cell_count(lead: Channel) -> int:
    return int(len(lead) * GRID_RATE / float(lead.rate)) + 1


def _search(leads: Sequence[Channel], contrast: float) -> _Search:
    cells = max(map(_cell_count, leads))
    sums = np.zeros((3, cells), dtype=np.float32)
    weights, dead = [], []
    for lead in leads:
        slopes, ranges = lead_slopes(lead, cells)
        live = live_cells(ranges, len(lead), GRID_RATE / float(lead.rate), cells)
        weights.append(add_lead(qrs_envelope(slopes), live, contrast, sums))
        dead.append(ranges)
    sums[:2] /= np.maximum(sums[2], 1e-20, out=sums[2])
    beats = select_beats(sums[0], sums[1])
    steps = beats // STEP
    return _Search(beats, np.array([weight[steps] for weight in weights]), dead)


def _ticks(leads: Sequence[Channel], search: _Search, rate: Fraction) -> NDArray[np.int64]:
    """Leads peak at different moments, so one places all the beats that it sees tolerably."""
    if search.cells.size == 0:
        return search.cells
    totals = search.weights.sum(axis=1)
    main = int(np.argmax(totals >= 0.5 * totals.max()))
    usable = search.weights[main] >= 0.05 * search.weights.max(axis=0)
    placer = np.where(usable, main, (totals[:, None] * search.weights).argmax(axis=0))
    ticks = np.empty_like(search.cells)
    for place in set(placer.tolist()):
        lead, own = leads[place], placer == place
        ticks[own] = np.rint(place_peaks(lead, search.cells[own]) * float(rate / lead.rate))
    # Two humps of one wide complex may have led to the same peak.
    ticks = np.sort(ticks[ticks >= 0])
    distinct = np.ones(ticks.size, dtype=bool)
    distinct[1:] = ticks[1:] - ticks[:-1] > _SAME_BEAT_SECONDS * float(rate)
    return ticks[distinct]


def _blind_ranges(leads: Sequence[Channel], dead: Sequence[Ranges], rate: Fraction) -> Ranges:
    """The ticks at which every lead is dead or has ended."""
    scales = [float(rate) / float(lead.rate) for lead in leads]
    ends = [math.ceil(len(lead) * scale - 1e-6) for lead, scale in zip(leads, scales, strict=True)]
    end, alive = max(ends), []
    for own, scale, own_end in zip(dead, scales, ends, strict=True):
        if own.size == 0 and own_end == end:
            return own
        edges = np.ceil(own.ravel() * scale - 1e-6).astype(np.int64)
        alive.append(np.concatenate(([0], edges, [own_end])).reshape(-1, 2))
    spans = np.concatenate(alive)
    spans = spans[spans[:, 0] < spans[:, 1]]
    spans = spans[np.argsort(spans[:, 0])]
    gaps = np.column_stack((np.append(0, np.maximum.accumulate(spans[:, 1])), np.append(spans[:, 0], end)))
    return gaps[gaps[:, 0] < gaps[:, 1]]


def _beat_slopes(lead: Channel, cells: NDArray[np.int64]) -> Curve:
    """Half a second of smoothed slopes around the peaks of up to 200 beats, a beat a row."""
    slopes, _ = lead_slopes(lead, _cell_count(lead))
    peaks = place_peaks(lead, cells[:: cells.size // 200 + 1]) * (GRID_RATE / float(lead.rate))
    places = peaks[:, None] + np.arange(-25, 27)
    rows = np.interp(places, np.arange(slopes.size), slopes).astype(np.float32)
    return rows[:, 1:] + rows[:, :-1]


def _likeness(rows: Curve) -> float:
    """The median correlation of a beat with the closer of the next two, which allows for bigeminy."""
    units = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)
    following = [(units * np.roll(units, -ahead, axis=0)).sum(axis=1) for ahead in (1, 2)]
    return float(np.median(np.maximum(*following)))


def _looks_like_ecg(channel: Channel) -> bool:
    """Whether it has like-shaped spikes at a heart's rate, sharp and two-sided as pulses are not."""
    cells = _search([channel], CLEAR_CONTRAST).cells
    if cells.size < 3 or np.median(np.diff(cells)) > 3 * GRID_RATE:
        return False
    rows = _beat_slopes(channel, cells)
    rise, fall = rows[:, 17:34].max(axis=1), -rows[:, 17:34].min(axis=1)
    two_sided = np.median(np.minimum(rise, fall) - 0.3 * np.maximum(rise, fall)) > 0
    # This ratio of norms is that of a 6 Hz wave.
    sharp = np.median(np.linalg.norm(np.diff(rows), axis=1) - 0.38 * np.linalg.norm(rows, axis=1)) > 0
    return bool(two_sided and sharp) and _likeness(rows) > 0.7
