from datetime import datetime, timedelta

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Channel, Recording
from ecgarchive.synthetic import synthetic_ecg

START = datetime(2031, 5, 4, 10)


def piece(seed, after=None, seconds=45, **options):
    source = synthetic_ecg(seconds, seed=seed, **options)
    start = None if after is None else START + timedelta(seconds=after)
    return Recording(source.channels, name=f"piece{seed}", start=start, annotations=source.info.annotations)


def test_parts_follow_each_other_with_their_gaps(any_vault):
    pieces = piece(0, 0), piece(1), piece(2, 3 * 86400)
    any_vault.ingest(pieces[0])
    assert any_vault.read("piece0").stop == 45
    for later in pieces[1:]:
        record = any_vault.ingest(later, append_to="piece0")
    assert (record.id, record.duration) == ("piece0", 3 * 86400 + 45)
    lead = any_vault.read("piece0", 0, 100)["II"]
    np.testing.assert_array_equal(
        lead.digital[lead.valid], np.concatenate([p.channels[0].digital for p in pieces[:2]])
    )
    assert not lead.valid[90 * 360 :].any()
    last = any_vault.read("piece0", START + timedelta(days=3))["V1"]
    np.testing.assert_array_equal(last.digital, pieces[2].channels[1].digital)
    late = any_vault.beats("piece0", "atr", "3d")
    np.testing.assert_allclose(late.time - 3 * 86400, pieces[2].info.annotations[0].time)
    assert not any_vault.find(pause=2)
    assert sum(minute.beats for minute in any_vault.trend("piece0", "atr")) == sum(
        len(p.info.annotations[0]) for p in pieces
    )
    assert any_vault.verify().ok and any_vault.audit(against=list(pieces)).ok


def test_appending_again_is_skipped(vault):
    vault.ingest(piece(0, 0))
    for source in (piece(1, 60), piece(2)):
        assert not vault.ingest(source, append_to="piece0").skipped
        assert vault.ingest(source, append_to="piece0").skipped
    assert vault.record("piece0").duration == 150


def test_the_records_bound_holds_in_minutes_that_parts_share(vault):
    pieces = piece(0), piece(1)
    vault.ingest(pieces[0], max_prd=6)
    assert vault.ingest(pieces[1], append_to="piece0").bound.max_prd == 6
    x = np.concatenate([each.channels[0].digital for each in pieces]).astype(float)
    error = vault.read("piece0")["II"].digital - x
    for minute in (slice(0, 21600), slice(21600, None)):
        assert 0 < np.linalg.norm(error[minute]) <= 0.06 * np.linalg.norm(x[minute] - x[minute].mean())


def test_a_start_between_samples_is_rounded_with_a_warning(vault):
    vault.ingest(piece(0, 0))
    record = vault.ingest(piece(1, 50.001), append_to="piece0")
    assert "moved by 1 ms" in record.warnings[0] and record.duration == 95


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (piece(1, 44), {}, "overlaps"),
        (piece(1), {"start": 10}, "overlaps"),
        (piece(1, rate=250), {}, "do not match"),
        (piece(1, leads=("V1", "II")), {}, "do not match"),
        (Recording([Channel(name, [1], 360, gain=100) for name in ("II", "V1")]), {}, "do not match"),
        (piece(1), {"patient": "someone else"}, "of patient"),
        (piece(1), {"max_error": 2}, "one codec and bound"),
    ],
)
def test_what_does_not_continue_the_record_is_refused(vault, source, options, cause):
    before = vault.ingest(piece(0, 0), patient="p")
    with pytest.raises(ecgarchive.UsageError, match=cause):
        vault.ingest(source, append_to="piece0", **options)
    assert vault.record("piece0") == before
