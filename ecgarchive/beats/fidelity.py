"""What lossy coding changed in each beat: its timing, QRS amplitude and ST level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgarchive.beats.slopes import read_only
from ecgarchive.channels import Channel, microvolts_in
from ecgarchive.errors import UsageError
from ecgarchive.jit import kernel

# Seconds from the R peak.
_QRS_REACH = 0.06
_LARGEST_SHIFT = 0.04
_ISOELECTRIC = (-0.09, -0.07)
_ST_SEGMENT = (0.10, 0.12)
_REACH = 0.12


@dataclass(frozen=True)
class BeatChanges:
    """Absolute changes, one for each beat measured. Amplitudes are empty if the unit is no voltage."""

    timing_ms: NDArray[np.float64]
    qrs_amplitude_uv: NDArray[np.float64]
    st_level_uv: NDArray[np.float64]


def beat_changes(source: Channel, decoded: Channel, peaks: NDArray[np.int64]) -> BeatChanges:
    """Compare the beats at these samples, unless near an end, an invalid sample or a change of gain."""
    if len(source) != len(decoded):
        raise UsageError(
            f"Channel {source.name!r} has {len(source)} samples and its decoded copy {len(decoded)}; "
            "give the same stretch of both."
        )
    rate = float(source.rate)
    reach = int(_REACH * rate) + 3
    peaks = np.asarray(peaks, dtype=np.int64)
    peaks = peaks[(peaks >= reach) & (peaks < len(source) - reach)]
    firsts, gains, _ = np.array(source.info.calibrations).T
    for obstacles in (np.flatnonzero(~(source.valid & decoded.valid)), firsts[1:]):
        if obstacles.size:
            before = np.searchsorted(obstacles, peaks - reach)
            peaks = peaks[before == np.searchsorted(obstacles, peaks + reach, side="right")]
    shift, amplitude, level = _changes(read_only(source.digital), read_only(decoded.digital), peaks, rate)
    microvolts = microvolts_in(source.unit)
    if microvolts is None:
        return BeatChanges(shift * 1000 / rate, np.zeros(0), np.zeros(0))
    step = microvolts / np.abs(gains[np.searchsorted(firsts, peaks, side="right") - 1])
    return BeatChanges(shift * 1000 / rate, amplitude * step, level * step)


@kernel
def _mean(samples: NDArray[np.int32], peak: int, window: tuple[float, float], rate: float) -> float:
    first, last, total = round(window[0] * rate), round(window[1] * rate), 0.0
    for index in range(peak + first, peak + last + 1):
        total += float(samples[index])
    return total / (last - first + 1)


@kernel
def _amplitude_and_level(samples: NDArray[np.int32], peak: int, rate: float) -> tuple[float, float]:
    reach, low, high = round(_QRS_REACH * rate), np.inf, -np.inf
    for index in range(peak - reach, peak + reach + 1):
        low, high = min(low, float(samples[index])), max(high, float(samples[index]))
    return high - low, _mean(samples, peak, _ST_SEGMENT, rate) - _mean(samples, peak, _ISOELECTRIC, rate)


@kernel(fastmath=True)
def _misfit(source: NDArray[np.int32], other: NDArray[np.int32], peak: int, reach: int, lag: int) -> float:
    """The spread of the difference between the source's QRS complex and the other signal, `lag` later."""
    ours, theirs = source[peak - reach :], other[peak - reach + lag :]
    total, squares, offset = 0.0, 0.0, float(theirs[0]) - float(ours[0])
    for index in range(2 * reach + 1):
        difference = float(theirs[index]) - float(ours[index]) - offset
        total, squares = total + difference, squares + difference * difference
    return squares - total * total / (2 * reach + 1)


@kernel
def _best_lag(source: NDArray[np.int32], other: NDArray[np.int32], peak: int, rate: float) -> float:
    """Walks downhill from no lag, so that it cannot jump to another wave, and ends between samples."""
    reach, limit, lag = round(_QRS_REACH * rate), int(_LARGEST_SHIFT * rate), np.int64(0)
    while True:
        before = _misfit(source, other, peak, reach, lag - 1)
        here = _misfit(source, other, peak, reach, lag)
        after = _misfit(source, other, peak, reach, lag + 1)
        if here <= min(before, after):
            curvature = before + after - 2 * here
            return lag + ((before - after) / (2 * curvature) if curvature > 0 else 0.0)
        if abs(lag) >= limit:
            return float(lag)
        lag += 1 if after < before else -1


@kernel
def _changes(
    source: NDArray[np.int32], decoded: NDArray[np.int32], peaks: NDArray[np.int64], rate: float
) -> NDArray[np.float64]:
    """Rows of timing in samples, and amplitude and level in ADC steps."""
    changes = np.zeros((3, peaks.size))
    for beat in range(peaks.size):
        peak = peaks[beat]
        amplitude, level = _amplitude_and_level(source, peak, rate)
        new_amplitude, new_level = _amplitude_and_level(decoded, peak, rate)
        changes[0, beat] = abs(_best_lag(source, decoded, peak, rate) - _best_lag(source, source, peak, rate))
        changes[1, beat], changes[2, beat] = abs(new_amplitude - amplitude), abs(new_level - level)
    return changes
