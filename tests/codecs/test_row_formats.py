"""Plain decoders written from docs/codecs/context2d.md and ezw.md, which hold the codecs to those pages."""

from collections import defaultdict
from fractions import Fraction

import numpy as np
import pytest

from ecgarchive.blocks import unpack_varints
from ecgarchive.codecs import arithmetic
from tests.codecs.test_row_methods import METHODS, ecg, round_trip, signal_of

DB4 = [
    *(0.2303778133088965, 0.7148465705529157, 0.6308807679298589, -0.027983769416859854),
    *(-0.18703481171909309, 0.030841381835560764, 0.0328830116668852, -0.010597401785069032),
]
TAPS = {4: [-1, 9, 9, -1], 6: [3, -25, 150, 150, -25, 3], 8: [-5, 49, -245, 1225, 1225, -245, 49, -5]}


class Reader:
    def __init__(self, stream):
        self.state, self.contexts = (arithmetic.new_coder(), stream.data), {}
        arithmetic.start_coder(*self.state, 0, stream.data.size, True)

    def plain(self, bits):
        return arithmetic.code_plain(*self.state, bits, 0)

    def adaptive(self, context, score=0, count=0):
        odds = Fraction(5, 4) ** min(max(score, -20), 20)
        first = np.array([int(65536 * odds / (1 + odds)) << 8 | count])
        return arithmetic.code_adaptive(*self.state, self.contexts.setdefault(context, first), 0, 0)

    def number(self):
        contexts = self.contexts.setdefault("number", np.full(40, arithmetic.FRESH))
        return arithmetic.code_number(*self.state, contexts, 0, 0)


def signed(code):
    return -(code + 1) // 2 if code % 2 else code // 2


