"""Small synthetic records that between them use every part of the format of the codec `beat`.

`CASES` maps a name to a function that makes the recording, and the options to ingest it with.
"""

from fractions import Fraction
from functools import partial

import numpy as np

from ecgarchive import Channel, Recording
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg

MARKER = -2048


def leads(seconds, rate, names=("II", "V1"), seed=0):
    return [channel.digital.copy() for channel in synthetic_ecg(seconds, rate, names, seed).channels]


def recording_of(rows, rate, names=None, **meaning):
    names = names or [f"lead {number}" for number in range(len(rows))]
    return Recording(
        [Channel(name, row, rate, gain=200, **meaning) for name, row in zip(names, rows, strict=True)]
    )


def twelve_leads(seconds=6, rate=250):
    """Four limb leads are worked out from I and II, as a recorder does."""
    one, two, _, _, _, _, *chest = leads(seconds, rate, TWELVE_LEADS)
    limbs = [two - one, np.rint(-(one + two) / 2), np.rint(one - two / 2), np.rint(two - one / 2)]
    rows = [row.astype(np.int32) for row in (one, two, *limbs, *chest)]
    return recording_of(rows, rate, TWELVE_LEADS, resolution=12)


def gaps():
    """Single invalid samples, whole blocks of them, gaps at both ends, and a channel with nothing else."""
    rate = 100
    one, two = leads(260, rate)
    one[:30] = one[500] = one[503] = two[1234:1300] = two[-7:] = MARKER
    one[20 * rate : 240 * rate] = two[20 * rate : 240 * rate] = MARKER
    return recording_of([one, np.full_like(one, MARKER), two], rate, resolution=12, marker=MARKER)


def marker_within_range():
    """The marker is 0, in the midst of the signal. One lead has it as a valid sample too."""
    one, two = leads(15, 200)
    flagged = np.ones(two.size, dtype=bool)
    flagged[700:760] = False
    return Recording(
        [
            Channel("II", one, 200, gain=200, resolution=12, marker=0),
            Channel("V1", two, 200, gain=200, resolution=12, marker=0, valid=flagged),
        ]
    )


def lattices():
    """Rescaled after digitising: by a whole factor, by a fraction, and unevenly."""
    one, two, three = leads(30, 200, ("II", "V1", "V5"))
    uneven = np.cumsum(np.random.default_rng(1).integers(5, 12, 2048))
    return recording_of([8 * one + 3, np.floor(4.88 * two).astype(int), uneven[three + 1024]], 200)


def flat_stretches():
    """A lead comes off twice, one saturates, and one never moves."""
    one, two = leads(30, 200)
    one[900:2700], one[4000:4400] = 511, -512
    return recording_of([one, np.clip(two, -25, 20), np.full_like(one, 7)], 200, resolution=12)


def noise():
    rows = np.random.default_rng(2).integers(-(2**31), 2**31, (2, 600))
    rows[0, :2] = -(2**31), 2**31 - 1
    return recording_of(rows, 250)


def full_scale():
    """Beats that fill 32 bits and saturate, with noise in the lowest bits so that there is no lattice."""
    rows = np.array(leads(12, 250), dtype=np.int64) * 2**24
    rows += np.random.default_rng(5).integers(2**24, size=rows.shape)
    return recording_of(np.clip(rows, -(2**31), 2**31 - 1), 250)


def spikes():
    """Rare jumps far beyond anything expected."""
    [row] = leads(12, 250, ("II",))
    row[[400, 1700, 1701, 2500]] += np.array([30_000, -900_000, 700, 5_000], dtype=np.int32)
    return recording_of([row], 250)


def hum():
    rate = 360
    wave = np.sin(2 * np.pi * 50 * np.arange(20 * rate) / rate)
    rows = [
        row + np.rint(size * wave).astype(int) for row, size in zip(leads(20, rate), (40, 15), strict=True)
    ]
    return recording_of(rows, rate, resolution=12)


