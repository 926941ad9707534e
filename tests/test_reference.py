"""The reference decoder, written from the docs alone, gives the same samples as the real one."""

import ast
import json
import subprocess
import sys
from fractions import Fraction

import h5py
import numpy as np
import pytest
import wfdb

import ecgarchive
import reference
from reference.__main__ import main
from reference.container import read_manifest
from tests.format_cases import CASES, recording_of
from tests.support import ROOT


def store(folder, recording, **options):
    """The record's container, and its channels as the real decoder reads them."""
    with ecgarchive.open(folder, create=True) as archive:
        window = archive.read(archive.ingest(recording, **options).id)
    (container,) = folder.glob("containers/*/*.h5")
    return container, window.channels


def assert_same(container, expected):
    for channel, real in zip(reference.decode_container(container), expected, strict=True):
        assert (channel.name, channel.rate, channel.first) == (real.name, real.rate, real.first)
        assert np.array_equal(channel.digital, real.digital)
        assert np.array_equal(channel.valid, real.valid)


def rewrite_manifest(container, manifest):
    with h5py.File(container, "r+") as file:
        del file["manifest"]
        file["manifest"] = np.array([json.dumps(manifest).encode()])


@pytest.fixture
def container(tmp_path):
    """Five channels, of which one is empty and one all invalid."""
    make, options = CASES["mixed-rates"]
    return store(tmp_path, make(), **options)[0]


@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_real_decoder(case, tmp_path):
    make, options = CASES[case]
    assert_same(*store(tmp_path, make(), **options))


@pytest.mark.parametrize("options", [{}, {"ratio": 15}], ids=["exact", "ratio"])
def test_it_equals_the_real_decoder_on_a_real_record(options, data, tmp_path):
    rows = wfdb.rdrecord(data / "mitdb/208", sampto=45 * 360, physical=False).d_signal.T
    assert_same(*store(tmp_path, recording_of(rows, 360, resolution=11), **options))


def test_a_later_part_knows_its_place_in_the_record(tmp_path):
    rows = np.arange(700).reshape(1, -1) % 37
    with ecgarchive.open(tmp_path, create=True) as archive:
        record = archive.ingest(recording_of(rows[:, :500], Fraction(125, 2)))
        archive.ingest(recording_of(rows[:, 500:], Fraction(125, 2)), append_to=record.id)
        expected = archive.read(record.id, start=8).channels
    (later,) = (
        path for path in tmp_path.glob("containers/*/*.h5") if read_manifest(path)["channels"][0]["first"]
    )
    assert_same(later, expected)


def test_the_command_confirms_each_channel_without_the_package(container):
    code = (
        "import runpy, sys; sys.modules['ecgarchive'] = None; runpy.run_module('reference', {}, '__main__')"
    )
    result = subprocess.run([sys.executable, "-c", code, container], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.splitlines() == [
        "II: 5000 samples, ok",
        "pressure: 25 samples, ok",
        "unused: 0 samples, ok",
        "lost: 100 samples, ok",
        "V1: 1000 samples, ok",
    ]


def test_the_command_names_a_channel_that_does_not_match(container, capsys):
    manifest = read_manifest(container)
    manifest["channels"][1]["decoded_sha256"] = "0" * 64
    rewrite_manifest(container, manifest)
    assert main([str(container)]) == 1
    verdicts = [line.split()[-1] for line in capsys.readouterr().out.splitlines()]
    assert verdicts == ["ok", "MISMATCH", "ok", "ok", "ok"]


def test_a_damaged_block_fails_its_checksum(container, capsys):
    with h5py.File(container, "r+") as file:
        file["streams/predictive"][10] ^= 1
    assert main([str(container)]) == 1
    assert "CRC-32" in capsys.readouterr().err


@pytest.mark.parametrize(("field", "value"), [("format", 2), ("codec", "dpcm")])
def test_another_format_or_codec_is_refused(field, value, container):
    rewrite_manifest(container, read_manifest(container) | {field: value})
    with pytest.raises(reference.FormatError, match=f"{field} .* not {value}"):
        reference.decode_container(container)


def test_it_imports_only_the_standard_library_and_h5py():
    imported = set()
    for path in (ROOT / "reference").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add("reference" if node.level else node.module)
    assert {name.split(".")[0] for name in imported} - sys.stdlib_module_names == {"h5py", "reference"}
