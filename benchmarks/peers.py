"""The codecs that ours are measured against. Samples are integer arrays of channels by time."""

import io

import numpy as np
import soundfile
from numpy.typing import NDArray

Samples = NDArray[np.integer]
FLAC_CHANNELS = 8


def flac_encode(samples: Samples, rate: float) -> bytes:
    """One FLAC file at level 8, of up to 8 channels and 24 bits."""
    narrow = samples.min() >= -(2**15) and samples.max() < 2**15
    # libsndfile takes 24-bit samples from the top of 32.
    frames = samples.T.astype(np.int16) if narrow else samples.T.astype(np.int32) << 8
    file = io.BytesIO()
    subtype = "PCM_16" if narrow else "PCM_24"
    soundfile.write(file, frames, max(1, round(rate)), subtype, format="FLAC", compression_level=1.0)
    return file.getvalue()


def flac_decode(data: bytes) -> Samples:
    with soundfile.SoundFile(io.BytesIO(data)) as file:
        if file.subtype == "PCM_16":
            return file.read(dtype="int16", always_2d=True).T
        return file.read(dtype="int32", always_2d=True).T >> 8


def flac_size(samples: Samples, rate: float, peak_error: int = 0) -> int:
    """Bytes for any channels of up to 32 bits, requantised as coarsely as the peak error allows.

    Channels go eight to a file. The low byte of samples wider than 24 bits goes in a file of its own.
    """
    counts = (samples.astype(np.int64) + peak_error) // (2 * peak_error + 1)
    planes = [counts] if counts.min() >= -(2**23) and counts.max() < 2**23 else [counts >> 8, counts & 255]
    return sum(
        len(flac_encode(plane[first : first + FLAC_CHANNELS], rate))
        for plane in planes
        for first in range(0, len(plane), FLAC_CHANNELS)
    )


def pcodec_size(samples: Samples) -> int:
    """Bytes at pcodec's default level, each channel by itself and in the narrowest type that holds it."""
    from pcodec import ChunkConfig, standalone

    kind = np.int16 if samples.min() >= -(2**15) and samples.max() < 2**15 else np.int32
    return sum(len(standalone.simple_compress(row.astype(kind), ChunkConfig())) for row in samples)


def sz3_size(samples: Samples, peak_error: int) -> int:
    """Bytes of SZ3, each channel by itself, so that its output rounds to integers within the peak error."""
    from pysz import sz, szConfig, szErrorBoundMode

    total = 0
    for row in samples.astype(np.float64):
        config = szConfig()
        config.errorBoundMode = szErrorBoundMode.ABS
        config.absErrorBound = peak_error + 0.499
        packed, _ = sz.compress(np.ascontiguousarray(row), config)
        restored, _ = sz.decompress(packed, np.float64, row.shape)
        if np.abs(np.rint(restored) - row).max() > peak_error:
            raise SystemExit(f"SZ3 broke a peak error of {peak_error}.")
        total += packed.size
    return total
