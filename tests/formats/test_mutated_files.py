"""Any bytes at all give a recording that is consistent, or a SourceError. For a longer run:

python -m tests.formats.test_mutated_files SECONDS
"""

import json
import random
import sys
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, discover, open_source
from tests.formats.signal_files import BEATS, dicom_group, dicom_item, write_dicom, write_edf, write_wfdb

NUMBERS = [
    b"0",
    b"-1",
    b"1",
    b"8",
    b"212",
    b"310",
    b"516",
    b"99999999",
    b"1e-9",
    b"1e99",
    b"nan",
    b"\xff\xff",
]


def wfdb_files(folder):
    write_wfdb(folder, "a", range(40))
    (folder / "a.hea").write_text(
        "a 2 250 8\na.dat 212x2:1+3 2(1)/uV 12 0 0 0 0 II\na.dat 212 9 0 0 0 0 0 V\n"
    )
    (folder / "lay.hea").write_text("lay 2 250 0\n~ 0x2 1 12 0 0 0 0 II\n~ 0 1 12 0 0 0 0 V\n")
    (folder / "all.hea").write_text("all/4 2 250 20 1:02:03 04/05/2006\nlay 0\na 8\n~ 4\na 8\n# note\n")
    (folder / "all.atr").write_bytes(b"\0\x58\x17\xfc## time resolution: 500\0" + BEATS)
    return [folder / name for name in ("all.hea", "a.hea", "lay.hea", "all.atr")]


def edf_files(folder):
    lists = [b"+0\x14\x14\0+0.5\x151\x14Invalid samples in signal 1\x14\0", b"+3\x14\x14note\x14\0"]
    return [write_edf(folder / "a.edf", [("II", [[1, 2], [3, 4]])], lists=lists, reserved="EDF+D")]


def dicom_files(folder):
    groups = [dicom_group([[1, 2], [3, 4]], padding=4), dicom_group([[1]], MultiplexGroupTimeOffset="1000")]
    notes = [dicom_item(UnformattedTextValue="a", ReferencedTimeOffsets=["0.0015"])]
    return [write_dicom(folder / "a.dcm", groups, WaveformAnnotationSequence=notes)]


def mutated(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 4])):
        at, number = chance.randrange(len(content) + 1), chance.choice(NUMBERS)
        length, new = chance.choice(
            [(1, chance.randbytes(1)), (len(number), number), (len(number), number), (1, number), (2, b"")]
        )
        content[at : at + length] = new
    return content[: chance.randrange(len(content) + 1)] if chance.random() < 0.1 else content


def try_mutation(files, seed):
    """Returns the error, if the files were refused."""
    chance = random.Random(seed)
    victim = chance.choice(files)
    original = victim.read_bytes()
    victim.write_bytes(mutated(original, chance))
    try:
        list(discover([victim.parent]))
        source = open_source(files[0], ReadOptions(salvage=seed % 2 == 0))
        infos = source.info.channels
        json.dumps([source.info.header, *(info.header for info in infos)], allow_nan=False)
        span = 100 / max((info.rate for info in infos), default=Fraction(1))
        for start in (Fraction(0), source.info.duration - span):
            for info, piece in zip(infos, source.read(start, start + span), strict=True):
                assert len(piece) == piece.valid.size == info.index_at(start + span) - info.index_at(start)
                assert info.marker not in piece.digital[piece.valid].tolist()
    except SourceError as error:
        return error
    finally:
        victim.write_bytes(original)
    return None


@pytest.mark.parametrize("make", [wfdb_files, edf_files, dicom_files])
def test_mutated_files_are_read_or_refused(tmp_path, make):
    files = make(tmp_path)
    assert open_source(files[0]).info.channels
    refused = sum(try_mutation(files, seed) is not None for seed in range(100))
    assert 0 < refused < 100


@pytest.mark.parametrize(
    ("make", "victim", "old", "new", "cause"),
    [
        (wfdb_files, 3, b": 500", b": 000", r"time resolution that .*all\.atr"),
        (wfdb_files, 3, b": 500", b": 5\xeb0", r"time resolution that .*all\.atr"),
        (dicom_files, 0, b"\x10\x02DS", b"\x10\x02Dn", r"a\.dcm is malformed"),
        (dicom_files, 0, b"2.5 ", b"nan ", r"a\.dcm is malformed"),
    ],
)
def test_what_fuzzing_found(tmp_path, make, victim, old, new, cause):
    files = make(tmp_path)
    files[victim].write_bytes(files[victim].read_bytes().replace(old, new))
    with pytest.raises(SourceError, match=cause):
        open_source(files[0])


def fuzz(seconds):
    """Prints each kind of failure that no reader foresaw, and each slow case."""
    seen, seed, deadline = set(), 0, time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as scratch:
        cases = [make(Path(tempfile.mkdtemp(dir=scratch))) for make in (wfdb_files, edf_files, dicom_files)]
        while time.monotonic() < deadline:
            for files in cases:
                began = time.process_time()
                cause = getattr(try_mutation(files, seed), "__cause__", None)
                kind = (files[0].suffix, type(cause).__name__, str(cause)[:14])
                if (cause and kind not in seen) or time.process_time() - began > 1:
                    seen.add(kind)
                    print(seed, *kind[:2], str(cause)[:120], f"{time.process_time() - began:.2f} s")
            seed += 1
    print(seed * len(cases), "cases")


if __name__ == "__main__":
    fuzz(float(sys.argv[1]))
