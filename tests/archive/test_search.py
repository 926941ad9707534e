from datetime import UTC, datetime

import numpy as np
import pytest

import ecgarchive
from ecgarchive import Annotations, Channel, Recording
from ecgarchive.synthetic import synthetic_ecg


def annotated():
    """Five minutes at 60 a minute, the third and fourth at 120; a pause at 20 s, a gap at 40 s, flutter at
    250 s.
    """
    beats = [
        *range(20),
        *range(23, 40),
        *range(50, 120),
        *np.arange(120, 240, 0.5),
        *range(240, 250),
        *range(260, 300),
    ]
    rows = [(time, "V" if time in (5, 130) else "N", "") for time in beats]
    rows += [(0, "+", "(N"), (120, "+", "(AFIB\0"), (240, "+", "(N"), (251, "[", ""), (7, '"', "100% Dizzy")]
    times, labels, notes = zip(*rows, strict=True)
    valid = np.ones(3000, bool)
    valid[410:480] = False
    channel = Channel("Pleth", np.arange(3000) % 10, 10, valid=valid)
    labelled = Annotations("atr", 10, np.array(times) * 10, labels, notes)
    return Recording([channel], name="a", patient="p", start=datetime(2031, 1, 1), annotations=[labelled])


def ranges(episodes):
    return [(episode.start, episode.stop) for episode in episodes]


def test_each_kind_of_episode(any_vault):
    any_vault.ingest(annotated())
    assert [(each.time, each.basis, each.source) for each in any_vault.find(label="V")] == [
        (5, "imported", "atr"),
        (130, "imported", "atr"),
    ]
    assert ranges(any_vault.find(rhythm="afib")) == ranges(any_vault.find(rate_above=100)) == [(120, 240)]
    assert (
        ranges(any_vault.find(rhythm="(N")) == ranges(any_vault.find(rate_below=70)) == [(0, 120), (240, 300)]
    )
    assert ranges(any_vault.find(pause=2)) == ranges(any_vault.find(pause="1.2s")) == [(19, 23)]
    assert [each.time for each in any_vault.find(text="0% diz")] == [7] and not any_vault.find(text="1%y")
    assert [each.time for each in any_vault.find(label="V", start="2031-01-01T00:01")] == [130]
    assert not any_vault.find(label="V", patient="q") and not any_vault.find(label="V", source="detected")
    first = any_vault.trend("a", "atr")[0]
    assert (first.beats, first.lowest_rate, first.highest_rate, first.longest_rr) == (47, 15, 60, 4)
    assert first.labels == {"N": 46, "V": 1}


def test_asystole_is_a_pause_and_a_lead_off_is_not(vault, short_parts):
    channels = synthetic_ecg(150).channels
    for channel in channels:
        channel.digital[57 * 360 : 64 * 360] = np.random.default_rng(0).normal(0, 1.5, 7 * 360).round()
        channel.digital[100 * 360 : 110 * 360] = 2047
    vault.ingest(Recording(channels))
    (pause,) = vault.find(pause=3)
    assert pause.basis == "detected" and 56 < pause.start < 57.1 and 63.9 < pause.stop < 65


def test_pages_add_up_to_the_whole(any_vault):
    for name in "abc":
        any_vault.ingest(annotated(), record_id=name)
    for criterion in ({"label": "V"}, {"rate_below": 70}):
        pages, after = [], None
        while page := any_vault.find(**criterion, after=after, limit=1):
            pages, after = pages + page, page[-1].cursor
        assert pages == any_vault.find(**criterion) and len(pages) == 6
    assert [record.id for record in any_vault.records(after="a", limit=1)] == ["b"]


@pytest.mark.parametrize(
    "criterion", [{}, {"label": "V", "pause": 2}, {"label": "N"}, {"pause": -1}, {"label": "V", "after": "x"}]
)
def test_a_search_that_makes_no_sense_is_refused(vault, criterion):
    with pytest.raises(ecgarchive.UsageError):
        vault.find(**criterion)


def test_list_filters_and_totals(any_vault):
    any_vault.ingest(
        synthetic_ecg(10), record_id="a", patient="p", start="2031-01-01T12:00+02:00", max_error=2
    )
    any_vault.ingest(
        synthetic_ecg(10, leads=("V6",)), record_id="b", patient="p", start="2031-01-01T10:00", codec="dpcm"
    )
    any_vault.ingest(synthetic_ecg(16), record_id="c", patient="%", max_prd=5)

    def ids(**filters):
        return "".join(record.id for record in any_vault.records(**filters))

    assert (ids(), ids(patient="p"), ids(patient="%"), ids(patient="x' OR ''='")) == ("abc", "ab", "c", "")
    assert (ids(lead="v6"), ids(codec="beat"), ids(exact=False)) == ("b", "ac", "ac")
    assert (ids(max_error=1), ids(max_error=2), ids(max_prd=5), ids(max_prd=4)) == ("b", "ab", "bc", "b")
    assert (
        ids(start="2031-01-01T10:00:09"),
        ids(start="2031-01-01T10:00:10"),
        ids(stop="2031-01-01T11:00"),
    ) == ("ab", "a", "b")
    assert ids(start=datetime(2031, 1, 1, 10, 0, 5, tzinfo=UTC), stop="2031-01-01T10:01Z") == "ab"
    totals = any_vault.stats()
    assert (totals.total.records, totals.total.hours, totals.patients, totals.total.due) == (3, 0.01, 2, 0)
    assert totals.by_codec["dpcm", True].stored_bytes == any_vault.record("b").stored_bytes
    assert any_vault.stats(older_than=0).total.due == 3
