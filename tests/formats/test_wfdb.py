from datetime import datetime
from fractions import Fraction

import numpy as np
import pytest
import soundfile
import wfdb

from ecgarchive.errors import SourceError
from ecgarchive.formats import discover, open_source, wfdb_samples
from tests.formats.signal_files import (
    BEATS,
    SALVAGE,
    annotation_words,
    assert_pieces_match_whole,
    channels_in,
    whole,
    write_wfdb,
)


def real_headers(data):
    found = discover([data / "wfdb", data / "resting", data / "long", data / "mitdb" / "207.hea"])
    return [item.path for item in found if not item.skipped and "missing-signal" not in str(item.path)]


def test_real_records_equal_what_wfdb_reads(data):
    headers = real_headers(data)
    assert len(headers) > 60
    for header in headers:
        source = open_source(header)
        channels = whole(source)
        record = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False)
        assert [channel.name for channel in channels] == record.sig_name
        for channel, physical, count in zip(channels, record.e_p_signal, record.samps_per_frame, strict=True):
            assert np.array_equal(channel.physical, physical, equal_nan=True), header
            assert float(channel.rate) == pytest.approx(record.fs * count)
        # The headers' own checksums are a second witness, independent of wfdb.
        assert source.warnings == []


def test_real_records_read_alike_in_any_pieces(data, monkeypatch):
    monkeypatch.setattr(wfdb_samples, "_STEP_SAMPLES", 1001)
    names = (
        "binformats flacformats 310derive 311derive_3 100_3chan test01_00s_skewframe mixedsignals 03700181"
    )
    for name in [*names.split(), "multi-segment/s25047/s25047-2704-05-04-10-44", "multi-segment/041s/041s"]:
        source = open_source(data / "wfdb" / name)
        assert_pieces_match_whole(source)
        assert source.warnings == []


def test_real_annotations_equal_what_wfdb_reads(data):
    compared = 0
    for header in real_headers(data):
        for ours in open_source(header).info.annotations:
            theirs = wfdb.rdann(str(header.with_suffix("")), ours.source)
            # wfdb drops every comment at time 0.
            ours = ours.select((ours.tick != 0) | (ours.label != '"'))
            assert float(ours.rate) == theirs.fs
            assert (list(ours.label), list(ours.note)) == (theirs.symbol, theirs.aux_note)
            np.testing.assert_array_equal(
                [ours.tick, ours.subtype, ours.channel, ours.number],
                [theirs.sample, theirs.subtype, theirs.chan, theirs.num],
            )
            compared += 1
    assert compared >= 13


def test_segments_keep_their_own_integers_gains_and_gaps(data):
    folder = data / "wfdb/multi-segment/s25047"
    source = open_source(folder / "s25047-2704-05-04-10-44")
    lead = whole(source)[0]
    last = wfdb.rdrecord(str(folder / "3234460_0018"), physical=False)
    assert source.info.start == datetime(2704, 5, 4, 10, 44, 18, 529000)
    assert not lead.valid[:25740].any()
    np.testing.assert_array_equal(lead.digital[-last.sig_len :], last.d_signal[:, 0])
    assert lead.info.recalibrations[-1].gain == last.adc_gain[0]


def test_invalid_samples_keep_their_integer(tmp_path):
    (channel,) = channels_in(write_wfdb(tmp_path, samples=[5, -32768, 7]))
    assert channel.digital.tolist() == [5, -32768, 7]
    assert channel.valid.tolist() == [True, False, True]
    assert channel.info.marker == -32768


def test_skew_keeps_the_samples_before_the_start(tmp_path):
    header = write_wfdb(tmp_path)
    header.write_text(header.read_text().replace(".dat 16", ".dat 16:1"))
    (channel,) = channels_in(header)
    assert channel.digital[channel.valid].tolist() == [2, 3, 4]
    assert channel.info.header["samples_before_start"] == [1]


def test_a_wrong_checksum_warns_once_after_all_is_read(tmp_path):
    header = write_wfdb(tmp_path)
    np.array([1, 2, 3, 5], dtype="<i2").tofile(tmp_path / "rec.dat")
    source = open_source(header)
    source.read(Fraction(0), Fraction(2, 250))
    assert source.warnings == []
    whole(source), whole(source)
    assert source.warnings == ["The checksum of 'II' in rec.dat is 11, but its header says 10."]


def test_a_short_file_is_refused_with_both_lengths_or_salvaged(tmp_path):
    header = write_wfdb(tmp_path, samples=range(100))
    (tmp_path / "rec.dat").write_bytes((tmp_path / "rec.dat").read_bytes()[:61])
    with pytest.raises(SourceError, match=r"30 of 100 .*--salvage"):
        open_source(header)
    source = open_source(header, SALVAGE)
    assert whole(source)[0].digital.tolist() == list(range(30))
    assert len(source.warnings) == 1
    assert "70 are lost" in source.warnings[0]


def test_a_short_flac_file_is_refused_or_salvaged(tmp_path):
    samples = np.random.default_rng(0).integers(-999, 999, 40000).astype(np.int16)
    soundfile.write(tmp_path / "rec.dat", samples, 96000, format="FLAC")
    (tmp_path / "rec.dat").write_bytes((tmp_path / "rec.dat").read_bytes()[:30000])
    (tmp_path / "rec.hea").write_text("rec 1 250 40000\nrec.dat 516\n")
    with pytest.raises(SourceError, match="of 40000"):
        open_source(tmp_path / "rec")
    (channel,) = channels_in(tmp_path / "rec", SALVAGE)
    assert len(channel) > 10000
    np.testing.assert_array_equal(channel.digital, samples[: len(channel)])


