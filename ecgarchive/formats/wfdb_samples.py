"""One WFDB signal file, read by frames. A frame holds one or more samples of each of the file's signals."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.errors import SourceError
from ecgarchive.formats.wfdb_header import DIFFERENCES, FORMAT_BITS, Signal

_FLAC = (508, 516, 524)
_FLAC_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}
# The bytes needed for the first 1, 2, ... samples of a group that is packed together.
_GROUP_BYTES = {
    8: (1,),
    16: (2,),
    24: (3,),
    32: (4,),
    61: (2,),
    80: (1,),
    160: (2,),
    212: (2, 3),
    310: (2, 4, 4),
    311: (2, 3, 4),
}
# Unpacking is quickest while its temporary arrays stay in the processor's cache.
_STEP_SAMPLES = 1 << 17


class SignalFile:
    def __init__(self, path: Path, signals: list[Signal], warnings: list[str]) -> None:
        if not path.is_file():
            raise SourceError(f"The signal file {path} is missing. Put it beside its header.")
        self.path, self.signals, self._warnings = path, signals, warnings
        self._format, self._offset = signals[0].format, signals[0].offset
        if any(signal.format != self._format for signal in signals):
            raise SourceError(f"The header gives the signals of {path} different formats; a file has one.")
        self._width = sum(signal.per_frame for signal in signals)
        self._step = max(_STEP_SAMPLES // self._width, 1) * (8 if self._format in _FLAC else 1)
        self.frames = self._count_flac_frames() if self._format in _FLAC else self._count_frames()
        """The whole frames that the file holds."""
        self.checked_frames: int | None = None
        """How many frames the header's checksums cover, where they can be checked."""
        self._summed_frames, self._sums = 0, [0] * len(signals)
        self._levels = {0: [signal.initial for signal in signals]}

    def read(self, first: int, stop: int) -> list[NDArray[np.integer]]:
        """Each signal's samples in these frames, as stored: before any skew."""
        samples = self._integrate(first, stop) if self._format == DIFFERENCES else self._stored(first, stop)
        if self.checked_frames is not None and first <= self._summed_frames < stop:
            self._add_to_checksums(samples, first, stop)
        return samples

    def read_in_steps(self, first: int, stop: int) -> Iterator[tuple[int, list[NDArray[np.integer]]]]:
        for frame in range(first, stop, self._step):
            yield frame, self.read(frame, min(frame + self._step, stop))

    def _count_frames(self) -> int:
        group = _GROUP_BYTES[self._format]
        groups, rest = divmod(max(self.path.stat().st_size - self._offset, 0), group[-1])
        return (groups * len(group) + sum(needed <= rest for needed in group)) // self._width

    def _stored(self, first: int, stop: int) -> list[NDArray[np.integer]]:
        if self._format in _FLAC:
            return self._read_flac(first, stop)
        # Bytes are handed to wfdb, never a path, which it might take for a URL or a pattern.
        from wfdb.io._signal import DATA_LOAD_TYPES, _rd_dat_signals

        group = _GROUP_BYTES[self._format]
        first_group, lead = divmod(first * self._width, len(group))
        count = lead + (stop - first) * self._width
        whole, last = divmod(count - 1, len(group))
        raw = np.zeros((whole + 1) * group[-1], dtype=np.uint8)
        with self.path.open("rb") as file:
            file.seek(self._offset + first_group * group[-1])
            if file.readinto(raw.data) < whole * group[-1] + group[last]:
                raise SourceError(f"{self.path} became shorter while it was read. Try again.")
        flat = raw.view(DATA_LOAD_TYPES[str(self._format)])
        if self._format != DIFFERENCES:
            padded = (whole + 1) * len(group)
            (flat,) = _rd_dat_signals(
                file_name=None,
                dir_name=None,
                pn_dir=None,
                fmt=str(self._format),
                n_sig=1,
                sig_len=padded,
                byte_offset=0,
                samps_per_frame=[1],
                skew=[0],
                init_value=[0],
                sampfrom=0,
                sampto=padded,
                no_file=True,
                sig_data=flat,
            )
        frames, column, samples = flat[lead:count].reshape(-1, self._width), 0, []
        for signal in self.signals:
            samples.append(frames[:, column : column + signal.per_frame].reshape(-1))
            column += signal.per_frame
        return samples

    def _integrate(self, first: int, stop: int) -> list[NDArray[np.integer]]:
        """Format 8 holds differences, so go on from the nearest frame at which the values are known."""
        known = first if first in self._levels else max(frame for frame in self._levels if frame <= first)
        levels = self._levels[known]
        for frame in range(known, first, self._step):
            skipped = self._stored(frame, min(frame + self._step, first))
            levels = [
                level + int(steps.sum(dtype=np.int64)) for level, steps in zip(levels, skipped, strict=True)
            ]
        differences = self._stored(first, stop)
        samples = [steps.cumsum(dtype=np.int64) + at for at, steps in zip(levels, differences, strict=True)]
        if any(values.min() < INT32_MIN or values.max() > INT32_MAX for values in samples):
            raise SourceError(f"The differences in {self.path} add up to more than 32 bits.")
        self._levels[first], self._levels[stop] = levels, [int(values[-1]) for values in samples]
        return samples

    def _count_flac_frames(self) -> int:
        import soundfile

        with self.path.open("rb") as file:
            if file.read(4) != b"fLaC":
                raise SourceError(f"{self.path} is no FLAC file, as its format {self._format} demands.")
            file.seek(0)
            with soundfile.SoundFile(file) as sound:
                channels, bits, samples = sound.channels, _FLAC_BITS.get(sound.subtype, 32), sound.frames
        per_frame = {signal.per_frame for signal in self.signals}
        if channels != len(self.signals) or bits > FORMAT_BITS[self._format] or len(per_frame) > 1:
            raise SourceError(f"{self.path} holds {channels} signals of {bits} bits, unlike its header.")
        samples = max(samples - self._offset, 0)
        return self._decodable_frames(samples // self.signals[0].per_frame)

    def _decodable_frames(self, claimed: int) -> int:
        """A FLAC file that is cut short still claims its whole length, so search for its real end."""
        good, bad, frames = 0, claimed + 1, claimed
        while bad - good > 1:
            try:
                self._read_flac(frames - 1, frames)
                good = frames
            except SourceError:
                bad = frames
            frames = (good + bad) // 2
        return good

    def _read_flac(self, first: int, stop: int) -> list[NDArray[np.integer]]:
        import soundfile

        per_frame = self.signals[0].per_frame
        count = (stop - first) * per_frame
        try:
            with self.path.open("rb") as file, soundfile.SoundFile(file) as sound:
                sound.seek(self._offset + first * per_frame)
                table = sound.read(count, dtype="int32", always_2d=True)
                shift = 32 - _FLAC_BITS[sound.subtype]
        except soundfile.SoundFileError as error:
            raise SourceError(f"The FLAC data of {self.path} are damaged: {error}") from error
        if len(table) != count:
            raise SourceError(f"The FLAC data of {self.path} end before frame {stop}.")
        return [column >> shift for column in table.T]

    def _add_to_checksums(self, samples: list[NDArray[np.integer]], first: int, stop: int) -> None:
        for index, (signal, values) in enumerate(zip(self.signals, samples, strict=True)):
            new = values[(self._summed_frames - first) * signal.per_frame :]
            total = self._sums[index] = (self._sums[index] + int(new.sum(dtype=np.int16))) % 65536
            if (
                stop == self.checked_frames
                and signal.checksum is not None
                and (total - signal.checksum) % 65536
            ):
                self._warnings.append(
                    f"The checksum of {signal.name!r} in {self.path.name} is {total}, "
                    f"but its header says {signal.checksum % 65536}."
                )
        self._summed_frames = stop
