"""Run as a child process, under whatever numba settings the test chooses: CASES_FILE ROUNDS."""

import pickle
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from ecgarchive.blocks import Blocks, Stream
from ecgarchive.codecs.decoding import GroupDecoder
from ecgarchive.errors import DamageError


def damaged(data, random):
    octets = np.frombuffer(data, dtype=np.uint8).copy()
    if not octets.size:
        return random.bytes(9)
    # Half of the damage is near the start, where the headers are.
    place = random.integers(octets.size if random.random() < 0.5 else min(octets.size, 12))
    match random.integers(5):
        case 0:
            octets = octets[:place]
        case 1:
            octets[place:] = random.integers(256, size=octets.size - place)
        case 2:
            octets[place:] = random.choice([0, 255])
        case _:
            octets[place] ^= 1 << random.integers(8)
    return octets.tobytes()


def fuzz(codec, encoded, shape, rounds):
    random = np.random.default_rng(0)
    for turn in range(rounds):
        first = random.integers(len(encoded.blocks))
        model, block = encoded.model, encoded.blocks.run(first, first + 1)
        if turn % 3 == 0:
            model = damaged(model, random)
        else:
            name = random.choice(list(block.streams))
            stream = Stream.join([damaged(block.streams[name].data.tobytes(), random)])
            block = Blocks(block.edges, {**block.streams, name: stream})
        with suppress(DamageError):
            samples, _ = GroupDecoder(codec, model, *shape).decode(block)
            assert samples.shape == (shape[0], block.edges[1] - block.edges[0])


if __name__ == "__main__":
    for codec, encoded, expected in pickle.loads(Path(sys.argv[1]).read_bytes()):
        samples, _ = GroupDecoder(codec, encoded.model, *expected.shape).decode(encoded.blocks)
        assert np.array_equal(samples, expected), f"{codec} decodes to other integers"
        fuzz(codec, encoded, expected.shape, int(sys.argv[2]))
