"""The predictive mode of the codec `beat`, for exact and peak-error requests.

docs/codecs/beat-predictive.md specifies it.
"""

from __future__ import annotations

from ecgarchive.codecs.beat_predictive.decoder import STREAM, PredictiveDecoder
from ecgarchive.codecs.interface import Decoder, Encoder, Method, Signal


class _BeatPredictive:
    streams: tuple[str, ...] = (STREAM,)
    bounds_peak = True

    def encoder(self, signal: Signal) -> Encoder:
        # A process that only reads does not pay for importing the encoder.
        from ecgarchive.codecs.beat_predictive.encoder import PredictiveEncoder

        return PredictiveEncoder(signal)

    def decoder(self, model: bytes, channels: int, length: int) -> Decoder:
        return PredictiveDecoder(model, channels, length)


METHOD: Method = _BeatPredictive()
