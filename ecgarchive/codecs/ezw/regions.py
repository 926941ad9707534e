"""Finding the QRS complex and the T wave of each beat, whose coefficients the threshold must spare."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.framing import Integers, Reals, spaced_beats

# In seconds. The two scales are the paper's 4 and 8 samples, at 360 Hz.
_QRS_SCALE, _T_SCALE = 0.011, 0.022
_QRS_REACH = 0.1
_T_EARLIEST, _T_LATEST, _T_HALF_WIDTH = 0.14, 0.5, 0.08
_SHORTEST_BEAT = 0.18
_T_SHARE_OF_BEAT = 0.65
_QRS_SLOPE_SHARE = 0.15


def _haar_bands(samples: Reals, scale: int) -> tuple[Reals, Reals]:
    """The undecimated Haar approximation and detail, centred on each sample."""
    sums = np.cumsum(np.pad(samples, (scale + 1, scale - 1), mode="edge"))
    before, after = sums[scale:-scale] - sums[: -2 * scale], sums[2 * scale :] - sums[scale:-scale]
    return after + before, after - before


def _qrs_bounds(samples: Reals, beats: Integers, rate: float) -> tuple[Integers, Integers]:
    """The first and last steep samples near each R peak."""
    reach = round(_QRS_REACH * rate)
    _, details = _haar_bands(samples, max(1, round(_QRS_SCALE * rate / 2)))
    slopes = np.abs(details.take(beats[:, None] + np.arange(-reach, reach + 1), mode="clip"))
    steep = slopes >= _QRS_SLOPE_SHARE * slopes.max(axis=1, keepdims=True)
    return beats - reach + steep.argmax(axis=1), beats + reach - steep[:, ::-1].argmax(axis=1)


def _t_peaks(samples: Reals, beats: Integers, rate: float) -> Integers:
    """Where the smoothed signal strays farthest from the chord across the time in which a T wave can lie."""
    smooth, _ = _haar_bands(samples, max(1, round(_T_SCALE * rate / 2)))
    intervals = np.diff(beats, append=beats[-1] + rate)
    searched = np.clip(_T_SHARE_OF_BEAT * intervals / rate, _T_EARLIEST, _T_LATEST) - _T_EARLIEST
    along = np.linspace(0, 1, 64)
    places = beats[:, None] + np.rint((_T_EARLIEST + searched[:, None] * along) * rate).astype(np.int64)
    heights = smooth.take(places, mode="clip")
    chords = heights[:, :1] * (1 - along) + heights[:, -1:] * along
    return places[np.arange(beats.size), np.abs(heights - chords).argmax(axis=1)]


def protected_samples(samples: Reals, beats: Integers, rate: float) -> NDArray[np.bool_]:
    """True inside the QRS complexes and T waves of one channel."""
    changes = np.zeros(samples.size + 1, dtype=np.int64)
    beats = spaced_beats(beats, max(8, round(_SHORTEST_BEAT * rate)))
    if beats.size and samples.size > _QRS_REACH * rate:
        peaks, half = _t_peaks(samples, beats, rate), round(_T_HALF_WIDTH * rate)
        for first, last in (_qrs_bounds(samples, beats, rate), (peaks - half, peaks + half)):
            np.add.at(changes, np.clip(first, 0, samples.size), 1)
            np.add.at(changes, np.clip(last + 1, 0, samples.size), -1)
    return np.cumsum(changes[:-1]) > 0
