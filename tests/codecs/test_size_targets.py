"""What every codec promises about sizes."""

import numpy as np
import pytest

from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.registry import CODECS
from ecgarchive.errors import BoundError
from tests.codecs.contract import check, ecg, make_group, round_trip, squared_errors

pytestmark = pytest.mark.parametrize("codec", CODECS)
# In signals this short, a method that changes its model at certain steps cannot take every size.
LEAST_FILL = {"beat": 0.9, "wavelet-net": 0.85}


def assert_nearly_full(codec, size, max_bytes):
    assert LEAST_FILL.get(codec, 0.98) * max_bytes <= size <= max_bytes


def test_a_size_target_is_met_closely(codec):
    group = make_group(*ecg(5), span=450)
    errors = []
    for max_bytes in (850, 1200):
        encoded, decoded = round_trip(codec, group, max_bytes)
        assert_nearly_full(codec, encoded.size, max_bytes)
        errors.append(squared_errors(group, decoded).sum())
    assert errors[0] > errors[1] > 0


def test_what_fits_exactly_is_stored_exactly(codec):
    group = make_group(*ecg(2))
    exact, _ = round_trip(codec, group)
    _, decoded = round_trip(codec, group, exact.size)
    assert np.array_equal(decoded, group.signal.samples)


def test_groups_share_the_bytes_whatever_their_gains(codec):
    samples, beats = ecg(5, leads=("II",))
    noise = np.random.default_rng(0).integers(0, 256, samples.shape)
    absent = np.zeros(samples.shape, dtype=bool)
    groups = [make_group(values, beats, span=450) for values in (samples, samples * 256 + noise)]
    groups.append(make_group(absent, valid=absent))
    encoded = encode_groups(codec, groups, 1000)
    assert_nearly_full(codec, sum(one.size for one in encoded), 1000)
    errors = [
        squared_errors(group, check(codec, group, one, sized=True)).sum()
        for group, one in zip(groups, encoded, strict=True)
    ]
    assert 0.5 < np.sqrt(errors[1] / errors[0]) / 256 < 2


@pytest.mark.parametrize("bounds", [{"max_error": 8}, {"prd": 12}, {"exact": ((100, 300),), "marker": 0}])
def test_a_size_target_and_bounds_both_hold(codec, bounds):
    group = make_group(*ecg(5), span=450, **bounds)
    encoded, _ = round_trip(codec, group, 1300)
    assert_nearly_full(codec, encoded.size, 1300)


def test_a_size_that_would_break_a_bound_is_refused_with_the_figures(codec):
    with pytest.raises(BoundError, match=r"allows 500 bytes.*needs \d,\d{3} to keep the error bounds"):
        encode_groups(codec, [make_group(*ecg(10), max_error=1)], 500)


@pytest.mark.parametrize("max_bytes", [0, 3])
def test_a_size_below_the_coarsest_coding_is_refused(codec, max_bytes):
    with pytest.raises(BoundError, match="even at its coarsest"):
        encode_groups(codec, [make_group(*ecg(10))], max_bytes)
