"""Bounds through the whole archive, each measured here by its definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecgarchive
from ecgarchive import Bound, Channel, Recording
from ecgarchive.codecs.registry import CODECS
from ecgarchive.formats import export
from ecgarchive.synthetic import synthetic_ecg


def holter(seconds=150):
    source = synthetic_ecg(seconds)
    channels = [
        Channel(c.name, c.digital + 1100, 360, gain=200, baseline=1024, resolution=11)
        for c in source.channels
    ]
    return Recording(channels, annotations=source.info.annotations)


def errors(archive, record, source):
    return [
        read.digital.astype(np.int64) - channel.digital
        for read, channel in zip(archive.read(record.id), source.channels, strict=True)
    ]


def worst_prd(archive, record, source, kind):
    worst = 0
    for error, channel in zip(errors(archive, record, source), source.channels, strict=True):
        for first in range(0, len(channel), 60 * 360):
            x = channel.digital[first : first + 60 * 360].astype(float)
            centre = {"mean": x.mean(), "baseline": 1024, "raw": 0}[kind]
            worst = max(
                worst, 100 * np.linalg.norm(error[first : first + 60 * 360]) / np.linalg.norm(x - centre)
            )
    return worst


@pytest.fixture(scope="module")
def shared_vault(tmp_path_factory):
    with ecgarchive.open(tmp_path_factory.mktemp("bounds"), create=True) as archive:
        yield archive


@given(
    st.lists(
        st.tuples(st.integers(-(2**31), 2**31 - 1) | st.integers(-9, 9), st.booleans()),
        min_size=1,
        max_size=300,
    ),
    st.sampled_from(["beat", "dpcm", "context2d"]),
    st.sampled_from([0, 1, 5, 10**6]),
)
def test_any_integers_keep_their_peak_error(shared_vault, pairs, codec, max_error):
    digital, valid = map(np.array, zip(*pairs, strict=True))
    source = Recording([Channel("II", digital, 250, valid=valid)])
    record = shared_vault.ingest(source, codec=codec, max_error=max_error)
    (error,) = errors(shared_vault, record, source)
    assert np.abs(error).max() <= max_error and not error[~valid].any()
    assert shared_vault.read(record.id)["II"].valid.tolist() == valid.tolist()


@pytest.mark.parametrize(("kind", "max_prd"), [("mean", 6), ("baseline", 3), ("raw", 0.3)])
def test_prd_holds_in_each_minute_and_audit_reports_it(vault, short_parts, kind, max_prd):
    source = holter()
    record = vault.ingest(source, max_prd=max_prd, prd_kind=kind)
    worst = worst_prd(vault, record, source, kind)
    assert max_prd / 2 < worst <= max_prd
    assert max(channel.worst_prd for channel in vault.audit().records[0].channels) == pytest.approx(worst)


@pytest.mark.parametrize("codec", CODECS)
def test_both_bounds_together_and_exact_regions(vault, codec):
    source = holter(20)
    record = vault.ingest(source, codec=codec, max_prd=9, max_error=6, keep_exact=["3..5", (10.5, "0:11")])
    assert worst_prd(vault, record, source, "mean") <= 9
    for error in errors(vault, record, source):
        assert 0 < np.abs(error).max() <= 6
        assert not error[3 * 360 : 5 * 360].any() and not error[3780:3960].any()
    assert vault.info(record.id).exact_regions == [(3, 5), (10.5, 11)]


def test_a_ratio_holds_for_the_record_as_a_whole(vault, short_parts):
    record = vault.ingest(holter(185), ratio=20)
    assert len(vault.info(record.id).parts) == 3
    assert 20 <= 2 * 185 * 360 * 11 / 8 / record.stream_bytes < 20.6
    assert all(
        channel.peak_error and channel.max_error is None for channel in vault.audit().records[0].channels
    )


def test_events_stay_exact(vault, short_parts):
    source = holter()
    record = vault.ingest(source, max_error=8, keep_events=True)
    truth, (error, _) = source.info.annotations[0], errors(vault, record, source)
    abnormal = truth.tick[truth.label == "V"]
    assert abnormal.size and error.any()
    assert not any(error[max(0, tick - 1800) : tick + 1801].any() for tick in abnormal)


def test_a_physical_bound_is_rounded_down_for_each_channel(vault):
    wave = np.random.default_rng(0).integers(-500, 500, 3000)
    channels = [
        Channel("I", wave, 250, gain=200),
        Channel("II", wave, 250, unit="uV", gain=0.3),
        Channel("ABP", wave, 250, unit="mmHg"),
    ]
    record = vault.ingest(Recording(channels), max_error="29uV")
    assert [channel.max_error for channel in vault.audit().records[0].channels] == [5, 8, 0]
    peaks = [np.abs(error).max() for error in errors(vault, record, Recording(channels))]
    assert 0 < peaks[0] <= 5 < peaks[1] <= 8 and peaks[2] == 0
    assert "ABP" in record.warnings[0]
    assert Bound("0.035 mV").steps(channels[0].info) == 7


def test_audit_says_which_method_it_used_and_finds_a_changed_original(any_vault, tmp_path):
    export(holter(70), tmp_path / "a.hea")
    any_vault.ingest(tmp_path / "a.hea", max_error=3, record_id="renamed")
    stored, again = any_vault.audit().records[0], any_vault.audit(against=tmp_path / "a.hea").records[0]
    assert (stored.method, again.method, stored.ok, again.ok) == ("stored", "source", True, True)
    assert stored.channels == again.channels
    lead = stored.channels[0]
    assert (lead.max_error, lead.peak_error, lead.peak_error_physical) == (3, 3, 0.015)
    assert 0 < lead.fidelity["qrs_amplitude_uv"].median <= lead.fidelity["qrs_amplitude_uv"].worst <= 30

    altered = holter(70)
    altered.channels[1].digital[100] += 50
    export(altered, tmp_path / "a.hea", force=True)
    report = any_vault.audit("renamed", against=tmp_path / "a.hea")
    assert not report.ok
    assert [channel.within_bound for channel in report.records[0].channels] == [True, False]
    assert report.records[0].channels[1].peak_error >= 47


def test_audit_without_the_original_is_refused_and_damage_is_found(vault, tmp_path):
    vault.ingest(holter(30), max_error=2)
    (tmp_path / "elsewhere").mkdir()
    with pytest.raises(ecgarchive.NotFoundError, match="not among the files"):
        vault.audit(against=tmp_path / "elsewhere")
    path = next(vault.path.rglob("*.h5"))
    path.write_bytes(path.read_bytes()[:-400])
    audited = vault.audit().records[0]
    assert not audited.ok and not audited.channels[0].unchanged


def test_recompression_states_its_bound_against_the_original(any_vault, short_parts):
    source = holter(130)
    record = any_vault.ingest(source, keep_exact=["1..2"], max_error=1)
    for options in (
        {"max_error": 3, "codec": "dpcm"},
        {"max_error": 7, "codec": "context2d"},
        {"max_error": 12},
    ):
        record = any_vault.recompress(record.id, allow_loss=True, **options)
        found = errors(any_vault, record, source)
        stated = any_vault.audit().records[0].channels
        assert all(
            np.abs(e).max() <= each.peak_error <= options["max_error"]
            for e, each in zip(found, stated, strict=True)
        )
        assert stated[0].upper_limit and not found[0][360:720].any()
    assert any_vault.audit(against=source).ok and any_vault.verify().ok
    for options in (
        {"max_error": 2},
        {"max_error": 0},
        {"max_prd": 1},
        {"max_error": 20, "keep_exact": ["5..6"]},
    ):
        with pytest.raises(ecgarchive.BoundError):
            any_vault.recompress(record.id, allow_loss=True, **options)


def test_prd_after_two_lossy_codings(vault):
    source = holter(130)
    vault.ingest(source, max_prd=5)
    record = vault.recompress("recording", max_prd=12, allow_loss=True)
    assert 5 < worst_prd(vault, record, source, "mean") <= 12
    assert vault.recompress("recording", max_prd=12, allow_loss=True).skipped


def test_a_change_of_codec_alone_loses_nothing_and_never_calls_a_lossy_record_exact(vault):
    vault.ingest(holter(30), ratio=25)
    before = vault.read("recording")
    record = vault.recompress("recording", codec="dpcm")
    np.testing.assert_array_equal(vault.read("recording")["V1"].digital, before["V1"].digital)
    assert record.bound == Bound(max(np.abs(error).max() for error in errors(vault, record, holter(30))))
    assert len(list(vault.path.rglob("*.h5"))) == 1 and vault.audit().ok
    with pytest.raises(ecgarchive.UsageError, match="loses information"):
        vault.recompress("recording", max_error=99)
