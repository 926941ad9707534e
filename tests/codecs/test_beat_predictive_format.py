"""The bytes of the predictive mode of beat: they mean what the docs say, everywhere, and damage does no harm.

Run as a script, this is the child process that decodes and damages the cases in a file.
"""

import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from ecgarchive.blocks import Blocks, Stream
from ecgarchive.codecs.beat_predictive import METHOD
from ecgarchive.codecs.beat_predictive.tables import CENTRES, SCALES, SHAPES, bank
from ecgarchive.errors import DamageError
from tests.codecs.contract import ecg, hard_signals, make_group
from tests.codecs.fuzzing import damaged
from tests.support import CHECKED, ROOT, run_python


@cache
def cases():
    """Encoded signals that use every part of the format between them, each with its samples."""
    samples, beats = ecg(7, leads=("I", "II"))
    (one, two), hard = samples, hard_signals()
    mixed = np.array(
        [one * 4.88, np.rint(two * 2.5) * 30.9, one + two // 2, 0 * one, one * 3 + np.roll(two, 1)]
    )
    mixed[1, 300:900] = mixed[1, 300]
    requests = [
        (mixed, beats, 0),
        (mixed, beats, [[3, 0, 3], [40, 40, 90], [1, 1, 1], [0, 0, 0], [2, 2, 0]]),
        (*ecg(40, seed=3, leads=("V1",)), 0),
        (samples[:1] * 2**20 + two, beats, 5),
        (*hard["full-scale noise"], 0),
        (*hard["full-scale square"], 0),
    ]
    found = []
    for source, peaks, errors in requests:
        signal = make_group(source, peaks).signal
        bounds = np.broadcast_to(errors, (len(source), signal.spans.size - 1)).astype(float)
        encoder = METHOD.encoder(signal)
        found.append((encoder.encode(bounds), encoder.trial(bounds)))
    return found


def require(condition):
    if not condition:
        raise DamageError("The specification requires otherwise.")


@cache
def specification():
    page = (ROOT / "docs/codecs/beat-predictive.md").read_text(encoding="utf-8")
    names = {"Record": SimpleNamespace, "require": require, "clamp": lambda x, a, b: max(a, min(x, b))}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    names["table"], names["density"] = cache(names["table"]), cache(names["density"])
    return SimpleNamespace(**names)


def test_the_tables_are_those_of_the_specification():
    counts = (bank().spans & 0xFFFF).reshape(CENTRES, SHAPES, SCALES, -1)
    for centre, shape, scale in np.ndindex(counts.shape[:3]):
        assert counts[centre, shape, scale].tolist() == specification().table(scale, shape, centre)


def test_the_code_of_the_specification_decodes_what_is_written():
    page = specification()
    for encoded, expected in cases():
        (section,), lattices = page.read_header(encoded.model, len(expected))
        beats, plans = page.read_section(section.data, len(expected))
        for index in range(len(encoded.blocks)):
            block = encoded.blocks.run(index, index + 1)
            data, (begin, end) = block.streams["predictive"].data.tobytes(), block.edges.tolist()
            assert (
                page.read_block(data, begin, end, beats, plans, lattices) == expected[:, begin:end].tolist()
            )


def decode_and_damage(encoded, expected, rounds):
    assert np.array_equal(METHOD.decoder(encoded.model, *expected.shape).decode(encoded.blocks), expected)
    random, noticed = np.random.default_rng(0), 0
    for turn in range(rounds):
        model, block = encoded.model, encoded.blocks.run(0, 1)
        if turn % 3 == 0:
            block = Blocks(
                block.edges, {"predictive": Stream.join([damaged(block.streams["predictive"].data, random)])}
            )
        else:
            # The size is kept, or the header would give the damage away before a section is read.
            model = (damaged(model, random) + model)[: len(model)]
        noticed += 1
        with suppress(DamageError):
            assert METHOD.decoder(model, *expected.shape).decode(block).shape == (
                len(expected),
                block.edges[1],
            )
            noticed -= 1
    assert noticed >= rounds // 3


@pytest.mark.parametrize(
    ("settings", "rounds"),
    [({"NUMBA_DISABLE_JIT": "1"}, 0), ({"NUMBA_CPU_NAME": "generic"}, 0), (CHECKED, 1500)],
)
def test_decoding_is_the_same_everywhere_and_survives_damage(settings, rounds, tmp_path):
    (tmp_path / "cases").write_bytes(pickle.dumps(cases()))
    run_python("-m", "tests.codecs." + Path(__file__).stem, tmp_path / "cases", rounds, **settings)


@pytest.mark.parametrize(
    ("edges", "offsets"),
    [([0, 20_000], [0, 9]), ([-5, 9], [0, 9]), ([9, 9], [0, 9]), ([0, 2**40], [0, 9]), ([0, 9], [0, 10**6])],
)
def test_a_wrong_block_table_is_damage(edges, offsets):
    encoded, expected = cases()[2]
    stream = Stream(encoded.blocks.streams["predictive"].data, np.array(offsets))
    with pytest.raises(DamageError, match="block table"):
        METHOD.decoder(encoded.model, *expected.shape).decode(Blocks(np.array(edges), {"predictive": stream}))


def test_a_model_for_another_length_or_cut_short_is_damage():
    encoded, expected = cases()[0]
    channels, length = expected.shape
    with pytest.raises(DamageError, match="does not fit"):
        METHOD.decoder(encoded.model, channels, length + 1)
    for size in range(len(encoded.model)):
        with pytest.raises(DamageError):
            METHOD.decoder(encoded.model[:size], channels, length)


if __name__ == "__main__":
    for case in pickle.loads(Path(sys.argv[1]).read_bytes()):
        decode_and_damage(*case, int(sys.argv[2]))
