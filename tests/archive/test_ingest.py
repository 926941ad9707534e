import hashlib
import json
from datetime import datetime
from fractions import Fraction

import h5py
import numpy as np
import pytest
import wfdb

import ecgarchive
from ecgarchive import Annotations, Channel, Recording
from ecgarchive.archive.parts import sealing
from ecgarchive.codecs.registry import CODECS
from ecgarchive.formats import export
from ecgarchive.synthetic import synthetic_ecg
from tests.support import snapshot


def test_arrays_come_back_with_their_meaning(any_vault):
    start = datetime(2896, 10, 10, 0, 31, 25, 894000)
    channels = [
        Channel("II", [5, -(2**31), 2**31 - 1, 7], Fraction(1000, 3), gain=200, baseline=1),
        Channel("ABP", [80, -1, 120], 62.4725, unit="mmHg", gain=-0.5, marker=-1),
        Channel("empty", [], 1),
    ]
    record = any_vault.ingest(Recording(channels, start=start, patient="O'Brien; --", comments=["née\0"]))
    assert (record.id, record.patient, record.start, record.codec) == (
        "recording",
        "O'Brien; --",
        start,
        "beat",
    )
    lead, pressure, empty = any_vault.read(record.id).channels
    assert lead.digital.tolist() == [5, -(2**31), 2**31 - 1, 7]
    assert (lead.rate, lead.physical[0], pressure.rate) == (Fraction(1000, 3), 0.02, Fraction("62.4725"))
    assert pressure.digital.tolist() == [80, -1, 120]
    np.testing.assert_array_equal(pressure.physical, [-160, np.nan, -240])
    assert len(empty) == 0
    assert any_vault.info(record.id).comments == ["née\0"]
    assert any_vault.verify().ok


def test_the_same_content_is_skipped_whatever_its_name(any_vault):
    first = any_vault.ingest(synthetic_ecg(5))
    copy = synthetic_ecg(5)
    renamed = Recording(
        copy.channels, name="other", comments=copy.info.comments, annotations=copy.info.annotations
    )
    for again in (any_vault.ingest(renamed), any_vault.ingest(copy, max_error=3)):
        assert again.skipped and again.id == first.id
        assert "already stored" in again.warnings[0]
    assert len(any_vault.records()) == 1


def test_a_lossy_copy_does_not_stand_in_for_a_better_one(vault):
    source = synthetic_ecg(20)
    vault.ingest(source, max_error=5)
    assert vault.ingest(source, max_error=5).skipped
    assert not vault.ingest(source, max_error=5, keep_exact=["2..4"]).skipped
    assert vault.ingest(source, max_error=5, keep_exact=["2..4"]).skipped
    exact = vault.ingest(source)
    assert not exact.skipped and exact.bound.is_exact


def test_a_damaged_copy_does_not_count_as_stored(vault):
    vault.ingest(synthetic_ecg(5))
    next(vault.path.rglob("*.h5")).write_bytes(b"")
    with pytest.raises(ecgarchive.DamageError, match="Keep this source"):
        vault.ingest(synthetic_ecg(5))


def test_other_content_under_a_taken_id(any_vault):
    any_vault.ingest(synthetic_ecg(5))
    second = any_vault.ingest(synthetic_ecg(5, seed=1))
    assert second.id.startswith("synthetic-") and len(second.id) == len("synthetic-") + 6
    with pytest.raises(ecgarchive.UsageError, match="different record"):
        any_vault.ingest(synthetic_ecg(5, seed=2), record_id="synthetic")


def test_names_never_become_paths(vault):
    record = vault.ingest(synthetic_ecg(2), record_id="../Jane Doe/%s", patient="Jane Doe")
    assert len(vault.read(record.id)["II"]) == 720
    assert not [path for path in vault.path.parent.rglob("*") if "Jane" in str(path)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"codec": "zip"}, "no codec 'zip'"),
        ({"codec": "ezw"}, "lossy, so it needs"),
        ({"max_error": -1}, "whole number"),
        ({"max_error": 1.5}, "whole number"),
        ({"max_error": "3mmHg"}, "unit of no channel"),
        ({"max_prd": float("nan")}, "max-prd"),
        ({"max_prd": 1, "prd_kind": "median"}, "no PRD kind"),
        ({"ratio": 0.5}, "ratio"),
        ({"ratio": 100_000}, "ratio"),
        ({"ratio": 50, "max_error": 1}, "ratio"),
        ({"max_error": 2, "keep_exact": ["50..60"]}, "covers nothing"),
        ({"max_error": 2, "keep_exact": ["5"]}, "FROM..TO"),
        ({"record_id": "a\nb"}, "control characters"),
        ({"start": "noon"}, "not a time"),
    ],
)
def test_a_wrong_request_is_refused_and_changes_nothing(vault, options, cause):
    before = snapshot(vault.path)
    with pytest.raises(ecgarchive.ArchiveError, match=cause):
        vault.ingest(synthetic_ecg(5), **options)
    assert snapshot(vault.path) == before


def test_bad_files_are_refused_and_change_nothing(vault, tmp_path):
    export(synthetic_ecg(5), tmp_path / "short.hea")
    export(synthetic_ecg(5), tmp_path / "lost.hea")
    (tmp_path / "short.dat").write_bytes((tmp_path / "short.dat").read_bytes()[:1000])
    (tmp_path / "lost.dat").unlink()
    (tmp_path / "letter.txt").write_text("Dear colleague,\nthank you.\n")
    before = snapshot(vault.path)
    for name, cause in {
        "short.hea": "short",
        "lost.hea": "lost.dat",
        "letter.txt": "letter",
        "none": "none",
    }.items():
        with pytest.raises(ecgarchive.SourceError, match=cause):
            vault.ingest(tmp_path / name)
    assert snapshot(vault.path) == before


