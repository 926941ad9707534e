"""Whatever bytes a reader gets, it gives a storable recording or raises SourceError."""

import json
import random
import re
from fractions import Fraction

import pytest

from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, ishne, scp, text, xml_ecg
from tests.formats.device_files import ishne_file, leads_of, scp_record
from tests.formats.test_scp import custom_tables_sections, subtracted_sections
from tests.formats.test_text import APPLE, APPLE_GERMAN, GERMAN, TABLE
from tests.formats.test_xml_ecg import AECG, MUSE, PHILIPS

OPENSIGNALS = (
    '# OpenSignals\n# {"a": {"sensor": ["ECG"], "column": ["nSeq", "DI", "CH1"], "time": "7:3:47.29", '
    '"date": "2016-6-11", "position": 0, "sampling rate": 200, "resolution": [16]}}\n# EndOfHeader\n'
    "0\t0\t32452\t\n1\t0\t32394\t\n2\t1\t32448\t\n"
)
CLOCKED = "when;ecg [uV];event\n" + "".join(
    f"2021-03-04T10:11:12.{4 * n:03}Z;{n};{'x' * (n % 2)}\n" for n in range(9)
)
TEXTS = [TABLE, GERMAN, TABLE.replace(",", " "), APPLE, APPLE_GERMAN, OPENSIGNALS, CLOCKED, "1\n2\n3\n"]
WORDS = ["", "0", "-1", "1e308", "1e-320", "9" * 25, "9" * 5000, "nan", "0.0000001", "9999", "²", "٣"]
WORDS += ["[]", "null", "\n\n", "1e20", "0001", "99", *'",;\n\t #:-.\0µ']


def mutated_bytes(content, chance):
    content = bytearray(content)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(content) + 1) if chance.random() < 0.5 else chance.randrange(24)
        new = chance.choice([chance.randbytes(1), b"\0\0", b"\xff\xff", b"\xff\xff\xff\x7f", b"\1", b""])
        content[at : at + (len(new) or chance.choice([1, 9999]))] = new
    return bytes(content)


def mutated_text(content, chance):
    if chance.random() < 0.15:
        return mutated_bytes(content.encode(), chance)
    tokens = re.findall(r"\d+|[A-Za-z_]+|.", content, re.DOTALL)
    numbers = [at for at, token in enumerate(tokens) if token.isdigit()]
    for _ in range(chance.randint(1, 4)):
        at = chance.choice(numbers) if chance.random() < 0.5 else chance.randrange(len(tokens))
        tokens[at] = chance.choice(WORDS if chance.random() < 0.8 else tokens)
    return "".join(tokens).encode()


def mutated_scp(chance):
    """With right CRCs, so that the damage reaches the parsers."""
    sections = chance.choice([custom_tables_sections, subtracted_sections])()
    number = chance.choice(list(sections))
    return scp_record(sections | {number: mutated_bytes(sections[number], chance)})


MUTANTS = {
    ishne: lambda chance: mutated_bytes(ishne_file(leads_of(3, 9)), chance),
    scp: mutated_scp,
    xml_ecg: lambda chance: mutated_text(chance.choice([AECG, MUSE, PHILIPS]), chance),
    text: lambda chance: mutated_text(chance.choice(TEXTS), chance),
}


def check(reader, path, content, options):
    """Whether the file opened."""
    path.write_bytes(content)
    reader.recognises(path, content[:4096])
    try:
        source = reader.open_source(path, options)
    except SourceError as error:
        assert str(path) in str(error)
        return False
    info = source.info
    json.dumps([info.header, info.comments, [channel.header for channel in info.channels]], allow_nan=False)
    fastest = max(channel.rate for channel in info.channels)
    for channel in source.read(Fraction(0), 10_000 / fastest):
        assert channel.info.length == channel.digital.size == channel.valid.size
    return True


def check_mutant(reader, path, seed):
    chance = random.Random(seed)
    options = ReadOptions(
        salvage=chance.random() < 0.5,
        rate=chance.choice([None, Fraction(500)]),
        decimal=chance.choice([None, None, ",", "."]),
        decimals=chance.choice([None, 3]),
    )
    return check(reader, path, MUTANTS[reader](chance), options)


@pytest.mark.parametrize("reader", MUTANTS, ids=lambda reader: reader.__name__)
def test_damaged_files_open_or_are_refused(tmp_path, reader):
    assert {check_mutant(reader, tmp_path / "mutant", seed) for seed in range(200)} == {True, False}
