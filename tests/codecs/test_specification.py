"""A decoder written from docs/codecs/dpcm.md, and the envelope of reference/, agree with the real ones."""

import math
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from ecgarchive.codecs import context2d
from reference import basics
from reference.blocks import Block
from reference.envelope import decode_group
from tests.codecs.contract import ecg, everything_at_once, hard_signals, make_group, round_trip


def hold(value, low=basics.LEAST, high=basics.MOST):
    return basics.hold(value, low, high)


class Bits:
    def __init__(self, data):
        self.bits = iter(np.unpackbits(data).tolist())

    def take(self, size):
        return sum(next(self.bits) << place for place in reversed(range(size)))

    def unary(self, most):
        return next(zeros for zeros in count() if zeros == most or self.take(1))

    def exp(self):
        size = self.unary(33)
        return 2**size + self.take(size) - 1

    def golomb(self, shift):
        high = self.unary(24)
        return high * 2**shift + self.take(shift) if high < 24 else self.take(34)


def dpcm_channel(bits, precision, length):
    thresholds = [math.floor(2 ** (precision * level / 6)) + 1 for level in range(1, 6)]
    out, contexts = [hold(basics.unzigzag(bits.exp()))], {}
    energy = back_energy = 1.0
    back = cross_1 = cross_2 = a_1 = a_2 = k_back = g_1 = g_2 = 0.0
    recent, classes, still, stop = 4.0, (0, 0), 0, 1
    while len(out) < length:
        if len(out) == stop:
            delta, stop = bits.exp(), min(stop + (bits.exp() or length), length)
        if still == 32:
            out, still = out + out[-1:] * min(bits.exp(), stop - len(out)), 0
            continue
        bias, magnitude, seen = contexts.get(classes, (0.0, 2 * recent, 2.0))
        linear = a_1 * g_1 + a_2 * g_2
        predicted = hold(linear + bias / seen, -(2.0**32), 2.0**32)
        rounded = math.floor(predicted + (2**33 + 0.5)) - 2**33
        shift = next(k for k in count() if k == 32 or seen * 2**k >= 0.5 * (magnitude + seen * recent))
        index = basics.unzigzag(bits.golomb(shift))
        out.append(
            hold(hold(out[-1] + rounded) + index * (1 if predicted < rounded else -1) * (2 * delta + 1))
        )
        g = float(out[-1] - out[-2])
        sums = bias + (g - linear), magnitude + abs(index), seen + 1
        contexts[classes] = [value / 2 for value in sums] if sums[2] == 64 else sums
        classes = np.sign(g) * (1 + sum(abs(g) >= threshold for threshold in thresholds)), classes[0]
        still, recent = 0 if g else still + 1, recent + (abs(index) - recent) * 0.125
        new_energy = 255 / 256 * energy + g * g + 1 / 64
        cross_1 = 255 / 256 * cross_1 + g_1 * g
        k_forward = cross_1 / energy
        cross_2 = 255 / 256 * cross_2 + back * (g - k_forward * g_1) / max(1 - g_1 * g_1 / energy, 2**-20)
        a_2 = hold(cross_2 / back_energy, -1, 1)
        a_1, k_back = k_forward - a_2 * k_back, cross_1 / new_energy
        back, back_energy = g_1 - k_back * g, max(energy - k_back * cross_1, 1 / 64)
        energy, g_1, g_2 = new_energy, g, g_1
    return out


def decode(encoded, shape, streams, method):
    """`method(model, run, channels)` gives a list of samples for each channel of a run of one block."""
    runs = {int(start): encoded.blocks.run(at, at + 1) for at, start in enumerate(encoded.blocks.edges[:-1])}
    blocks = [
        Block(*run.edges.tolist(), {name: stream.data.tobytes() for name, stream in run.streams.items()})
        for run in runs.values()
    ]

    def mode(model, channels, length):
        return SimpleNamespace(
            streams=set(streams), decode=lambda block: method(model, runs[block.start], channels)
        )

    digital, _ = decode_group(encoded.model, blocks, shape[0], [mode])
    return digital


def dpcm_block(model, block, channels):
    bits = Bits(block.streams["golomb"].data)
    return [dpcm_channel(bits, precision, int(block.edges[1] - block.edges[0])) for precision in model]


CASES = {
    "exact": lambda: make_group(*ecg(12)),
    "prd": lambda: make_group(*ecg(5), prd=6),
    "peak error": lambda: make_group(*ecg(12), max_error=2),
    "everything": lambda: everything_at_once(50),
    "saturated": lambda: make_group(*hard_signals()["saturated"]),
    "noise": lambda: make_group(*hard_signals()["full-scale noise"], max_error=1000),
}


@pytest.mark.parametrize("case", CASES)
def test_the_pages_specify_dpcm_and_the_envelope(case):
    encoded, decoded = round_trip("dpcm", CASES[case]())
    assert decode(encoded, decoded.shape, ["golomb"], dpcm_block) == decoded.tolist()


@pytest.mark.parametrize("case", CASES)
def test_the_page_specifies_the_residual_layer(case):
    encoded, decoded = round_trip("context2d", CASES[case]())

    def method(model, block, channels):
        return context2d.METHOD.decoder(model, channels, decoded.shape[1]).decode(block).tolist()

    assert decode(encoded, decoded.shape, context2d.METHOD.streams, method) == decoded.tolist()
