"""What every codec promises about sizes."""

import numpy as np
import pytest

from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.registry import CODECS
from ecgarchive.errors import BoundError
from tests.codecs.contract import check, ecg, make_group, round_trip, squared_errors

pytestmark = pytest.mark.parametrize("codec", CODECS)


def test_a_size_target_is_met_closely(codec):
    group = make_group(*ecg(40), span=7200)
    errors = []
    for max_bytes in (6000, 9000):
        encoded, decoded = round_trip(codec, group, max_bytes)
        assert encoded.size >= 0.99 * max_bytes
        errors.append(squared_errors(group, decoded).sum())
    assert errors[0] > errors[1] > 0


def test_what_fits_exactly_is_stored_exactly(codec):
    group = make_group(*ecg(10))
    exact, _ = round_trip(codec, group)
    _, decoded = round_trip(codec, group, exact.size)
    assert np.array_equal(decoded, group.signal.samples)


def test_groups_share_the_bytes_whatever_their_gains(codec):
    samples, beats = ecg(20, leads=("II",))
    noise = np.random.default_rng(0).integers(0, 256, samples.shape)
    absent = np.zeros(samples.shape, dtype=bool)
    groups = [make_group(values, beats, span=3600) for values in (samples, samples * 256 + noise)]
    groups.append(make_group(absent, valid=absent))
    encoded = encode_groups(codec, groups, 3600)
    assert 0.98 * 3600 <= sum(one.size for one in encoded) <= 3600
    errors = [
        squared_errors(group, check(codec, group, one, sized=True)).sum()
        for group, one in zip(groups, encoded, strict=True)
    ]
    assert 0.5 < np.sqrt(errors[1] / errors[0]) / 256 < 2


@pytest.mark.parametrize("bounds", [{"max_error": 8}, {"prd": 12}, {"exact": ((100, 600),), "marker": 0}])
def test_a_size_target_and_bounds_both_hold(codec, bounds):
    group = make_group(*ecg(20), span=3600, **bounds)
    encoded, _ = round_trip(codec, group, 4500)
    assert encoded.size >= 0.97 * 4500


def test_a_size_that_would_break_a_bound_is_refused_with_the_figures(codec):
    with pytest.raises(BoundError, match=r"allows 500 bytes.*needs \d,\d{3} to keep the error bounds"):
        encode_groups(codec, [make_group(*ecg(10), max_error=1)], 500)


@pytest.mark.parametrize("max_bytes", [0, 3])
def test_a_size_below_the_coarsest_coding_is_refused(codec, max_bytes):
    with pytest.raises(BoundError, match="even at its coarsest"):
        encode_groups(codec, [make_group(*ecg(10))], max_bytes)
