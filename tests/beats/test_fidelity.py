from dataclasses import replace

import numpy as np
import pytest

from ecgarchive.beats import beat_changes
from ecgarchive.channels import Calibration, Channel
from ecgarchive.errors import UsageError

RATE = 500
PEAKS = np.arange(250, 5000, 500)


def wave(offset, width, height):
    time = (np.arange(5000)[:, None] - PEAKS) / RATE
    return height * np.exp(-0.5 * ((time - offset) / width) ** 2).sum(axis=1)


def lead(samples, **options):
    """One ADC step is 2 µV."""
    return Channel("II", np.rint(samples).astype(int), RATE, gain=500, **options)


def test_a_constant_offset_changes_nothing():
    changes = beat_changes(lead(wave(0, 0.01, 500)), lead(wave(0, 0.01, 500) + 40), PEAKS)
    for values in (changes.timing_ms, changes.qrs_amplitude_uv, changes.st_level_uv):
        np.testing.assert_allclose(values, np.zeros(PEAKS.size), atol=1e-9)


@pytest.mark.parametrize("milliseconds", [0.5, -3, 14])
def test_timing_is_finer_than_a_sample(milliseconds):
    changes = beat_changes(lead(wave(0, 0.01, 500)), lead(wave(milliseconds / 1000, 0.01, 500)), PEAKS)
    np.testing.assert_allclose(changes.timing_ms, abs(milliseconds), atol=0.1)


def test_timing_does_not_jump_between_equal_r_and_s():
    source, decoded = (lead(wave(0, 0.01, r) - wave(0.03, 0.01, s)) for r, s in ((501, 499), (499, 501)))
    assert beat_changes(source, decoded, PEAKS).timing_ms.max() < 0.1


def test_amplitude_and_st_level_in_microvolts():
    decoded = lead(wave(0, 0.01, 450) + 30 * (wave(0.11, 0.03, 1) > 0.7))
    changes = beat_changes(lead(wave(0, 0.01, 500)), decoded, PEAKS)
    np.testing.assert_allclose(changes.qrs_amplitude_uv, 100)
    np.testing.assert_allclose(changes.st_level_uv, 60)


def test_each_beat_is_scaled_by_its_own_gain():
    source = lead(wave(0, 0.01, 500))
    info = replace(source.info, recalibrations=(Calibration(2760, -250, 0),))
    changes = beat_changes(Channel.of(info, source.digital), lead(wave(0, 0.01, 450)), PEAKS)
    np.testing.assert_allclose(changes.qrs_amplitude_uv, [100] * 5 + [200] * 4)


def test_beats_near_invalid_samples_or_the_ends_are_left_out():
    source = lead(wave(0, 0.01, 500), valid=np.arange(5000) != 760)
    assert beat_changes(source, source, np.array([-4, 3, 250, 750, 1250, 4990, 9000])).timing_ms.size == 2


def test_no_amplitudes_without_a_voltage():
    source = lead(wave(0, 0.01, 500), unit="")
    changes = beat_changes(source, source, PEAKS)
    assert (changes.timing_ms.size, changes.qrs_amplitude_uv.size, changes.st_level_uv.size) == (10, 0, 0)


def test_unequal_lengths_are_refused():
    with pytest.raises(UsageError, match="same stretch"):
        beat_changes(lead(np.zeros(900)), lead(np.zeros(800)), PEAKS)
