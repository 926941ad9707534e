from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from benchmarks import detection as benchmark
from ecgarchive.beats import detect_beats, ecg_leads
from ecgarchive.channels import Calibration, Channel
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg

RATE = 360


def ecg(seconds=60, rate=RATE, leads=("II", "V1")):
    """Leads, and the true beats in seconds."""
    recording = synthetic_ecg(seconds, rate, leads)
    return recording.channels, recording.info.annotations[0].tick / rate


def noise(size, spread=2.0):
    return np.rint(np.random.default_rng(size).normal(0, spread, size)).astype(np.int32)


def waves(peaks, width, height, seconds=60):
    time = np.arange(seconds * RATE)[:, None] / RATE
    return np.rint(height * np.exp(-0.5 * ((time - peaks) / width) ** 2).sum(axis=1)).astype(np.int32)


def assert_beats(channels, truth, tolerance=0.05):
    detection = detect_beats(channels)
    assert detection.tick.dtype == np.int64
    np.testing.assert_allclose(detection.tick / float(detection.rate), truth, atol=tolerance, rtol=0)
    return detection


def outside(beats, start, stop):
    return beats[(beats < start) | (beats > stop)]


def between_beats(truth, beat):
    return round((truth[beat] - 0.26) * RATE)


@pytest.mark.parametrize("rate", [100, 128, 250, 360, 512.508, 1000, 2000])
@pytest.mark.parametrize("sign", [1, -1])
def test_peaks_are_placed_at_any_rate_and_polarity(rate, sign):
    (lead, _), truth = ecg(rate=rate)
    assert_beats([Channel("II", sign * lead.digital, rate)], truth, tolerance=0.011)


def test_resting_ecg():
    assert assert_beats(*ecg(10, 500, TWELVE_LEADS), tolerance=0.08).blind.shape == (0, 2)


@pytest.mark.parametrize("interval", [0.25, 0.33, 1.0, 2.0, 3.0])
def test_fast_and_slow_hearts(interval):
    truth = np.arange(0.5, 59.8, interval)
    assert_beats([Channel("II", waves(truth, 0.011, 200) + noise(60 * RATE), RATE)], truth)


@pytest.mark.parametrize("start", [0.2, 30])
def test_ventricular_tachycardia_is_no_pause(start):
    sinus, fast = np.arange(0.5, start - 0.3, 0.8), np.arange(start, 59.8, 0.3)
    samples = waves(sinus, 0.011, 200) + waves(fast, 0.035, 300) - waves(fast + 0.13, 0.05, 120)
    assert_beats([Channel("II", samples + noise(samples.size), RATE)], np.append(sinus, fast))


def test_paced_beats_count_once():
    truth = np.arange(0.5, 59.5, 0.85)
    samples = noise(60 * RATE) - waves(truth, 0.03, 300) + waves(truth + 0.3, 0.06, 130)
    for ahead in (0.06, 0.24):
        samples[np.rint((truth - ahead) * RATE).astype(int)] += 150
    assert_beats([Channel("II", samples, RATE)], truth, tolerance=0.08)


@pytest.mark.parametrize("margin", [0.015, 0.04, 0.1])
def test_beats_at_the_very_ends(margin):
    (lead, _), truth = ecg()
    first, stop = round((truth[1] - margin) * RATE), round((truth[12] + margin) * RATE)
    assert_beats([Channel("II", lead.digital[first:stop], RATE)], truth[1:13] - first / RATE)


def test_a_beat_cut_in_two_is_not_found_in_both_parts():
    (lead, _), truth = ecg(20)
    for cut in round(truth[12] * RATE) + np.arange(-40, 40):
        found = sum(
            detect_beats([Channel("II", part, RATE)]).tick.size for part in np.split(lead.digital, [cut])
        )
        assert found == truth.size or (found == truth.size - 1 and abs(cut / RATE - truth[12]) < 0.012)


@pytest.mark.parametrize("start", [0, 25 * RATE])
@pytest.mark.parametrize("spread", [0, 2, 150])
def test_a_dead_first_lead_is_passed_over(start, spread):
    leads, truth = ecg()
    leads[0].digital[start:] = 700 + noise(60 * RATE - start, spread)
    assert assert_beats(leads, truth).blind.size == 0


def test_mains_hum_wander_and_noise():
    (lead, _), truth = ecg()
    hum = 60 * np.sin(2 * np.pi * 60 * lead.time) + 300 * np.sin(2 * lead.time)
    assert_beats([Channel("II", lead.digital + hum.astype(int) + noise(len(lead), 8), RATE)], truth)