def changing_beats(seconds=120.4, rate=128):
    """Three shapes of beat, at a high gain, whose size follows the breath. The last block is very short."""
    recording = synthetic_ecg(seconds, rate, seed=3)
    rows = np.array([channel.digital for channel in recording.channels], dtype=float)
    peaks = recording.info.annotations[0].tick[1:-1]
    for peak, kind in zip(peaks, np.random.default_rng(4).integers(4, size=len(peaks)), strict=True):
        beat = rows[:, peak - rate // 4 : peak + rate // 2]
        beat *= np.array([[1, 1, -1, 0.6], [1, 1, 2, -2]])[:, kind, None]
    breath = 3 + np.sin(1.3 * np.arange(rows.shape[1]) / rate)
    return recording_of(np.rint(breath * rows).astype(int), rate)


def racing():
    """Beats so close that they cut each other's templates short."""
    return recording_of(np.concatenate([leads(16, 250), leads(40, 110, seed=1)], axis=1), 250, resolution=12)


def few_samples(count):
    return recording_of([row[80 : 80 + count] for row in leads(1, 200)], 200, resolution=12)


def mixed_rates():
    [fast], [slow] = leads(10, 500, ("II",)), leads(8, 125, ("V1",))
    pressure = np.rint(90 + 20 * np.sin(np.arange(25) / 3)).astype(int)
    return Recording(
        [
            Channel("II", fast, 500, gain=200, resolution=12),
            Channel("pressure", pressure, Fraction(5, 2), unit="mmHg", resolution=8),
            Channel("unused", np.zeros(0, dtype=int), 125),
            Channel("lost", np.full(100, MARKER), 10, marker=MARKER),
            Channel("V1", slow, 125, gain=200, resolution=12),
        ]
    )


def nothing_valid():
    return recording_of([np.full(500, MARKER)], 250, marker=MARKER)


def long_and_slow():
    """Long enough for several sections in either mode, and at a rate that keeps it small."""
    return synthetic_ecg(1930, 20, ("II",))


two_leads = partial(synthetic_ecg, 30, 360)

CASES = {
    "exact": (two_leads, {}),
    "peak-error": (two_leads, {"max_error": 1}),
    "peak-error-large": (two_leads, {"max_error": 5}),
    "prd": (partial(synthetic_ecg, 70, 250), {"max_prd": 9}),
    "prd-tight": (two_leads, {"max_prd": 1.5}),
    "prd-and-peak-error": (two_leads, {"max_prd": 12, "max_error": 4}),
    "ratio": (two_leads, {"ratio": 20}),
    "exact-region-peak-error": (two_leads, {"max_error": 1, "keep_exact": [(5, 8)]}),
    "exact-region-prd": (two_leads, {"max_prd": 10, "keep_exact": [(5, 8)]}),
    "twelve-leads": (twelve_leads, {}),
    "twelve-leads-peak-error": (twelve_leads, {"max_error": 1}),
    "twelve-leads-prd": (twelve_leads, {"max_prd": 10}),
    "gaps": (gaps, {}),
    "gaps-prd": (gaps, {"max_prd": 12, "keep_exact": [(4, 6)]}),
    "marker-peak-error": (marker_within_range, {"max_error": 2}),
    "marker-prd": (marker_within_range, {"max_prd": 15, "keep_exact": [(3, 5)]}),
    "lattices": (lattices, {}),
    "lattices-peak-error": (lattices, {"max_error": 9}),
    "flat": (flat_stretches, {}),
    "flat-prd": (flat_stretches, {"max_prd": 20}),
    "flat-prd-and-peak-error": (flat_stretches, {"max_prd": 15, "max_error": 3}),
    "noise": (noise, {}),
    "noise-prd": (noise, {"max_prd": 30, "keep_exact": [(1, 1.2)]}),
    "full-scale": (full_scale, {}),
    "full-scale-prd": (full_scale, {"max_prd": 10}),
    "spikes": (spikes, {}),
    "spikes-ratio": (spikes, {"ratio": 12}),
    "hum-prd": (hum, {"max_prd": 8}),
    "changing-beats": (changing_beats, {}),
    "changing-beats-prd": (changing_beats, {"max_prd": 10}),
    "racing": (racing, {}),
    "racing-prd": (racing, {"max_prd": 10}),
    "one-sample": (partial(few_samples, 1), {}),
    "few-samples-prd": (partial(few_samples, 40), {"max_prd": 30}),
    "mixed-rates": (mixed_rates, {}),
    "mixed-rates-prd": (mixed_rates, {"max_prd": 10}),
    "nothing-valid": (nothing_valid, {}),
    "sections": (long_and_slow, {"max_error": 3}),
    "sections-prd": (long_and_slow, {"max_prd": 30}),
}
