"""Wavelet networks (Yang, Jia and Yang, 2001). Specified in docs/codecs/wavelet-net.md."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks
from ecgarchive.codecs.interface import Decoder, Encoder, Method, Signal
from ecgarchive.codecs.wavelet_net.frames import LONGEST_FRAME, render
from ecgarchive.codecs.wavelet_net.streams import STREAMS, first_contexts, read_block
from ecgarchive.errors import DamageError
from ecgarchive.threads import spread


class _NetworkDecoder:
    def __init__(self, model: bytes, channels: int) -> None:
        self._contexts, self._channels = first_contexts(model), channels

    def decode(self, blocks: Blocks) -> NDArray[np.int32]:
        edges, sizes = blocks.edges - blocks.edges[0], np.diff(blocks.edges)
        streams = [blocks.streams[name] for name in STREAMS]
        if ((sizes < 1) | (sizes > LONGEST_FRAME)).any() or any(
            s.offsets.size != edges.size for s in streams
        ):
            raise DamageError("The block table does not fit a wavelet network.")
        samples = np.empty((self._channels, edges[-1]), dtype=np.int32)

        def decode_run(first: int, stop: int) -> None:
            for block in range(first, stop):
                pieces = [data[offsets[block] : offsets[block + 1]] for data, offsets in streams]
                size = int(sizes[block])
                frames = read_block(pieces, self._channels, size, self._contexts.copy())
                samples[:, edges[block] : edges[block + 1]] = [render(frame, size) for frame in frames]

        spread(decode_run, len(blocks))
        return samples


class _WaveletNetwork:
    streams: tuple[str, ...] = STREAMS
    bounds_peak = False

    def encoder(self, signal: Signal) -> Encoder:
        # Reading needs none of the training.
        from ecgarchive.codecs.wavelet_net.encoder import NetworkEncoder

        return NetworkEncoder(signal)

    def decoder(self, model: bytes, channels: int, length: int) -> Decoder:
        return _NetworkDecoder(model, channels)


METHOD: Method = _WaveletNetwork()