def test_a_folder_that_is_no_archive_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("...")
    for create in (False, True):
        with pytest.raises(ecgarchive.ArchiveError, match="not an archive"):
            ecgarchive.open(tmp_path, create=create)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("options", [{}, {"max_error": 2}, {"max_prd": 3}])
def test_a_codec_that_misses_its_bound_stores_nothing(vault, monkeypatch, options):
    honest = sealing.encode_groups

    def careless(codec, groups, max_bytes):
        groups[0].signal.samples[0, 100] += 500
        return honest(codec, groups, max_bytes)

    monkeypatch.setattr(sealing, "encode_groups", careless)
    with pytest.raises(ecgarchive.BoundError, match="On reading back"):
        vault.ingest(synthetic_ecg(5), **options)
    assert not vault.records() and not list(vault.path.rglob("*.h5"))


def test_a_wrong_header_checksum_is_a_stored_warning(vault, tmp_path):
    export(synthetic_ecg(5), tmp_path / "a.hea")
    samples = bytearray((tmp_path / "a.dat").read_bytes())
    samples[100] ^= 1
    (tmp_path / "a.dat").write_bytes(samples)
    record = vault.ingest(tmp_path / "a.hea")
    assert "checksum" in record.warnings[0].lower()
    assert vault.info("a").warnings == list(record.warnings)


def test_annotations_are_kept_whole_and_apart_from_detected_beats(any_vault, short_parts):
    source = synthetic_ecg(200)
    notes = Annotations(
        "detected", 1000, [-5, 70_000, 10**9], ["+", '"', '"'], ["(AFIB\0", "Ünï", "late"], [0, 5, 0]
    )
    truth = source.info.annotations[0]
    any_vault.ingest(Recording(source.channels, annotations=[truth, notes]))
    assert set(any_vault.annotators("recording")) == {"atr", "detected", "detected-imported"}
    kept = any_vault.annotations("recording", "detected-imported")
    assert {name: list(column) for name, column in kept.columns.items()} == {
        name: list(column) for name, column in notes.columns.items()
    }
    assert len(any_vault.beats("recording", "detected-imported")) == 0
    middle = any_vault.beats("recording", "atr", 50, 130)
    assert middle.tick.tolist() == [tick for tick in truth.tick if 50 * 360 <= tick < 130 * 360]
    np.testing.assert_allclose(any_vault.beats("recording").time, truth.time, atol=0.05)
    with pytest.raises(ecgarchive.NotFoundError, match="'atr'"):
        any_vault.beats("recording", "qrs")


@pytest.mark.parametrize("codec", CODECS)
def test_plain_h5py_shows_the_manifest_and_the_streams(vault, codec):
    source = synthetic_ecg(8)
    record = vault.ingest(source, codec=codec, max_prd=8)
    path = next(vault.path.rglob("*.h5"))
    with h5py.File(path) as file:
        manifest = json.loads(file["manifest"][0])
        streams = {name: len(dataset[:]) for name, dataset in file["streams"].items()}
        assert record.stream_bytes == sum(streams.values()) + len(file["model"]) + len(file["blocks"])
    expected = {
        "context2d": {"significance", "sign", "pmsb", "rb"},
        "ezw": {"mt", "st"},
        "ezw-classic": {"mt", "st"},
    }
    assert streams and expected.get(codec, set()) <= set(streams)
    assert record.stored_bytes == path.stat().st_size
    original = source.channels[0].digital.astype("<i4").tobytes()
    assert manifest["channels"][0]["source_sha256"] == hashlib.sha256(original).hexdigest()


def test_a_batch_goes_on_past_a_bad_file(any_vault, tmp_path):
    (tmp_path / "in").mkdir()
    for seed, name in enumerate("abc"):
        export(synthetic_ecg(3, seed=seed), tmp_path / "in" / f"{name}.hea")
    (tmp_path / "in" / "b.dat").unlink()
    (tmp_path / "in" / "README").write_text("Three records.")
    statuses = sorted(outcome.status for outcome in any_vault.ingest_all(tmp_path / "in"))
    assert statuses == ["failed", "ignored", "stored", "stored"]
    assert [record.id for record in any_vault.records()] == ["a", "c"]


def test_every_real_signal_file_is_stored(vault, data):
    folders = [path for path in data.iterdir() if path.is_dir() and path.name != "mitdb"]
    outcomes = list(vault.ingest_all(folders))
    failed = {outcome.subject.rpartition("/")[2] for outcome in outcomes if outcome.error}
    assert failed == {"1003.hea", "1-300m.ecg"}
    assert vault.verify().ok
    report = vault.audit(against=folders)
    assert report.ok and {record.method for record in report.records} == {"source"}
    examples = [vault.read(o.record.id) for o in outcomes if o.record and "/Example" in o.subject]
    assert len(examples) == 3
    for lead in ("I", "III", "aVF", "V6"):
        assert len({example[lead].digital.tobytes() for example in examples}) == 1


@pytest.mark.parametrize("max_error", [0, 1, 2, 3, 5, 10])
def test_a_real_holter_keeps_its_bound(vault, data, max_error):
    record = vault.ingest(data / "mitdb" / "208.hea", max_error=max_error)
    truth = wfdb.rdrecord(str(data / "mitdb" / "208"), physical=False).d_signal.T
    decoded = np.stack([channel.digital for channel in vault.read(record.id)])
    assert np.abs(decoded - truth).max() == max_error
    assert (
        vault.annotations("208", "atr").label.tolist()
        == wfdb.rdann(str(data / "mitdb" / "208"), "atr").symbol
    )