def rows_and_steps(reader, channels, total):
    assert reader.plain(1) == 0
    lengths, expected, indexes = [], 0, []
    while sum(lengths) < total:
        lengths.append(expected + signed(4 * reader.number() + reader.plain(2)))
        expected = lengths[-1] if len(lengths) <= 2 else (expected + lengths[-1]) >> 1
    for _ in range(channels * len(lengths)):
        indexes.append(reader.plain(13) if not indexes or reader.adaptive("step") else indexes[-1])
    return lengths, np.reshape([(128 + i % 128) * 2 ** (i // 128) / 2048 for i in indexes], (channels, -1))


def context_coefficient(readers, q, band, column, row):
    significance, sign, pmsb, rb = readers
    c1, c4, c5 = (q[band, column, row - back] for back in (1, 2, 3))
    c2, c7, c6 = q[band, column - 1, row], q[band, column - 2, row], q[band, column - 1, row + 1]
    c3 = q[band - 1, column >> 1 if band > 1 else column, row]
    a, b, c = min(c1.bit_length(), 3), min(abs(c2), 2), min(c3.bit_length(), 3)
    d, e = bool(c4) + bool(c5), bool(c6 or c7)
    if not significance.adaptive((a, b, c, d, e), 3 * a + 3 * b + c + 4 * d + 4 * e - 13, 6):
        return 0
    t1, t2 = min(c1.bit_length(), 7), min(sum(n.bit_length() for n in (c2, c3, c4, c5, c6, c7)) // 6, 7)
    p, size = 0, 1
    while p < 47 and pmsb.adaptive((t1, t2, min(p, 7)), 3 * t1 + 3 * t2 - 4 * min(p, 7) - 7, 4):
        p += 1
    for place in range(p):
        size = 2 * size + rb.adaptive(place > 0)
    return -size if sign.adaptive((np.sign(c1), np.sign(c2))) else size


def interleaved(even, odd):
    x = np.empty(len(even) + len(odd))
    x[::2], x[1::2] = even, odd
    return x


def merge_97(low, high):
    x = interleaved(low * 0.869864451624782, high * 1.149604398860241)
    for turn, w in enumerate([-0.443506852043971, -0.882911075530934, 0.052980118572961, 1.586134342059924]):
        mirrored = np.pad(x, 1, mode="reflect")
        x[turn % 2 :: 2] += w * (mirrored[:-2] + mirrored[2:])[turn % 2 :: 2]
    return x


def context_rows(readers, parameters, lengths, steps):
    levels, width = parameters
    counts = [np.diff([0] + [-(-n // 2**k) for k in range(levels, -1, -1)]) for n in lengths]
    q, slope, before = defaultdict(int), defaultdict(float), 0.0
    for band, column, row in np.ndindex(levels + 1, width, len(lengths)):
        if column < counts[row][band]:
            q[band, column, row] = context_coefficient(readers, q, band, column, row)
    for row, step in enumerate(steps):
        x, *bands = (np.array([q[b, c, row] for c in range(n)]) * step for b, n in enumerate(counts[row]))
        for column, u in enumerate(x.copy()):
            x[column] = before = before + slope[column] + u
            slope[column] += u * (0, 1, 0.125)[min(row, 2)]
        for high in bands:
            x = merge_97(x, high) if high.size else x
        yield x


def zerotree_segment(readers, n, whole, classes):
    (kept, mt, st), q, roots = readers, [], set()
    for band in range(whole + 1):
        width = kept.plain(6)
        while len(q) < n >> (5 - band):
            size = kept.plain(width)
            q.append(-size if size and kept.plain(1) else size)
    r, width = len(q), mt.plain(6)
    for i in range(r, n):
        symbol, size = 0 if not width or (i >= 2 * r and i >> 1 in roots) else mt.plain(2), 0
        if symbol == 0:
            roots.add(i)
        elif symbol > 1 and classes:
            size = (st.plain(8) or 256 + st.number()) if mt.plain(1) else st.plain(4)
        elif symbol > 1:
            size = st.plain(width)
        q.append(-size if symbol == 3 else size)
    return np.array(q)


def merge_db4(low, high):
    m = 2 * low.size
    y, x = np.zeros(m + 6), np.zeros(m)
    for i, t in np.ndindex(low.size, 8):
        y[2 * i + t] += DB4[t] * low[i] + DB4[7 - t] * (-1) ** t * high[i]
    np.add.at(x, (np.arange(m + 6) - 3) % m, y)
    return x


def merge_lifted(low, high, moments, dual):
    x = interleaved(low * 0.7071067811865476, high * 1.4142135623730951)
    for parity, count, factor in [(0, dual, 0.5), (1, moments, -1)]:
        mirrored, taps = (
            np.pad(x, count - 1, mode="reflect"),
            factor * np.array(TAPS[count]) / sum(TAPS[count]),
        )
        x[parity::2] -= sum(w * mirrored[2 * t : 2 * t + x.size] for t, w in enumerate(taps))[parity::2]
    return x


def zerotree_rows(readers, parameters, lengths, steps):
    (moments, dual, whole, classes), total = parameters, 0
    for length, step in zip(lengths, steps, strict=True):
        q = zerotree_segment(readers, -(-length // 32) * 32, whole, classes)
        low = total + np.cumsum(q[: q.size // 32])
        x, total = low * step, low[-1]
        while x.size < q.size:
            high = q[x.size : 2 * x.size] * step
            x = merge_lifted(x, high, moments, dual) if moments else merge_db4(x, high)
        yield x[:length]


@pytest.mark.parametrize("name", METHODS)
def test_the_page_is_enough_to_decode(name):
    source = ecg(8)
    signal = signal_of(source.samples * [[1], [5000]], beats=source.beats, span=1439)
    encoded, decoded = round_trip(METHODS[name], signal, np.array([[2.0, 9.0, 1.0], [0.7, 4e4, 50.0]]))
    model = unpack_varints(encoded.model).tolist()
    readers = [Reader(stream) for stream in encoded.blocks.streams.values()]
    lengths, steps = rows_and_steps(readers[0], *decoded.shape)
    rows = context_rows if name == "context2d" else zerotree_rows
    for channel, offset in enumerate(model[-2:]):
        x = np.concatenate(list(rows(readers, model[:-2], lengths, steps[channel])))
        np.testing.assert_array_equal(np.floor(x + 0.5) + signed(offset), decoded[channel])
