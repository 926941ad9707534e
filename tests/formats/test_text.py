"""Layouts and values of text files."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive.channels import Channel
from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, export, text
from ecgarchive.formats.text import lines, table
from ecgarchive.recording import Recording
from tests.formats.device_files import leads_of, opened, recognised

TABLE = "time,I,aVR\n0.000,0.145,-1.25\n0.002,0.15,-1.2\n0.004,1234.5,0.3\n0.006,-0.1,0.02\n"
GERMAN = TABLE.replace(",", ";").replace(".", ",")
SAME = {
    "plain": TABLE,
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "UTF-16": TABLE.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": TABLE.encode("utf-16-be"),
    "UTF-32": TABLE.encode("utf-32"),
    "Windows": TABLE.replace("\n", "\r\n") + "\x1a",
    "old Mac": TABLE.replace("\n", "\r"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": TABLE.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": "\n".join('"' + row.replace(";", '","') + '"' for row in GERMAN.split()),
    "spaces": TABLE.replace(",", "   "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "bars": TABLE.replace(",", "|"),
    "padded": TABLE.replace(",", " , "),
    "title and blank rows": "Ward 3 export\n\nExported,2024-01-05\n,,\n"
    + TABLE.replace("0.004", "\n,,\n0.004"),
    "padded title": "Ward 3,,\nBed,12,\n" + TABLE,
    "group names": ",limb,limb\n" + TABLE,
    "separator line": "sep=;\n" + GERMAN,
    "comment header": "# " + TABLE,
    "code fence": f"```csv\n{TABLE}```\n",
    "footer": TABLE + "End of export\n",
    "trailing separators": TABLE.replace("\n", ",\n") + ",,,\n",
    "dashes for units": TABLE.replace("aVR\n", "aVR\n-,-,-\n"),
    "exponents": TABLE.replace("0.145", "1.449999999999999900e-01"),
    "typographic minus": TABLE.replace("-", "\u2212"),
    "capitals": TABLE.upper(),
    "row numbers": "\n".join(f"{at - 1 if at else ''},{row}" for at, row in enumerate(TABLE.split())),
    "time last": "\n".join(",".join([*row.split(",")[1:], row.split(",")[0]]) for row in TABLE.split()),
}


@pytest.mark.parametrize("layout", SAME)
def test_one_table_however_it_is_saved(tmp_path, layout):
    assert recognised(text, tmp_path, SAME[layout])
    _, channels = opened(text, tmp_path, SAME[layout])
    assert [(c.name, c.rate, c.gain, c.digital.tolist()) for c in channels] == [
        ("I", 500, 1000, [145, 150, 1234500, -100]),
        ("aVR", 500, 100, [-125, -120, 30, 2]),
    ]


APPLE = (
    'Name,Jo Example\nDate of Birth,"Jan 1, 1970"\nRecorded Date,2021-03-04 10:11:12 +0100\n'
    'Classification,Sinus Rhythm\nSymptoms,\nSoftware Version,1.90\nDevice,"Watch6,2"\n'
    "Sample Rate,512.508 hertz\n\n\nLead,Lead I\nUnit,µV\n\n-180.596\n12.5\n7\n"
)
APPLE_RESAVED = "".join(f"{line}\n" if "," in line else f"{line},\n" for line in APPLE.splitlines())
APPLE_GERMAN = (
    "Name,Jo Example\nGeburtsdatum,01.01.1970\nAufzeichnungsdatum,2021-03-04 10:11:12 +0100\n"
    'Klassifizierung,Sinusrhythmus\nSymptome,\nSoftwareversion,1.90\nGerät,"Watch6,2"\n'
    "Messrate,512,508\u00a0Hertz\n\n\nAbleitung,Ableitung I\nEinheit,µV\n\n-180,596\n12,5\n7\n"
)


@pytest.mark.parametrize(
    "content",
    [APPLE, APPLE + ",\n,\n", APPLE_RESAVED, APPLE_GERMAN, APPLE_GERMAN.encode("cp1252")],
    ids=range(5),
)
def test_apple_watch(tmp_path, content):
    assert recognised(text, tmp_path, content)
    source, (lead,) = opened(text, tmp_path, content)
    assert (lead.name, lead.unit, lead.rate, lead.gain) == ("I", "µV", Fraction("512.508"), 1000)
    assert lead.digital.tolist() == [-180596, 12500, 7000]
    assert source.info.start.isoformat() == "2021-03-04T10:11:12+01:00"
    assert source.info.header["Name"] == "Jo Example"


@pytest.mark.parametrize("quote", ["", '"'])
def test_apple_watch_in_any_language(tmp_path, quote):
    content = "Nimi,Jo\nTaajuus,512,508 Hz\n\nKytkentä,Kytkentä I\nYksikkö,µV\n\n'-180,596'\n'-170,123'\n"
    _, (lead,) = opened(text, tmp_path, content.replace("'", quote))
    assert (lead.name, lead.unit, float(lead.rate), lead.physical[0]) == ("I", "µV", 512.508, -180.596)


def test_polar(tmp_path):
    rows = [
        f"2021-03-04T10:11:{12 + at // 73 * 0.561:06.3f};"
        f"{599616000000000000 + at * 7692308};{at * 7.692308:.6f};{at % 9}"
        for at in range(400)
    ]
    header = "Phone timestamp;sensor timestamp [ns];timestamp [ms];ecg [uV]"
    source, (lead,) = opened(text, tmp_path, "\n".join([header, *rows]))
    assert (lead.name, lead.unit, lead.rate, len(lead)) == ("ecg", "uV", 130, 400)
    assert (source.info.start.isoformat(), source.warnings) == ("2021-03-04T10:11:12", [])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("'Elapsed time','MLII','V5'\n'hh:mm:ss.mmm','mV','mV'", "'0:{:06.3f}',{},0.5"),
        ("'Elapsed time','MLII','V5'\n'seconds','mV','mV'", "{:.3f},{},0.5"),
        ("   Elapsed time\t   MLII\t     V5\n      (seconds)\t   (mV)\t   (mV)", "{:15.3f}\t{:>7}\t  0.500"),
        (
            "'Time and date','MLII','V5'\n'hh:mm:ss.mmm dd/mm/yyyy','mV','mV'",
            "'[10:00:{:06.3f} 01/02/2003]',{},0.5",
        ),
        ("time,MLII,V5\nSekunde,MV,millivolts", "{:.6f},{},0.5"),
        ("time_s,MLII [mV],V5 (mV)", "{:.6f},{},0.5"),
        ("Time (s) MLII (mV) V5 (mV)", "{:.4f} {} 0.5"),
    ],
)
def test_rdsamp_and_units_in_headings(tmp_path, header, row):
    rows = [row.format(at / 360, "-" if at == 3 else "-0.145") for at in range(200)]
    _, channels = opened(text, tmp_path, "\n".join([header, *rows]))
    assert [(c.name, c.unit, c.rate) for c in channels] == [("MLII", "mV", 360), ("V5", "mV", 360)]
    assert np.flatnonzero(~channels[0].valid).tolist() == [3] and channels[0].physical[0] == -0.145


@pytest.mark.parametrize(
    ("name", "rate", "length", "bits", "first"),
    [("biosppy", 1000, 15000, 12, 2044), ("opensignals-bitalino", 1000, 22350, 10, 496),
     ("opensignals-plux", 200, 2370, 16, 32452)],
)  # fmt: skip
def test_real_files_need_no_options(data, name, rate, length, bits, first):
    path = data / "text" / f"{name}.txt"
    assert text.recognises(path, path.read_bytes()[:4096])
    lead = text.open_source(path, ReadOptions()).read(Fraction(0), Fraction(99))[0]
    assert (lead.name, lead.rate, len(lead), lead.info.resolution, lead.digital[0]) == (
        "ECG",
        rate,
        length,
        bits,
        first,
    )
    assert np.array_equal(lead.digital, np.loadtxt(path, ndmin=2)[:, -1])


@given(st.lists(st.integers(-(2**31), 2**31 - 1), min_size=1, max_size=30), st.integers(0, 12))
def test_decimals_are_stored_exactly(tmp_path_factory, integers, places):
    content = "\n".join(f"{value}e-{places}" for value in integers)
    _, (lead,) = opened(text, tmp_path_factory.mktemp("text"), content, rate=Fraction(250))
    stored = [Fraction(int(value)) / Fraction(lead.gain) for value in lead.digital]
    assert stored == [Fraction(value, 10**places) for value in integers]


def test_binary_fractions_fit_by_their_common_factor(tmp_path):
    _, (lead,) = opened(text, tmp_path, "0.0009765625\n-3.5\n", rate=Fraction(250), unit="mV")
    assert (lead.gain, lead.digital.tolist(), lead.unit) == (1024, [1, -3584], "mV")


def test_values_are_rounded_only_on_request_and_only_where_needed(tmp_path):
    content = "a,b\n0.12345678901234567,0.12345\n1.0015,1\n-2.0025,2\n"
    with pytest.raises(SourceError, match="--decimals 9"):
        opened(text, tmp_path, content, rate=Fraction(250))
    source, (a, b) = opened(text, tmp_path, content, rate=Fraction(250), decimals=3)
    assert (a.digital.tolist(), b.physical[0]) == ([123, 1002, -2002], 0.12345)
    assert source.warnings == ["Column a was rounded to 3 decimals."]


@pytest.mark.parametrize(
    ("content", "valid"),
    [
        ("a,b\n,1\n2,2\nNaN,3\n,\n#N/A,4\n5,5\n,\n", [False, True, False, False, False, True]),
        ('ecg\nnan\n1.5\n""\n2\n', [False, True, False, True]),
        ('ecg\n""\n1.5\n2\n""\n', [False, True, True, False]),
        ("a,b\n,\n1.5,1\n2,2\n", [False, True, True]),
        ("a,b\n" + ",1\n" * 500 + "2.5,1\n" + ",1\n" * 500, [False] * 500 + [True] + [False] * 500),
        ("time,a\n0.000,\n0.002,\n0.004,1\n", [False, False, True]),
    ],
    ids=range(6),
)
def test_empty_cells_are_invalid_samples(tmp_path, content, valid):
    assert opened(text, tmp_path, content, rate=Fraction(500))[1][0].valid.tolist() == valid


def test_a_column_of_words_becomes_annotations(tmp_path):
    source, channels = opened(text, tmp_path, "t,ecg,event\n0,1,\n0.01,2,cough\n0.02,3,cough\n0.03,4\n")
    (notes,) = source.info.annotations
    assert (len(channels), notes.note.tolist(), notes.time.tolist()) == (1, ["event: cough"], [0.01])


def test_a_counter_is_kept_only_if_it_skips(tmp_path):
    content = "'sample #','MLII'\n0,995\n1,996\n2,997\n"
    assert [c.name for c in opened(text, tmp_path, content, rate=Fraction(360))[1]] == ["MLII"]
    source, channels = opened(text, tmp_path, content + "9,998\n", rate=Fraction(360))
    assert [c.name for c in channels] == ["MLII", "sample #"] and "skips" in source.warnings[0]


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ("995,1011\n996,1012\n", {"decimal": "."}, [995, 996]),
        ("995,1011\n996,1012\n", {"decimal": ","}, [995.1011, 996.1012]),
        ("a;b\n1,234;1\n2,345;2\n", {"decimal": ","}, [1.234, 2.345]),
        ("# Resolution:= 16\n32.452\n32.394\n", {"decimal": ","}, [32452, 32394]),
        ("a;b\n1.234;1\n987;2\n", {"decimal": ","}, [1234, 987]),
        ("Отведение\n1\n2\n".encode("cp1251"), {"encoding": "cp1251"}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, content, option, expected):
    with pytest.raises(SourceError, match=f"--{next(iter(option))}"):
        opened(text, tmp_path, content, rate=Fraction(250))
    assert opened(text, tmp_path, content, rate=Fraction(250), **option)[1][0].physical.tolist() == expected


REFUSED = {
    "line 2, column I: 'about 0.1'": TABLE.replace("0.145", "about 0.1"),
    "line 2, column time: '#DIV/0!'": TABLE.replace("0.000", "#DIV/0!"),
    "line 3, column I: 'inf'": TABLE.replace("0.15,", "inf,"),
    "line 3, column I: '1_5'": TABLE.replace("0.15,", "1_5,"),
    "line 3, column I: '0.15'.*--decimal": GERMAN.replace("0,15;", "0.15;"),
    "line 2, column aVR: '1.25-'": TABLE.replace("-1.25", "1.25-")
    .replace("-1.2", "1.2-")
    .replace("0.3", "0.3-"),
    "line 2 has 2 cells": TABLE.replace(",-1.25", ""),
    "line 3 has 4 cells": TABLE.replace("-1.2\n", "-1,2\n"),
    "line 4 is no row": TABLE.replace("0.004", "Paused\n0.004"),
    "line 6, column time: 'time'": TABLE + TABLE,
    "last line, 5.*--salvage": TABLE[:-7],
    "line 2, column ecg: '1.2.3'": "ecg\n1.2.3\n4\n5\n",
    "both separator and decimal mark": TABLE.replace(".", ","),
    "mixes UTF-8": "ecg [µV]\n1\n2\n# ".encode() + b"\xe9\n",
    "no table": "time,I\n",
    "no column of samples": "time\n0.002\n0.004\n",
    "--rate": "1\n2\n3\n",
    "longer than the limit": "1," * 100_000,
    "1,100 channels": "1.5," * 1099 + "1.5\n",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_table_is_refused_with_its_place(tmp_path, cause):
    with pytest.raises(SourceError, match=cause):
        opened(text, tmp_path, REFUSED[cause])


PROSE = {
    "README.md": "# Data\n\nRecorded in 2019.\n\n| id | age |\n|---|---|\n| 1 | 54 |\n| 2 | 61 |\n",
    "LICENSE": "Licence 2.0\n\n1. Definitions.\n\n2. Grant of 1 licence.\n\n2004\n",
    "SHA256SUMS.txt": "".join(f"{at:064x}  {at}.dat\n" for at in range(100, 150)),
    "RECORDS": "100\n101\n102\n",
    "log.txt": "".join(f"2024-01-05 10:00:{at:02} stored record {at} on disk\n" for at in range(50)),
    "patients.csv": "id,name,sex,ward\n" + "".join(f"{at},Jo Example,F,East\n" for at in range(50)),
    "values.json": "[\n" + "1,\n" * 50 + "2\n]\n",
    "version.txt": "1.0\n",
    "empty.csv": "",
    "100.dat": bytes(range(256)) * 20,
}


@pytest.mark.parametrize("name", PROSE)
def test_other_files_are_not_taken_for_tables(tmp_path, name):
    assert not recognised(text, tmp_path, PROSE[name], name)


def test_long_text_is_read_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_CHARACTERS", 1 << 14)
    monkeypatch.setattr(table, "_BYTES_IN_MEMORY", 1 << 14)
    path = tmp_path / "long.csv"
    # The only value with three decimals comes last, and sets the scale of all before it.
    path.write_text(
        "t,ecg\n" + "".join(f"{at / 500},{at % 999 / 10}\n" for at in range(150_000)) + "300,0.125\n"
    )
    tracemalloc.start()
    source = text.open_source(path, ReadOptions())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 2
    for start in (250, 3):
        (lead,) = source.read(Fraction(start), Fraction(start + 20))
        assert np.array_equal(lead.digital, np.arange(500 * start, 500 * start + 10_000) % 999 * 100)


@pytest.mark.parametrize(
    ("gain", "baseline"), [(200, 1024), (1 / 4.88, 0), (1e6 / 4878, 0), (65535 / 6400, -0.3)]
)
def test_our_own_export_is_read_back(tmp_path, gain, baseline):
    samples = leads_of(2, 2000)
    exported = [
        Channel("-aVR", samples[0], 360, gain=gain, baseline=baseline, valid=np.arange(2000) != 5),
        Channel("T", samples[1, :600], 360, unit="degC"),
    ]
    export(Recording(exported), tmp_path / "out.csv")
    _, channels = opened(text, tmp_path, (tmp_path / "out.csv").read_bytes())
    assert [(c.name, c.unit, c.rate) for c in channels] == [("-aVR", "mV", 360), ("T", "degC", 360)]
    tolerance = 0 if baseline == int(baseline) else 1e-12
    assert np.allclose(channels[0].physical, exported[0].physical, rtol=0, atol=tolerance, equal_nan=True)
    assert np.array_equal(channels[1].digital[channels[1].valid], samples[1, :600])


def test_filtered_values_lie_on_no_steps_of_an_adc(tmp_path):
    with pytest.raises(SourceError, match="--decimals"):
        opened(text, tmp_path, "\n".join(map(str, np.sin(np.arange(99)))), rate=Fraction(250))


def test_a_lead_is_not_taken_for_time_by_its_letter(tmp_path):
    _, channels = opened(text, tmp_path, "A,S\n1,5\n2,3\n3,4\n4,1\n", rate=Fraction(250))
    assert [channel.name for channel in channels] == ["A", "S"]


def test_names_under_a_lead_setting_are_still_names(tmp_path):
    _, (lead,) = opened(text, tmp_path, "Lead,Lead I\nms,uV\n0,15\n4,16\n8,17\n")
    assert (lead.name, lead.unit, lead.rate, lead.digital.tolist()) == ("I", "uV", 250, [15, 16, 17])
