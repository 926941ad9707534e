"""One channel: what its integers mean, and the integers."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecgarchive.errors import UsageError

INT32_MIN, INT32_MAX = -(2**31), 2**31 - 1

_MICROVOLTS = {"nv": 1e-3, "uv": 1.0, "µv": 1.0, "μv": 1.0, "mv": 1e3, "v": 1e6}
_ECG_NAME = re.compile(
    r".*(?:ecg|ekg|electrocardio|einthoven|goldberger|wilson|frank).*"
    r"|(?:lead|ableitung|d[eé]rivation)(?:[ _-].*|\d+|i{1,3}|av[rlf]|v\d)?"
    r"|(?:ml|mod\.?|[ld])? ?i{1,3}|(?:ml|d) ?[1-3]|-?av[rlf]|(?:mod\.?|m)? ?v[1-9]?r?|v[xyz]"
    r"|mcl\d?|c[bcms]\d|v[1-6]-v[1-6]|es|as|ai",
    re.IGNORECASE,
)
NOT_ECG_NAME = re.compile(
    r"eeg|eog|emg|resp|pleth|ppg|s[ap]o2|co2|temp|flow|pressure|snore|marker|status|trigger|annotation"
    r"|quality|lead.?off|imped|gyro|accel"
    r"|(?<![a-z])(?:abp|art|n?i?bp|pap|cvp|icp|eda|gsr|bvp|pcg|acc[xyz]?|hr|rr|pulse)(?![a-z])"
    # The scalp electrodes of the 10-20 system.
    r"|^(?:fp|af|f[ct]?|cp?|tp?|po?|o)(?:z|\d\d?)(?![a-z\d])",
    re.IGNORECASE,
)


def exact_fraction(value: float | int | str | Fraction) -> Fraction:
    """The number as it was written: 0.1 is 1/10, not the nearest binary float."""
    if isinstance(value, Fraction):
        return value
    try:
        return Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"{value!r} is not a finite number.") from None


def microvolts_in(unit: str) -> float | None:
    """How many µV one `unit` is, or None for a unit that is no voltage."""
    return _MICROVOLTS.get(unit.strip().lower())


class Calibration(NamedTuple):
    """From sample `first` on, physical = (digital - baseline) / gain."""

    first: int
    gain: float
    baseline: float


@dataclass(frozen=True, kw_only=True)
class ChannelInfo:
    """A channel without its samples. Sample i lies i / rate seconds after the start of the recording."""

    name: str
    rate: Fraction
    length: int
    unit: str = ""
    gain: float = 1.0
    baseline: float = 0.0
    resolution: int = 16
    """Bits of the source's ADC, against which a ratio is counted."""
    marker: int | None = None
    """The value that the source uses for an invalid sample. No valid sample is ever decoded to it."""
    recalibrations: tuple[Calibration, ...] = ()
    """Later changes of gain or baseline, in order: monitors change their gain in mid-record."""
    header: Mapping[str, Any] = field(default_factory=dict)
    """The source's other fields for this channel, as JSON values."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", exact_fraction(self.rate))
        if self.rate <= 0:
            raise UsageError(f"Channel {self.name!r} has rate {self.rate}; it must be above 0.")
        if not 1 <= self.resolution <= 32:
            raise UsageError(f"Channel {self.name!r} has {self.resolution} bits; 1 to 32 are possible.")
        for _, gain, baseline in self.calibrations:
            if gain == 0 or not (math.isfinite(gain) and math.isfinite(baseline)):
                raise UsageError(
                    f"Channel {self.name!r} has gain {gain} and baseline {baseline}; "
                    "both must be finite, and the gain not 0."
                )

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        return (Calibration(0, self.gain, self.baseline), *self.recalibrations)

    @property
    def least_gain(self) -> float:
        """ADC steps in one unit, where the steps are coarsest."""
        return min(abs(calibration.gain) for calibration in self.calibrations)

    @property
    def duration(self) -> Fraction:
        return self.length / self.rate

    @property
    def fill(self) -> int:
        """The digital value inside a gap."""
        return 0 if self.marker is None else self.marker

    @property
    def is_ecg(self) -> bool:
        """Whether the name is that of an ECG lead, and the rate high enough to find beats."""
        name = self.name.strip().rstrip("+")
        return self.rate >= 100 and bool(_ECG_NAME.fullmatch(name)) and not NOT_ECG_NAME.search(name)

    def index_at(self, seconds: Fraction) -> int:
        """The first sample at or after this time, held within 0 to `length`."""
        return min(max(math.ceil(seconds * self.rate), 0), self.length)

    def cut(self, first: int, stop: int) -> ChannelInfo:
        """The description of samples first to stop, counted from 0 again."""
        if (first, stop) == (0, self.length) and not self.recalibrations:
            return self
        current = [c for c in self.calibrations if c.first <= max(first, 0)][-1]
        later = tuple(
            c._replace(first=c.first - first) for c in self.recalibrations if first < c.first < stop
        )
        return replace(
            self, length=stop - first, gain=current.gain, baseline=current.baseline, recalibrations=later
        )


class Channel:
    """Integer samples with their meaning. `valid` is False in gaps and at invalid samples."""

    info: ChannelInfo
    digital: NDArray[np.int32]
    first: int
    """Index of `digital[0]` in the whole record."""

    def __init__(
        self,
        name: str,
        digital: ArrayLike,
        rate: float | Fraction,
        *,
        unit: str = "mV",
        gain: float = 1.0,
        baseline: float = 0.0,
        resolution: int | None = None,
        valid: ArrayLike | None = None,
        marker: int | None = None,
    ) -> None:
        samples = _as_int32(name, digital)
        mask = None if marker is None else samples != marker
        if valid is not None:
            mask = np.asarray(valid, dtype=bool)
            if mask.shape != samples.shape:
                raise UsageError(f"Channel {name!r} has {samples.size} samples but {mask.size} valid flags.")
        if resolution is None:
            spread = int(samples.max()) - int(samples.min()) if samples.size else 0
            resolution = max(16, spread.bit_length())
        self.info = ChannelInfo(
            name=name,
            rate=exact_fraction(rate),
            length=samples.size,
            unit=unit,
            gain=float(gain),
            baseline=float(baseline),
            resolution=int(resolution),
            marker=None if marker is None else int(marker),
        )
        self.digital, self._valid, self.first = samples, mask, 0

    @classmethod
    def of(
        cls,
        info: ChannelInfo,
        digital: NDArray[np.int32],
        valid: NDArray[np.bool_] | None = None,
        first: int = 0,
    ) -> Channel:
        """Wrap samples as they are; `info` describes exactly these. No mask means that all are valid."""
        channel = cls.__new__(cls)
        channel.info, channel.digital, channel._valid, channel.first = info, digital, valid, first
        return channel

    @property
    def name(self) -> str:
        return self.info.name

    @property
    def unit(self) -> str:
        return self.info.unit

    @property
    def rate(self) -> Fraction:
        return self.info.rate

    @property
    def gain(self) -> float:
        return self.info.gain

    @property
    def baseline(self) -> float:
        return self.info.baseline

    @property
    def valid(self) -> NDArray[np.bool_]:
        if self._valid is None:
            self._valid = np.ones(self.digital.size, dtype=bool)
        return self._valid

    @property
    def physical(self) -> NDArray[np.float64]:
        """The samples in `unit`, NaN where invalid."""
        values = self.digital.astype(np.float64)
        calibrations = self.info.calibrations
        stops = [c.first for c in calibrations[1:]] + [values.size]
        for (first, gain, baseline), stop in zip(calibrations, stops, strict=True):
            values[first:stop] -= baseline
            values[first:stop] /= gain
        if self._valid is not None:
            values[~self._valid] = np.nan
        return values

    @property
    def time(self) -> NDArray[np.float64]:
        """Seconds from the start of the record, for each sample."""
        return np.arange(self.first, self.first + self.digital.size) / float(self.rate)

    def __len__(self) -> int:
        return self.digital.size

    def __repr__(self) -> str:
        return f"Channel({self.name!r}, {len(self)} samples at {float(self.rate):g} Hz)"


def _as_int32(name: str, digital: ArrayLike) -> NDArray[np.int32]:
    samples = np.asarray(digital)
    if samples.ndim != 1:
        raise UsageError(f"Channel {name!r} needs a one-dimensional array, not shape {samples.shape}.")
    if samples.size and samples.dtype.kind not in "iu":
        raise UsageError(
            f"Channel {name!r} needs the ADC's integers, not {samples.dtype}. "
            "Scale and round physical values yourself, and give the scale as gain=."
        )
    if samples.size and not INT32_MIN <= int(samples.min()) <= int(samples.max()) <= INT32_MAX:
        raise UsageError(f"Channel {name!r} has values that do not fit a signed 32-bit integer.")
    return np.ascontiguousarray(samples, dtype=np.int32)


def common_rate(channels: Iterable[ChannelInfo]) -> Fraction:
    """The greatest rate of which each channel's is a whole multiple."""
    rates = [channel.rate for channel in channels]
    return Fraction(math.gcd(*(r.numerator for r in rates)), math.lcm(*(r.denominator for r in rates)))


def true_runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The start and stop of each run of True, one run a row."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
