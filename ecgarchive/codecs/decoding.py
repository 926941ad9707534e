"""Stored bytes back to samples, for every codec."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks
from ecgarchive.channels import true_runs
from ecgarchive.codecs.envelope import RESIDUAL_STREAM, Envelope
from ecgarchive.codecs.invalid import live_blocks
from ecgarchive.codecs.registry import CODECS
from ecgarchive.errors import DamageError, VersionError


class GroupDecoder:
    """Decodes any run of one group's blocks, from any number of threads at once."""

    def __init__(self, codec: str, model: bytes, channels: int, length: int) -> None:
        if codec not in CODECS:
            raise VersionError(f"This release has no codec {codec!r}. Upgrade ecgarchive to read the record.")
        envelope, inner_model = Envelope.unwrap(model, channels, length)
        modes = CODECS[codec].modes
        if envelope.mode >= len(modes):
            raise DamageError(f"The model names a mode that codec {codec} does not have.")
        self._envelope, self._mode, self._length = envelope, modes[envelope.mode], length
        self._channels = channels
        method = self._mode.method
        self._streams = {*method.streams, RESIDUAL_STREAM} if envelope.residual else set(method.streams)
        self._plain = len(inner_model) + 1 == len(model) and not envelope.residual
        if envelope.invalid is not None:
            self._live = envelope.invalid.live_channels()
            channels = self._live.size
        if channels:
            self._decoder = method.decoder(inner_model, channels, length)

    @property
    def parameters(self) -> dict[str, str | bool]:
        envelope = self._envelope
        return {
            "mode": self._mode.name,
            "residual_layer": envelope.residual,
            "clipped": envelope.lows is not None or envelope.highs is not None,
            "invalid_samples": envelope.invalid is not None,
        }

    def decode(self, blocks: Blocks) -> tuple[NDArray[np.int32], NDArray[np.bool_] | None]:
        """The samples, channels by time, and which are valid: None if all are."""
        if blocks.streams.keys() != self._streams or blocks.edges[-1] > self._length:
            raise DamageError("The stored blocks are not those that the model describes.")
        if self._plain:
            return self._decoder.decode(blocks), None
        start, invalid = int(blocks.edges[0]), self._envelope.invalid
        runs = None if invalid is None else invalid.window(start, int(blocks.edges[-1]))
        if runs is None:
            return self._decode_live(blocks, None), None
        valid = runs.valid()
        live = live_blocks(valid, blocks.edges)
        if live.all() and self._live.size == self._channels:
            samples = self._decode_live(blocks, valid)
        else:
            samples = np.empty(valid.shape, dtype=np.int32)
            for first, stop in true_runs(live):
                place = (self._live, slice(blocks.edges[first] - start, blocks.edges[stop] - start))
                samples[place] = self._decode_live(blocks.run(first, stop), valid[place])
        runs.restore(samples, valid)
        return samples, valid

    def _decode_live(self, blocks: Blocks, valid: NDArray[np.bool_] | None) -> NDArray[np.int32]:
        """The channels that the method knows, in blocks that each have a valid sample."""
        samples = self._decoder.decode(blocks)
        self._envelope.clip(samples)
        if self._envelope.residual:
            # Imported here, so that most reads load none of its kernels.
            from ecgarchive.codecs.residual import apply_residual

            apply_residual(samples, valid, blocks, self._envelope)
        return samples
