"""What every codec promises about errors."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.registry import CODECS
from ecgarchive.errors import BoundError
from tests.codecs.contract import (
    check,
    decoder_of,
    ecg,
    everything_at_once,
    hard_signals,
    make_group,
    round_trip,
    squared_errors,
)

pytestmark = pytest.mark.parametrize("codec", CODECS)
HARD_SIGNALS = hard_signals()


@pytest.mark.parametrize("name", HARD_SIGNALS)
def test_hard_signals_keep_every_kind_of_bound(codec, name):
    for bounds in ({}, {"max_error": 3}, {"prd": 5}, {"prd": 9, "max_error": 6}):
        round_trip(codec, make_group(*HARD_SIGNALS[name], **bounds))


def test_each_channel_has_its_own_peak_error(codec):
    group = make_group(*ecg(10, leads=("II", "V1", "V5")), max_error=[0, 2, 9])
    _, decoded = round_trip(codec, group)
    errors = np.abs(decoded - group.signal.samples).max(axis=1)
    assert errors[0] == 0 < errors[1] < errors[2]


def test_a_looser_peak_error_takes_fewer_bytes(codec):
    sizes = [round_trip(codec, make_group(*ecg(10), max_error=error))[0].size for error in (0, 2, 8)]
    assert sizes[0] > sizes[1] > sizes[2]


def test_the_squared_error_lands_just_under_its_allowance(codec):
    # Above the noise, beat's templates alone describe a synthetic ECG, and there is nothing left to give up.
    group = make_group(*ecg(30), span=5400, prd=3 if codec == "beat" else 8)
    encoded, decoded = round_trip(codec, group)
    assert (squared_errors(group, decoded) / group.max_squared_error).mean() > 0.9
    assert "residual" not in encoded.blocks.streams


def test_one_span_may_be_exact_among_lossy_ones(codec):
    group = make_group(*ecg(10), span=1200, prd=10)
    group.max_squared_error[0, 1] = 0
    _, decoded = round_trip(codec, group)
    assert np.count_nonzero(squared_errors(group, decoded)) == 5


def test_only_the_exact_ranges_are_exact(codec):
    group = make_group(*ecg(10), prd=10, exact=((0, 1), (500, 2100), (3599, 3600)))
    _, decoded = round_trip(codec, group)
    errors = decoded != group.signal.samples
    assert errors[:, 450:500].any() and errors[:, 2100:2150].any()


@pytest.mark.parametrize("bounds", [{"max_error": 3}, {"prd": 10}])
def test_no_valid_sample_becomes_a_marker_inside_the_range(codec, bounds):
    samples, beats = ecg(10)
    _, unguarded = round_trip(codec, make_group(samples, beats, **bounds))
    marker = int(np.median(unguarded[0]))
    assert ((unguarded == marker) & (samples != marker)).any()
    round_trip(codec, make_group(samples, beats, marker=marker, **bounds))


@pytest.mark.parametrize("bounds", [{}, {"max_error": 2}, {"prd": 5}])
def test_invalid_samples_keep_their_own_values(codec, bounds):
    samples, beats = ecg(6)
    random = np.random.default_rng(2)
    valid = random.random(samples.shape) > 0.05
    valid[0, :50] = valid[:, -50:] = valid[1, :3] = False
    samples = np.where(valid, samples, random.choice([INT32_MIN, INT32_MAX, 0], samples.shape))
    round_trip(codec, make_group(samples, beats, valid=valid, marker=INT32_MIN, **bounds))


def test_a_wholly_invalid_channel_costs_a_few_bytes(codec):
    samples, beats = ecg(10)
    alone, _ = round_trip(codec, make_group(samples[1:], beats, max_error=2))
    valid = np.broadcast_to([[False], [True]], samples.shape)
    beside, _ = round_trip(
        codec, make_group(np.where(valid, samples, -2048), beats, valid=valid, max_error=2)
    )
    assert beside.size <= alone.size + 8


@pytest.mark.parametrize("bounds", [{}, {"prd": 5}])
def test_a_part_with_no_valid_sample_costs_a_few_bytes(codec, bounds):
    samples = np.full((2, 100_000), -32768)
    encoded, _ = round_trip(codec, make_group(samples, valid=samples > 0, span=20_000, **bounds))
    assert encoded.size < 50


def test_a_long_gap_costs_next_to_nothing(codec):
    samples, beats = ecg(10)
    whole, _ = round_trip(codec, make_group(samples, beats, span=21_600, max_error=1))
    gap = 200_000
    samples = np.insert(samples, [1800] * gap, -2048, axis=1)
    beats = np.where(beats < 1800, beats, beats + gap)
    parted, _ = round_trip(
        codec, make_group(samples, beats, span=21_600, valid=samples != -2048, max_error=1)
    )
    assert 8 * (parted.size - whole.size) < 0.03 * 2 * gap


@pytest.mark.parametrize("plain", [True, False])
def test_any_run_of_blocks_equals_its_slice_of_the_whole(codec, plain):
    group = make_group(*ecg(130), span=21_600, max_error=5) if plain else everything_at_once(200)
    encoded, whole = round_trip(codec, group)
    decoder, blocks = decoder_of(codec, group, encoded), encoded.blocks
    assert len(blocks) > 2
    for first in range(len(blocks)):
        for stop in {first + 1, min(first + 2, len(blocks)), len(blocks) if first % 8 == 1 else first + 1}:
            samples, valid = decoder.decode(blocks.run(first, stop))
            window = np.s_[:, blocks.edges[first] : blocks.edges[stop]]
            assert np.array_equal(samples, whole[window])
            assert valid is None if plain else np.array_equal(valid, group.valid[window])


def test_the_bytes_do_not_depend_on_the_thread_count(codec, monkeypatch):
    group = replace(everything_at_once(200), max_error=np.array([9, 9, 9]))
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("ECGARCHIVE_THREADS", threads)
        (encoded,) = encode_groups(codec, [group])
        streams = {name: stream.data.tobytes() for name, stream in encoded.blocks.streams.items()}
        results.append((encoded.model, encoded.blocks.table.pack(), streams))
    assert results[0] == results[1]


@st.composite
def requests(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    shape = draw(st.integers(1, 3)), draw(st.integers(1, 900))
    walk = np.cumsum(random.standard_t(2, shape), axis=1) * 2.0 ** draw(st.integers(-2, 30))
    samples = np.clip(
        walk + draw(st.sampled_from([0, 1024, INT32_MIN, INT32_MAX])), INT32_MIN, INT32_MAX
    ).astype(np.int32)
    edges = sorted(draw(st.sets(st.integers(0, shape[1]), max_size=4)))
    group = make_group(
        samples,
        np.array(sorted(draw(st.sets(st.integers(0, shape[1] - 1), max_size=5))), dtype=np.int64),
        span=draw(st.integers(50, 900)),
        valid=random.random(shape) >= draw(st.sampled_from([0, 0, 0.02, 0.9])),
        marker=draw(st.sampled_from([None, int(samples[0, -1]), int(np.median(samples))])),
        max_error=draw(st.sampled_from([None, None, 0, 1, 7, 2**20, 2**40])),
        prd=draw(st.sampled_from([None, None, 0, 0.01, 3, 40, 500])),
        exact=tuple(zip(edges[::2], edges[1::2], strict=False)),
    )
    return group, draw(st.none() | st.integers(0, 2 * samples.size))


@settings(max_examples=40)
@given(request=requests())
def test_any_request_is_met_or_its_size_refused(codec, request):
    group, max_bytes = request
    try:
        (encoded,) = encode_groups(codec, [group], max_bytes)
    except BoundError:
        assert max_bytes is not None
        return
    assert max_bytes is None or encoded.size <= max_bytes
    check(codec, group, encoded, sized=max_bytes is not None)
