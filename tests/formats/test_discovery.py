import os
import subprocess
import sys
from fractions import Fraction

import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import discover, open_source
from tests.formats.signal_files import BEATS, dicom_group, write_dicom, write_edf, write_wfdb


def names(paths):
    return [(found.path.name, bool(found.skipped)) for found in discover(paths)]


@pytest.fixture
def mixed(tmp_path):
    write_wfdb(tmp_path, "a")
    (tmp_path / "a.atr").write_bytes(BEATS)
    write_edf(tmp_path / "a.REC", [("II", [[1, 2]])])
    write_wfdb(tmp_path, "b_1")
    (tmp_path / "c.hea").write_text("c/1 1 250 4\nb_1 4\n")
    (tmp_path / "deeper").mkdir()
    write_dicom(tmp_path / "deeper" / "IM0001", [dicom_group([[1], [2]])])
    return tmp_path


RECORDS = [("a.REC", False), ("a.hea", False), ("c.hea", False), ("IM0001", False)]


def test_a_folder_yields_each_record_once_and_in_order(mixed):
    assert names([mixed]) == RECORDS


def test_so_do_all_its_names_given_at_once(mixed):
    assert names(sorted(mixed.iterdir())) == RECORDS


def test_stray_files_are_skipped_unless_named(tmp_path):
    for name in ("README", "index.sqlite", "x.h5", "._a.hea"):
        (tmp_path / name).write_text("No recording here.")
    os.mkfifo(tmp_path / "pipe")
    assert [skipped for _, skipped in names([tmp_path])] == [True] * 5
    for name, cause in (("README", "no recording"), ("pipe", "pipe"), ("absent", "no file")):
        assert names([tmp_path / name]) == [(name, False)]
        with pytest.raises(SourceError, match=cause):
            open_source(tmp_path / name)


def test_broken_recordings_are_not_skipped(tmp_path):
    (tmp_path / "a.hea").write_text("a/1 1 250 4\nb 4\n")
    (tmp_path / "b.hea").write_text("b/1 1 250 4\na 4\n")
    (tmp_path / "c.edf").write_bytes(bytes(600))
    (tmp_path / "d.hea").write_bytes(b"\xff" * 9)
    assert names([tmp_path]) == [(name, False) for name in ("a.hea", "b.hea", "c.edf", "d.hea")]


def test_a_link_in_a_circle_ends(mixed):
    (mixed / "deeper" / "up").symlink_to(mixed)
    assert names([mixed]) == RECORDS


@pytest.mark.parametrize("header", ["REC.HEA", "rec.txt"])
def test_letter_case_and_extension_do_not_matter(tmp_path, header):
    write_wfdb(tmp_path).rename(tmp_path / header)
    (tmp_path / "rec.dat").rename(tmp_path / "REC.DAT")
    (tmp_path / "REC.ATR").write_bytes(BEATS)
    assert names([tmp_path]) == [(header, False)]
    for name in (header, "rec", "REC.DAT"):
        info = open_source(tmp_path / name).info
        assert (info.channels[0].length, info.annotations[0].source) == (4, "atr")


def test_a_signal_file_leads_to_a_header_of_another_name(tmp_path):
    write_wfdb(tmp_path).rename(tmp_path / "other.hea")
    assert open_source(tmp_path / "rec.dat").info.name == "other"


def test_a_folder_is_listed_once_for_all_its_records_and_again_when_it_changes(tmp_path, monkeypatch):
    headers = [write_wfdb(tmp_path, f"r{index}") for index in range(20)]
    os.utime(tmp_path, (1, 1))
    listings, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listings.append(path) or listdir(path))
    assert not any(open_source(header).info.annotations for header in headers)
    assert listings.count(str(tmp_path)) == 1
    (tmp_path / "r0.atr").write_bytes(BEATS)
    assert open_source(headers[0]).info.annotations


def test_a_file_that_goes_while_it_is_read_is_a_source_error(tmp_path):
    source = open_source(write_wfdb(tmp_path))
    (tmp_path / "rec.dat").unlink()
    with pytest.raises(SourceError, match=r"rec\.dat cannot be read"):
        source.read(Fraction(0), Fraction(1))


def test_recognising_and_writing_csv_import_no_heavy_library(mixed):
    (mixed / "README").write_text("So that every reader is asked.")
    program = (
        "import io, sys\n"
        "from ecgarchive.formats import discover, write_csv\n"
        "from ecgarchive.synthetic import synthetic_ecg\n"
        "assert len(list(discover(sys.argv[1:]))) == 5\n"
        "write_csv(synthetic_ecg(2), io.StringIO())\n"
        "print(*{'wfdb', 'pandas', 'edfio', 'pydicom', 'soundfile', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, mixed], text=True).strip() == ""