@pytest.mark.parametrize("beats_lost", [4, 40])
@pytest.mark.parametrize("p_waves", [0, 25])
def test_asystole_has_no_beats_and_is_not_blind(beats_lost, p_waves):
    (lead, _), truth = ecg()
    first, stop = between_beats(truth, 10), between_beats(truth, 10 + beats_lost)
    quiet = noise(len(lead), 3) + waves(truth - 0.1, 0.024, p_waves)
    lead.digital[first:stop] = quiet[first:stop]
    assert assert_beats([lead], outside(truth, first / RATE, stop / RATE)).blind.size == 0


@pytest.mark.parametrize("spread", [0.3, 2, 200])
@pytest.mark.parametrize("seconds", [10, 600])
def test_noise_alone_has_no_beats(spread, seconds):
    assert_beats([Channel("II", noise(seconds * RATE, spread), RATE)], [])


@pytest.mark.parametrize("value", [-2048, 0, 2047], ids=["invalid", "flat", "railed"])
def test_blind_only_where_every_lead_is_dead(value):
    leads, truth = ecg()
    first, stop = between_beats(truth, 20), between_beats(truth, 30)
    leads[0].digital[between_beats(truth, 15) : stop] = value
    leads[1].digital[first : between_beats(truth, 35)] = value
    leads = [Channel(lead.name, lead.digital, RATE, marker=-2048) for lead in leads]
    detection = assert_beats(leads, outside(truth, first / RATE, stop / RATE))
    np.testing.assert_allclose(detection.blind, [[first, stop]], atol=2)


def test_scattered_invalid_samples_make_no_beats():
    (lead, _), truth = ecg()
    lead.digital[::97] = -32768
    assert_beats([Channel("II", lead.digital, RATE, marker=-32768)], truth)


def test_change_of_gain():
    (lead, _), truth = ecg()
    change = between_beats(truth, 50)
    lead.digital[:change] *= 16
    lead.digital[change:] += 5000
    info = replace(lead.info, gain=3200, recalibrations=(Calibration(change, 200, 5000),))
    assert_beats([Channel.of(info, lead.digital)], truth)


def test_leads_of_different_rates_and_lengths():
    (slow, _), truth = ecg(rate=125)
    (fast, _), _ = ecg(rate=500)
    channels = [Channel("RESP", noise(600), 10), Channel("I", fast.digital[:10_000], 500), slow]
    detection = assert_beats(channels, truth)
    assert (detection.rate, detection.blind.size) == (500, 0)


def leads_among(*names, unit="mV", rate=250):
    return ecg_leads([Channel(name, [0], rate, unit=unit).info for name in names])


@pytest.mark.parametrize(
    "name",
    ["MLII", "avf", "-aVR", "V", "V4R", "MCL1 ", "CM5", "D3", "vx", "ECG_2", "EKG", "Lead I (Einthoven)",
     "MDC_ECG_LEAD_I", "Lead aVR", "Ableitung I", "mod.V1", "ECG chart"],
)  # fmt: skip
def test_names_of_leads(name):
    assert leads_among("col 0", name) == [1]


def test_other_channels_are_no_leads():
    assert leads_among("EEG Fpz-Cz", "Fp1", "C3-A2", "PLETH", "ECG Resp", "Lead off", "ABP", "Status") == []
    assert leads_among("col 0", unit="mmHg") == leads_among("ECG", rate=50) == []
    assert detect_beats([]) is None


def test_an_unnamed_channel_must_look_like_ecg():
    (lead, _), truth = ecg()
    phase = lead.time % 0.8
    pulse = 500 * (1 - np.exp(-((phase / 0.05) ** 2))) * np.exp(-phase / 0.2)
    others = [pulse, 300 * np.sin(8 * lead.time), 300 * (phase < 0.4), noise(len(lead), 50), 0 * phase]
    channels = [Channel("", samples.astype(int), RATE, unit="") for samples in others]
    assert detect_beats(channels) is None
    assert_beats([*channels, Channel("col 5", lead.digital, RATE)], truth)


@given(arrays(np.int32, st.integers(0, 2000)), st.sampled_from([100, 360, 2000]), st.sampled_from(["II", ""]))
def test_any_samples_give_ordered_ticks_inside_the_signal(samples, rate, name):
    detection = detect_beats([Channel(name, samples, rate, marker=0)])
    if detection is None:
        assert not name
        return
    assert (np.diff([-1, *detection.tick, samples.size]) > 0).all()
    assert (np.diff([-1, *detection.blind.ravel(), samples.size + 1]) > 0).all()


def test_difficult_records_of_mitdb(data):
    cases = [benchmark.load(data / "mitdb" / f"{name}.hea") for name in (104, 105, 108, 203, 207, 217, 232)]
    matched, missed, false = sum(benchmark.score(case, benchmark.ours(case.leads)) for case in cases)
    assert max(missed, false) < 0.005 * matched
