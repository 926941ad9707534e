"""What is particular to dpcm; test_guarantees.py has what it shares with the other codecs."""

import numpy as np
import pytest

from ecgarchive.blocks import Blocks, Stream
from ecgarchive.codecs import dpcm, golomb
from ecgarchive.errors import DamageError
from tests.codecs.contract import ecg, make_group, round_trip


def bits_a_sample(samples, **bounds):
    return 8 * round_trip("dpcm", make_group(samples, **bounds))[0].size / samples.size


def test_golomb_codes_are_the_textbook_ones():
    cursor, buffer = np.zeros(golomb.CURSOR_FIELDS, dtype=np.int64), np.zeros(9, dtype=np.uint8)
    golomb.start_bits(cursor, 0, buffer.size, False)
    golomb.code_golomb(cursor, buffer, 2, 9)
    golomb.code_exp_golomb(cursor, buffer, 4)
    golomb.code_golomb(cursor, buffer, 0, 0)
    end = golomb.finish_bits(cursor, buffer)
    assert "".join(map(str, np.unpackbits(buffer[:end]))) == "00101" + "00101" + "1" + "00000"


@pytest.mark.parametrize("bits", range(6, 33))
def test_context_divisions_follow_the_papers_formula(bits):
    for level, threshold in enumerate(dpcm._thresholds([bits])[0].tolist(), start=1):
        assert (threshold - 1) ** 6 <= 2 ** (bits * level) < threshold**6


@pytest.mark.parametrize("weights", [(1.5, -0.8), (-0.4, 0.3), (0.2, -0.9)])
def test_the_lattice_finds_any_second_order_gradient(weights):
    spread = 200
    gradients = np.random.default_rng(0).normal(0, spread, 8192)
    for time in range(2, gradients.size):
        gradients[time] += weights[0] * gradients[time - 1] + weights[1] * gradients[time - 2]
    entropy = np.log2(spread * np.sqrt(2 * np.pi * np.e))
    assert entropy < bits_a_sample(np.rint(np.cumsum(gradients))[None]) < entropy + 0.3


def test_a_flat_stretch_takes_far_less_than_a_bit_a_sample():
    assert bits_a_sample(np.full((1, 20_000), 77)) < 0.04


def test_each_span_has_its_own_peak_error():
    signal = make_group(*ecg(30), span=2700).signal
    wanted = np.array([[0.0, 1, 5, 5], [3, 0, 0, 2]])
    encoder = dpcm.METHOD.encoder(signal)
    encoded = encoder.encode(wanted)
    decoded = dpcm.METHOD.decoder(encoded.model, *signal.samples.shape).decode(encoded.blocks)
    assert np.array_equal(decoded, encoder.trial(wanted))
    assert np.array_equal(np.abs(decoded - signal.samples).reshape(2, 4, -1).max(axis=2), wanted)


def test_a_block_cut_short_is_damage():
    signal = make_group(*ecg(3)).signal
    encoded = dpcm.METHOD.encoder(signal).encode(np.zeros((2, 2)))
    blocks = Blocks(
        encoded.blocks.edges, {"golomb": Stream.join([encoded.blocks.streams["golomb"].data[:-1]])}
    )
    with pytest.raises(DamageError, match="does not end"):
        dpcm.METHOD.decoder(encoded.model, *signal.samples.shape).decode(blocks)