def test_a_missing_signal_file_is_named(tmp_path):
    header = write_wfdb(tmp_path)
    (tmp_path / "rec.dat").unlink()
    with pytest.raises(SourceError, match=r"rec\.dat is missing"):
        open_source(header, SALVAGE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_microvolts_stay_microvolts_in_any_encoding(tmp_path, encoding):
    header = write_wfdb(tmp_path, scale="2/µV", label="Dérivation 2")
    header.write_text(header.read_text("utf-8") + "# Müller\n", encoding=encoding, newline="\r\n")
    source = open_source(header)
    assert (source.info.channels[0].unit, source.info.channels[0].name) == ("µV", "Dérivation 2")
    assert source.info.comments == ("Müller",)


def test_fields_that_are_left_out_take_their_defaults(tmp_path):
    write_wfdb(tmp_path).write_text("rec 1\nrec.dat 16\n")
    (info,) = open_source(tmp_path / "rec").info.channels
    assert (info.rate, info.length, info.gain, info.unit, info.resolution) == (250, 4, 200, "mV", 12)


def test_a_time_without_a_date_stays_in_the_header(tmp_path):
    info = open_source(write_wfdb(tmp_path, clock="8:05:01.25")).info
    assert (info.start, info.header["base_time"]) == (None, "08:05:01.250000")


def test_a_malformed_date_warns(tmp_path):
    source = open_source(write_wfdb(tmp_path, clock="10:00:00 31/02/2020"))
    assert source.info.start is None
    assert "31/02/2020" in source.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no record line"),
        ("rec 2 250 4\nrec.dat 16", "announces 2 signals"),
        ("rec 99999999 250 4", "limit is 1,024"),
        ("rec 1 0 4\nrec.dat 16", "sampling frequency"),
        ("rec 1 250,5 4\nrec.dat 16", "sampling frequency"),
        ("rec 1 250 4\nrec.dat 17", "format 17"),
        ("rec 1 250 4\nrec.dat 16 200,5/mV", "gain"),
        ("rec 1 250 4\nrec.dat 16 1e999/mV", "gain"),
        ("rec 1 250 4\nrec.dat 16 200 12 1.5 0", "no integer"),
        ("rec 1 250 999999999999999\nrec.dat 16", "4 of 999999999999999"),
        ("rec 1 250 4\n../rec.dat 16", "header's folder"),
        ("rec 1 250 4\nmemory://rec.dat 16", "header's folder"),
        ("rec/1 1 250 4\nrec 4", "has segments itself"),
        ("rec/1 1 250 4\nother 4", r"other\.hea is missing"),
        ("rec 1 250 0\n~ 0", "no samples"),
    ],
)
def test_a_bad_header_is_refused_with_its_cause(tmp_path, text, cause):
    write_wfdb(tmp_path).write_text(text)
    with pytest.raises(SourceError, match=cause):
        open_source(tmp_path / "rec.hea")


def test_a_huge_header_is_refused_unread(tmp_path):
    with write_wfdb(tmp_path).open("ab") as file:
        file.truncate(1 << 25)
    with pytest.raises(SourceError, match="limit for a header"):
        open_source(tmp_path / "rec.hea")


def test_a_path_is_never_a_url_or_a_pattern(tmp_path):
    folder = tmp_path / "a::memory:" / "[b]*"
    folder.mkdir(parents=True)
    assert channels_in(write_wfdb(folder))[0].digital.tolist() == [1, 2, 3, 4]


def test_any_extension_that_parses_is_an_annotator(tmp_path):
    header = write_wfdb(tmp_path)
    for extension in ("mine", "detected"):
        (tmp_path / f"rec.{extension}").write_bytes(BEATS)
    (tmp_path / "rec.notes").write_text("Seen by the registrar.")
    annotations = open_source(header).info.annotations
    assert [found.source for found in annotations] == ["detected_imported", "mine"]
    assert (annotations[1].tick.tolist(), list(annotations[1].label)) == ([1, 3], ["N", "V"])


def test_a_cut_annotation_file_is_refused_or_salvaged(tmp_path):
    header = write_wfdb(tmp_path)
    (tmp_path / "rec.atr").write_bytes(BEATS[:3])
    with pytest.raises(SourceError, match=r"rec\.atr is cut short"):
        open_source(header)
    source = open_source(header, SALVAGE)
    assert len(source.info.annotations[0]) == 1
    assert "rec.atr" in source.warnings[0]


def test_an_opening_comment_that_is_no_definition_is_kept(tmp_path):
    header = write_wfdb(tmp_path)
    (tmp_path / "rec.atr").write_bytes(annotation_words(22 << 10, 63 << 10 | 4) + b"## x" + BEATS)
    (annotations,) = open_source(header).info.annotations
    assert (len(annotations), annotations.header) == (2, {"comments": ["## x"]})


def test_segments_may_differ_in_unit_and_have_annotations(tmp_path):
    write_wfdb(tmp_path, "a", [200] * 4)
    write_wfdb(tmp_path, "b", [2000] * 4, scale="2/uV")
    (tmp_path / "b.atr").write_bytes(BEATS)
    (tmp_path / "all.hea").write_text("all/3 1 250 10\na 4\n~ 2\nb 4\n")
    source = open_source(tmp_path / "all")
    np.testing.assert_array_equal(whole(source)[0].physical, [1] * 4 + [np.nan] * 2 + [1] * 4)
    assert source.info.annotations[0].tick.tolist() == [7, 9]
