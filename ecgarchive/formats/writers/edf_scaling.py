"""Fitting a calibration and a sampling rate into the 8-character numbers of an EDF header."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import ChannelInfo, common_rate
from ecgarchive.errors import ExportError
from ecgarchive.formats.edf_header import number_in
from ecgarchive.formats.writers.job import Contents, Job, plain_decimal

_WIDTH = 8
_MAX_RECORDS = 10**_WIDTH - 1
_ADVISED_RECORD_BYTES = 61440
# EDFlib, which many programs use, opens no file with larger ones.
_MAX_RECORD_BYTES = 10 << 20
_SEARCHED = 1 << 16
_EXACT_STEPS = 1e-6


def range_fields(job: Job, channel: ChannelInfo, contents: Contents, bits: int) -> dict[str, str]:
    """Digital limits around the samples, chosen so that their physical values need no rounding."""
    least, most = -(1 << bits - 1), (1 << bits - 1) - 1
    if not contents.fits(least, most):
        wider = "BDF" if contents.fits(-(1 << 23), (1 << 23) - 1) else "WFDB"
        raise ExportError(
            f"{channel.name!r} has values from {contents.low} to {contents.high}, "
            f"which do not fit {bits} bits. Export as {wider} or NPZ."
        )
    low = min(contents.low or 0, most - 1)
    high = max(contents.high or 0, low + 1)
    fields, errors = {}, []
    # Widest first, as some readers take a sample at a limit for an overflow.
    for end, allowed, candidates in (
        ("min", range(least, low + 1), np.arange(max(least, low - _SEARCHED), low + 1)),
        ("max", range(high, most + 1), np.arange(min(most, high + _SEARCHED), high - 1, -1)),
    ):
        own = number_in(str(channel.header.get(f"digital_{end}")))
        choices = (
            [_best_limit(channel, np.array([int(own)]))] if own is not None and int(own) in allowed else []
        )
        if not choices or choices[0][0] > _EXACT_STEPS:
            choices.append(_best_limit(channel, candidates))
        error, fields[f"digital_{end}"], fields[f"physical_{end}"] = min(choices)
        errors.append(error)
    if max(errors) >= 0.5:
        raise ExportError(
            f"The calibration of {channel.name!r} cannot be written in EDF's numbers of {_WIDTH} characters. "
            "Export as WFDB or NPZ."
        )
    if max(errors) > _EXACT_STEPS:
        job.warn(
            f"The calibration of {channel.name!r} is rounded to {_WIDTH} characters, "
            f"which moves physical values by up to {max(errors):.2g} ADC steps."
        )
    return fields


def _best_limit(channel: ChannelInfo, candidates: NDArray[np.int64]) -> tuple[float, str, str]:
    """The least rounding error in ADC steps, with the first digital and physical value that have it."""
    exact = (candidates - channel.baseline) / channel.gain
    rounded = _rounded_to_field(exact)
    errors = np.maximum(np.abs((rounded - exact) * channel.gain), _EXACT_STEPS / 100)
    best = int(np.argmin(errors))
    return float(errors[best]), str(candidates[best]), plain_decimal(rounded[best])


def _rounded_to_field(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The nearest numbers that 8 characters can spell."""
    values = np.clip(values, -(10 ** (_WIDTH - 1) - 1), 10**_WIDTH - 1)
    whole_digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1
    scale = 10.0 ** np.maximum(_WIDTH - 1 - whole_digits - (values < 0), 0)
    return np.rint(values * scale) / scale


def record_duration(channels: tuple[ChannelInfo, ...], duration: Fraction, sample_bytes: int) -> Fraction:
    """Seconds in a data record: whole samples of each channel, no padding if possible, and near 1."""
    shortest = 1 / common_rate(channels)
    # A decimal fraction has only twos and fives in its denominator.
    shortest *= shortest.denominator // math.gcd(shortest.denominator, 10 ** (_WIDTH - 2))
    bytes_a_second = sum(channel.rate for channel in channels) * sample_bytes
    ideal = min(Fraction(1), _ADVISED_RECORD_BYTES / bytes_a_second)
    units = math.ceil(duration / shortest)
    nearest = max(int(ideal / shortest), 1)
    divisors = [n for n in range(1, math.isqrt(units) + 1) if units % n == 0]
    # Tiny data records cost a time stamp each, which a long recording should not pay.
    fitting = [
        n
        for d in divisors
        for n in (d, units // d)
        if n <= 4 * nearest and (10 * n >= nearest or units <= 10**5 * n)
    ]
    if units * shortest != duration and duration >= 10:
        fitting = []
    fitting.sort(key=lambda n: abs(math.log(n / nearest)))
    for multiple in (*fitting, *range(nearest, nearest + 1000)):
        seconds = multiple * shortest
        is_spelled = len(plain_decimal(seconds)) <= _WIDTH and Fraction(plain_decimal(seconds)) == seconds
        if (
            is_spelled
            and seconds * bytes_a_second <= _MAX_RECORD_BYTES
            and duration / seconds <= _MAX_RECORDS
        ):
            return seconds
    rates = ", ".join(sorted({plain_decimal(channel.rate) for channel in channels}))
    raise ExportError(f"No EDF data record holds whole samples at {rates} Hz. Export as WFDB or NPZ.")
