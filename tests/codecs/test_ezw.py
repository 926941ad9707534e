from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import pywt

from ecgarchive.codecs.arithmetic import code_plain, finish_coder, new_coder, start_coder
from ecgarchive.codecs.ezw import CLASSIC, METHOD
from ecgarchive.codecs.ezw.moments import (
    alternated,
    lift_lazy_wavelet,
    lifted,
    solve_lifting_step,
    vanishing_moments,
)
from ecgarchive.codecs.ezw.regions import protected_samples
from ecgarchive.codecs.ezw.tables import NEG, POS, ZTR, fill_main_table
from ecgarchive.codecs.ezw.transforms import inverse_db4, lift_segments
from ecgarchive.errors import UsageError
from tests.codecs.test_row_methods import ecg, everywhere, round_trip

EVEN, ODD = {0: Fraction(1)}, {1: Fraction(1)}


def coded_tables(method, values):
    """The first bits of MT and ST for one segment, as text."""
    buffer, coders = np.zeros(3000, dtype=np.uint8), tuple(new_coder() for _ in range(3))
    for place, coder in enumerate(coders):
        start_coder(coder, buffer, 1000 * place, 1000 * place + 1000, False)
    method.code(coders, buffer, method.contexts(), values.copy(), np.array([values.size]))
    texts = []
    for place, coder in enumerate(coders):
        start_coder(coder, buffer, 1000 * place, finish_coder(coder, buffer), True)
        texts.append(f"{code_plain(coder, buffer, 60, 0):060b}")
    return texts[1:]


def test_table_1_of_the_paper():
    details = np.array([0, 6, 9, 1, 19, 2, 1, 3])
    kept, table = np.where(np.abs(details) > 5, details, 0), np.zeros(8, dtype=np.int64)
    fill_main_table(kept, 1, table)
    assert table[1:].tolist() == [POS, POS, ZTR, POS, ZTR, ZTR, ZTR]

    # As the top of a five-level tree. The two children of a ZTR are implied, and 19 has two children more.
    mt, st = coded_tables(CLASSIC, np.pad(kept, (0, 24)))
    assert mt.startswith(f"{5:06b}" + "".join(f"{s:02b}" for s in [POS, POS, ZTR, POS, ZTR, ZTR, ZTR]))
    assert [int(st[place : place + 5], 2) for place in (0, 5, 10)] == [6, 9, 19]


def test_an_isolated_zero_leads_to_a_significant_descendant():
    table = np.zeros(8, dtype=np.int64)
    fill_main_table(np.array([0, 0, 0, 0, 0, 0, 0, -7]), 1, table)
    assert table[1:].tolist() == [1, ZTR, 1, ZTR, ZTR, ZTR, NEG]


@pytest.mark.parametrize(
    ("value", "symbol", "size"),
    [
        (15, "100", "1111"),
        (16, "101", "00010000"),
        (-1, "110", "0001"),
        (-255, "111", "1" * 8),
        (256, "101", "0" * 9),
    ],
)
def test_size_classes_and_the_escape(value, symbol, size):
    mt, st = coded_tables(METHOD, np.pad([0, value], (0, 30)))
    assert mt[6:].startswith(symbol + "0000")
    assert st.startswith(size)


def test_two_moments_each_give_the_5_3_wavelet():
    predict, update = lift_lazy_wavelet(2, 2)
    assert (predict, update) == ({0: -0.5, 1: -0.5}, {-1: 0.25, 0: 0.25})
    low = lifted(EVEN, lifted(ODD, EVEN, predict), update)
    np.testing.assert_allclose(
        np.sqrt(2) * np.array([*low.values()], float), pywt.Wavelet("bior2.2").dec_lo[1:]
    )


@pytest.mark.parametrize("moments", [(2, 2), (4, 2), (4, 4), (6, 4), (8, 8)])
def test_solved_steps_give_the_moments_asked_for(moments):
    predict, update = lift_lazy_wavelet(*moments)
    high = lifted(ODD, EVEN, predict)
    assert (vanishing_moments(high), vanishing_moments(alternated(lifted(EVEN, high, update)))) == moments


@pytest.mark.parametrize("moments", [2, 3, 4, 5])
def test_the_moments_of_the_haar_wavelet_can_be_raised(moments):
    low, high = {0: Fraction(1, 2), 1: Fraction(1, 2)}, {0: Fraction(-1), 1: Fraction(1)}
    step = solve_lifting_step(high, low, moments, -1)
    assert vanishing_moments(step) >= 1
    assert vanishing_moments(lifted(high, low, step)) >= moments


def analysis_by_pywavelets(samples, wavelet, mode):
    bands = []
    for _ in range(5):
        half = samples.size // 2
        low, high = pywt.dwt(samples, wavelet, mode=mode)
        skipped = (low.size - half + 1) // 2 if mode == "reflect" else 0
        samples = low[skipped : skipped + half]
        bands.insert(0, high[skipped : skipped + half])
    return np.concatenate([samples, *bands])


@pytest.mark.parametrize("length", [32, 96, 1024])
def test_db4_synthesis_undoes_pywavelets(length):
    samples = np.random.default_rng(0).normal(0, 1000, length)
    values = analysis_by_pywavelets(samples, "db4", "periodization")
    inverse_db4(values, np.array([0, length]))
    np.testing.assert_allclose(values, samples, atol=1e-7)


def test_lifting_agrees_with_pywavelets():
    samples = np.random.default_rng(0).normal(0, 1000, 1024)
    wanted = analysis_by_pywavelets(samples, "bior2.2", "reflect")
    lift_segments(samples, np.array([0, 1024]), np.full(2, -0.5), np.full(2, 0.25), False)
    np.testing.assert_allclose(np.append(samples[:32], -samples[32:]), wanted, atol=1e-7)


@pytest.mark.parametrize("rate", [128, 360, 1000])
def test_qrs_complexes_and_t_waves_are_found(rate):
    signal = ecg(2, rate, leads=("II",))
    inside = protected_samples(signal.samples[0].astype(float), signal.beats, rate)
    times = {-0.17: False, -0.015: True, 0: True, 0.03: True, 0.13: False, 0.22: True, 0.3: True, 0.45: False}
    assert {time: inside[signal.beats[0] + round(time * rate)] for time in times} == times


def test_the_threshold_spares_protected_regions():
    signal = ecg(30, leads=("II",))
    errors = []
    for protect in (True, False):
        _, decoded = round_trip(replace(METHOD, protect=protect, threshold=30), signal, everywhere(signal, 1))
        errors.append(np.abs(decoded - signal.samples)[0, signal.beats].mean())
    assert errors[0] < 1 < 2 < errors[1]


def test_the_decoder_takes_its_settings_from_the_model():
    signal = ecg(5)
    encoded, decoded = round_trip(
        replace(METHOD, whole_levels=3, moments=(6, 2)), signal, everywhere(signal, 4)
    )
    np.testing.assert_array_equal(
        METHOD.decoder(encoded.model, *decoded.shape).decode(encoded.blocks), decoded
    )


def test_impossible_settings_are_refused():
    with pytest.raises(UsageError, match="whole levels"):
        replace(METHOD, whole_levels=5)
