"""The transform mode of `beat`: shapes are subtracted at each beat, and the rest is coded as wavelets.

docs/codecs/beat-transform.md specifies the bytes.
"""

from __future__ import annotations

from ecgarchive.codecs.beat_transform.block import STREAM
from ecgarchive.codecs.beat_transform.decoder import TransformDecoder
from ecgarchive.codecs.interface import Decoder, Encoder, Method, Signal


class _BeatTransform:
    streams: tuple[str, ...] = (STREAM,)
    bounds_peak = False

    def encoder(self, signal: Signal) -> Encoder:
        # Imported here because it brings in scipy, which a process that only reads should not wait for.
        from ecgarchive.codecs.beat_transform.encoder import TransformEncoder

        return TransformEncoder(signal)

    def decoder(self, model: bytes, channels: int, length: int) -> Decoder:
        return TransformDecoder(model, channels, length)


METHOD: Method = _BeatTransform()
