"""A second decoder, written from docs/codecs/common.md and dpcm.md alone, agrees with the real one."""

import math
from collections import defaultdict
from itertools import count, pairwise

import numpy as np
import pytest

from ecgarchive.codecs import context2d
from tests.codecs.contract import ecg, everything_at_once, hard_signals, make_group, round_trip


def hold(value, low=-(2**31), high=2**31 - 1):
    return min(max(value, low), high)


def signed(folded):
    return folded // 2 if folded % 2 == 0 else -(folded + 1) // 2


def varint(octets):
    byte = next(octets)
    return byte if byte < 128 else byte - 128 + 128 * varint(octets)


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


class Arithmetic:
    def __init__(self, data):
        self.octets = iter(data.tolist())
        self.range, self.code = 2**32, int.from_bytes(bytes(next(self.octets, 0) for _ in range(4)))
        self.contexts = defaultdict(lambda: (32768, 0))

    def bit(self, chance=32768):
        split = (self.range >> 16) * chance
        bit = int(self.code < split)
        self.code, self.range = (self.code, split) if bit else (self.code - split, self.range - split)
        while self.range < 2**24:
            self.code, self.range = self.code * 256 + next(self.octets, 0), self.range * 256
        return bit

    def plain(self, size):
        return sum(self.bit() << place for place in reversed(range(size)))

    def adaptive(self, *name):
        chance, seen = self.contexts[name]
        bit = self.bit(chance)
        chance += (65535 - chance) // (seen + 2) if bit else -((chance - 1) // (seen + 2))
        self.contexts[name] = chance, min(seen + 1, 255)
        return bit

    def ones(self, most, *name):
        return next(ones for ones in count() if ones == most or not self.adaptive(*name, ones))

    def number(self, name):
        size = self.ones(40, name)
        return 2**size + self.plain(size) - 1


def dpcm_channel(bits, precision, length):
    thresholds = [math.floor(2 ** (precision * level / 6)) + 1 for level in range(1, 6)]
    out, contexts = [hold(signed(bits.exp()))], {}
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
        index = signed(bits.golomb(shift))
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


def residual_index(coder, activity, slope, previous):
    level, shift = min(activity.bit_length(), 8), max(activity.bit_length() - 8, 0)
    if not coder.adaptive("nonzero", level, slope):
        return 0
    sign = -1 if coder.adaptive("sign", np.sign(previous)) else 1
    high = coder.ones(8, "magnitude", level)
    high += coder.number("escape") if high == 8 else 0
    return sign * (1 + high * 2**shift + coder.plain(shift))


def residual_channel(coder, samples, valid, low, high, marker):
    if coder.bit():
        return samples
    out = []
    while len(out) < len(samples):
        delta = coder.number("tolerance") - 1
        base = samples[len(out) : len(out) + (coder.number("length") or len(samples))]
        w_1, w_2 = (coder.plain(6) - 32, coder.plain(5) - 16) if delta == 0 else (0, 0)
        activity = index = r_1 = r_2 = 0
        steps = np.array([delta + 4, 4 * delta + 16])
        for time, value in enumerate(base):
            if time % 16 == 0:
                spread = (max(base[time : time + 16]) - min(base[time : time + 16])) >> 1
                quiet = delta < 0 or (activity == 0 and coder.adaptive("quiet", sum(spread > steps)))
                r_1, r_2 = (0, 0) if quiet else (r_1, r_2)
            if valid[len(out)] and not quiet:
                slope = abs(base[min(time + 1, len(base) - 1)] - base[max(time - 1, 0)])
                index = residual_index(coder, activity, sum(slope > steps), index)
                activity += (64 * abs(index) - activity) >> 3
                value = hold(value + ((w_1 * r_1 + w_2 * r_2 + 8) >> 4) + index * (2 * delta + 1), low, high)
                r_1, r_2 = value - base[time], r_1
            if valid[len(out)] and value == marker and coder.adaptive("moved"):
                value += 1 if coder.adaptive("upwards") else -1
            out.append(value)
    return out


def decode(encoded, channels, length, method):
    """`method(model, block, channels)` gives a list of samples for each channel."""
    model = iter(encoded.model)
    flags = next(model)
    out, valid = np.zeros(channels * length, dtype=np.int64), np.ones(channels * length, dtype=bool)
    if flags & 4:
        data = [next(model) for _ in range(varint(model))]
        runs, end, value = iter(data), 0, 0
        for _ in range(sum(byte < 128 for byte in data) // 3):
            start = end + varint(runs)
            end, value = start + varint(runs) + 1, value + signed(varint(runs))
            out[start:end], valid[start:end] = value, False
    out, valid = out.reshape(channels, length), valid.reshape(channels, length)
    live = np.flatnonzero(valid.any(axis=1))
    fields = [
        [signed(varint(model)) if flags & flag else absent for _ in live]
        for flag, absent in ((8, -(2**31)), (16, 2**31 - 1), (64, None))
    ]
    model = bytes(model)
    for place, (start, stop) in enumerate(pairwise(encoded.blocks.edges.tolist())):
        if not valid[:, start:stop].any():
            continue
        block = encoded.blocks.run(place, place + 1)
        coder = Arithmetic(block.streams["residual"].data) if flags & 32 else None
        for channel, row, low, high, marker in zip(
            live, method(model, block, live.size), *fields, strict=True
        ):
            row, mask = [hold(value, low, high) for value in row], valid[channel, start:stop]
            row = residual_channel(coder, row, mask, low, high, marker) if coder else row
            out[channel, start:stop][mask] = np.array(row)[mask]
    return out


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
    assert np.array_equal(decode(encoded, *decoded.shape, dpcm_block), decoded)


@pytest.mark.parametrize("case", CASES)
def test_the_page_specifies_the_residual_layer(case):
    encoded, decoded = round_trip("context2d", CASES[case]())

    def method(model, block, channels):
        return context2d.METHOD.decoder(model, channels, decoded.shape[1]).decode(block).tolist()

    assert np.array_equal(decode(encoded, *decoded.shape, method), decoded)
