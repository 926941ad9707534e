import numpy as np
import pytest
import pywt

from ecgarchive.codecs.lifting import forward_97, inverse_97, low_length


def transformed(samples, levels):
    values = samples.copy()
    forward_97(values, levels, np.empty(values.size))
    return values


@pytest.mark.parametrize("length", [*range(1, 20), 287, 512])
def test_any_length_comes_back(length):
    samples = np.random.default_rng(length).normal(0, 1000, length)
    values = transformed(samples, 5)
    inverse_97(values, 5, np.empty(length))
    np.testing.assert_allclose(values, samples, atol=1e-8)


@pytest.mark.parametrize("length", [160, 161, 287, 512])
def test_bands_are_those_of_pywavelets_with_mirrored_ends(length):
    low = np.random.default_rng(length).normal(0, 1000, length)
    values = transformed(low, 4)
    for level in range(4):
        stop, middle = low_length(length, level), low_length(length, level + 1)
        low, high = pywt.dwt(low, "bior4.4", mode="reflect")
        low = low[2 : 2 + middle]
        # PyWavelets keeps two redundant values at the start, and has the other sign for details.
        np.testing.assert_allclose(values[middle:stop], -high[2 : 2 + stop - middle], atol=1e-6)
    np.testing.assert_allclose(values[: low.size], low, atol=1e-6)
