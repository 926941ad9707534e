import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive.codecs import arithmetic as ac


def run(numbers, buffer, stop, reading):
    coder, contexts = ac.new_coder(), np.full(ac.LENGTH_CONTEXTS, ac.FRESH)
    ac.start_coder(coder, buffer, 3, stop, reading)
    coded = [ac.code_number(coder, buffer, contexts, 0, number) for number in numbers]
    return coded if reading else ac.finish_coder(coder, buffer)


@given(st.lists(st.integers(0, 3) | st.integers(0, 2**41 - 2), max_size=200))
def test_numbers_come_back(numbers):
    buffer = np.full(4000, 255, dtype=np.uint8)
    end = run(numbers, buffer, buffer.size, False)
    assert run([0] * len(numbers), buffer, end, True) == numbers


def test_a_skewed_source_costs_its_entropy():
    bits = (np.random.default_rng(0).random(20000) < 0.05).astype(int).tolist()
    buffer = np.zeros(4000, dtype=np.uint8)
    entropy = -20000 * (0.05 * np.log2(0.05) + 0.95 * np.log2(0.95)) / 8
    assert run(bits, buffer, buffer.size, False) < 1.05 * (entropy + sum(bits) / 8)


def test_a_full_buffer_is_reported():
    buffer = np.zeros(20, dtype=np.uint8)
    assert run([2**40] * 10, buffer, 10, False) == -1
    assert not buffer[10:].any()
