"""Decoders give the same integers however they are run, and survive any bytes."""

import pickle

import pytest

from ecgarchive.blocks import Blocks, pack_varints
from ecgarchive.codecs.decoding import GroupDecoder
from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.registry import CODECS
from ecgarchive.errors import DamageError, UsageError, VersionError
from tests.codecs.contract import decoder_of, ecg, everything_at_once, hard_signals, make_group, round_trip
from tests.support import CHECKED, run_python


@pytest.fixture(scope="module", params=CODECS)
def cases(request, tmp_path_factory):
    """A file of small encodings under one codec, each with its samples."""
    noise = hard_signals()["full-scale noise"][0][:, :150]
    groups = [make_group(*ecg(3)), make_group(*ecg(3), prd=10), everything_at_once(3), make_group(noise)]
    path = tmp_path_factory.mktemp("cases") / "cases.pickle"
    path.write_bytes(pickle.dumps([(request.param, *round_trip(request.param, group)) for group in groups]))
    return path


def test_a_generic_processor_agrees_and_damage_stays_in_bounds(cases):
    run_python("-m", "tests.codecs.fuzzing", cases, 200, **CHECKED)


def test_the_interpreter_agrees(cases):
    run_python("-m", "tests.codecs.fuzzing", cases, 0, NUMBA_DISABLE_JIT="1")


def test_the_registry_and_the_decoding_module_import_no_numba():
    script = (
        "import sys, ecgarchive.codecs.registry, ecgarchive.codecs.decoding; print('numba' in sys.modules)"
    )
    assert run_python("-c", script).strip() == "False"


def test_only_the_wavelet_codecs_need_a_bound():
    assert [name for name, codec in CODECS.items() if not codec.lossy] == ["beat", "dpcm"]


@pytest.mark.parametrize("name", CODECS)
def test_each_mode_is_named_after_what_its_method_does(name):
    for mode in CODECS[name].modes:
        assert mode.method.bounds_peak == (mode.name == "predictive")


def test_an_unknown_codec_is_named():
    with pytest.raises(UsageError, match=r"'zip'.*beat, dpcm"):
        encode_groups("zip", [make_group(*ecg(1))])
    with pytest.raises(VersionError, match="'zip'"):
        GroupDecoder("zip", b"\0", 1, 1)


def test_parameters_tell_what_the_model_holds():
    group = everything_at_once(3)
    encoded, _ = round_trip("dpcm", group)
    expected = {"mode": "predictive", "residual_layer": True, "clipped": True, "invalid_samples": True}
    assert decoder_of("dpcm", group, encoded).parameters == expected


@pytest.mark.parametrize(
    ("bounds", "mode"),
    [
        ({}, "predictive"),
        ({"max_error": 1}, "predictive"),
        ({"max_error": 12}, "transform"),
        ({"prd": 0.5}, "predictive"),
        ({"prd": 15}, "transform"),
    ],
)
def test_beat_chooses_its_mode_by_request_and_size(bounds, mode):
    group = make_group(*ecg(20), span=7200, **bounds)
    assert decoder_of("beat", group, round_trip("beat", group)[0]).parameters["mode"] == mode


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (b"", "cut short"),
        (b"\x80\x0b", "flag"),
        (b"\x01\x0b", "mode"),
        (b"\x08\xff\xff\xff\xff\xff\x0b", "too long"),
        (b"\x08" + pack_varints([2**33]) + b"\x0b", "32 bits"),
        (b"\x04\x02\x00\x00\x0b", "malformed"),
        (b"\x04\x03\x05\x05\x00\x0b", "does not fit"),
    ],
)
def test_a_malformed_envelope_is_damage(model, complaint):
    with pytest.raises(DamageError, match=complaint):
        GroupDecoder("dpcm", model, 1, 10)


def test_a_missing_residual_stream_is_damage():
    group = everything_at_once(3)
    encoded, _ = round_trip("dpcm", group)
    blocks = Blocks(encoded.blocks.edges, {"golomb": encoded.blocks.streams["golomb"]})
    with pytest.raises(DamageError):
        decoder_of("dpcm", group, encoded).decode(blocks)
