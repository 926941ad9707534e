import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner

from ecgarchive import Channel, Recording, SourceError, UsageError
from ecgarchive.channels import Calibration
from ecgarchive.cli import app
from ecgarchive.display.plot import write_plot
from ecgarchive.formats import export
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg
from tests.display.samples import MARKUP, MATHTEXT, damage, hostile_recording, square_wave
from tests.support import require

SVG = "{http://www.w3.org/2000/svg}"


class Picture:
    """An SVG plot, read back in millimetres."""

    def __init__(self, archive, record, *window, **options):
        path = archive.path.parent / "plot.svg"
        self.result = write_plot(archive, record.id, path, *window, force=True, **options)
        self.root = ElementTree.parse(path).getroot()
        self.texts = [each.text for each in self.root.iter(f"{SVG}text")]
        self.text = "\n".join(self.texts)

    def lines(self, name):
        paths = (each.find(f"{SVG}path") for each in self.root.iter(f"{SVG}g") if each.get("id") == name)
        numbers = (re.findall(r"-?[\d.]+", path.get("d", "")) for path in paths)
        return [np.array(each, float).reshape(-1, 2) * 25.4 / 72 for each in numbers]


def store(archive, *channels, **options):
    return archive.ingest(Recording(channels), codec="dpcm", **options)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_pdf_is_true_to_scale_whatever_the_users_settings(archive, tmp_path):
    require(shutil.which("pdftoppm"), "pdftoppm is absent")
    record = store(archive, square_wave(2.0))
    with matplotlib.rc_context({"savefig.bbox": "tight", "text.usetex": True}):
        write_plot(archive, record.id, tmp_path / "plot.pdf")
    subprocess.run(
        ["pdftoppm", "-r", "254", "-png", "-singlefile", "plot.pdf", "page"], cwd=tmp_path, check=True
    )
    pixels = imread(tmp_path / "page.png")[..., :3]  # Ten to the millimetre.
    assert pixels.shape[:2] == pytest.approx((2100, 2970), abs=1)
    paper = np.flatnonzero((pixels[..., 0] - pixels[..., 1] > 0.05).sum(axis=1) > 200)
    pixels = pixels[paper[0] : paper[-1]]
    ink = pixels.max(axis=2) < 0.4

    def centres(flags):
        found = np.flatnonzero(flags)
        return np.array([run.mean() for run in np.split(found, np.flatnonzero(np.diff(found) > 3) + 1)]) / 10

    assert np.diff(centres(ink.sum(axis=1) > 1000)) == pytest.approx([20], abs=0.15)
    uprights = centres(ink.sum(axis=0) > 45)
    assert uprights[1] - uprights[0] == pytest.approx(5, abs=0.15), "the calibration pulse lasts 200 ms"
    assert np.diff(uprights[2:]) == pytest.approx([25] * 8, abs=0.15)
    assert ink[:, round(uprights[1] * 10)].sum() / 10 == pytest.approx(10, abs=0.4)
    clear = pixels[-25, :, 1]
    assert np.diff(centres(clear < 0.78)) == pytest.approx([5] * 52, abs=0.15)


def test_twelve_leads_are_three_by_four_with_a_rhythm_strip(archive):
    leads = synthetic_ecg(10, 500, TWELVE_LEADS[::-1]).channels
    medians = [Channel(f"{each.name} (median)", each.digital[:600], 500, gain=200) for each in leads]
    record = store(archive, *leads, *medians)
    picture = Picture(archive, record)
    names = [text for text in picture.texts if text in TWELVE_LEADS]
    assert " ".join(names[:13]) == "I aVR V1 V4 II aVL V2 V5 III aVF V3 V6 II"
    assert tuple(names[13:]) == TWELVE_LEADS and "Median beats" in picture.texts
    traces = picture.lines("trace")
    assert [np.ptp(line[:, 0]) for line in traces[:13]] == pytest.approx([62.5] * 12 + [250], abs=0.1)
    v4 = next(each for each in leads if each.name == "V4")
    assert np.ptp(traces[3][:, 1]) == pytest.approx(10 * np.ptp(v4.physical[3750:]), abs=0.05)
    assert np.ptp(Picture(archive, record, strips=True).lines("trace")[0][:, 0]) == pytest.approx(
        250, abs=0.1
    )


def test_missing_limb_leads_are_computed_and_marked(archive):
    leads = synthetic_ecg(10, 250, TWELVE_LEADS).channels
    whole, eight = (Picture(archive, store(archive, *each)) for each in (leads, leads[:2] + leads[6:]))
    assert {"III*", "aVR*", "aVL*", "aVF*"} <= set(eight.texts) and "computed from I and II" in eight.text

    def deflections(picture):
        return [np.median(line[:, 1]) - line[:, 1].min() for line in picture.lines("trace")]

    assert deflections(eight) == pytest.approx(deflections(whole), abs=1)


@pytest.mark.parametrize(
    ("wave", "height", "remark"),
    [(square_wave(1, offset=300), 10, "baseline at 300 mV"), (square_wave(30), 75, "2.5 mm/mV")],
)
def test_offsets_and_large_amplitudes_are_marked_and_not_clipped(archive, wave, height, remark):
    picture = Picture(archive, store(archive, wave))
    assert np.ptp(picture.lines("trace")[0][:, 1]) == pytest.approx(height, abs=0.01)
    assert remark in picture.texts


def test_a_change_of_gain_keeps_the_scale(archive):
    wave = square_wave(1)
    wave.digital[1250:] *= 4
    wave.info = replace(wave.info, recalibrations=(Calibration(1250, 800, 0),))
    picture = Picture(archive, store(archive, wave))
    assert np.ptp(picture.lines("trace")[0][:, 1]) == pytest.approx(10, abs=0.01)
    assert "ADC gain changed" in picture.texts


def test_other_units_get_their_own_scale_and_gaps_show(archive):
    pressure = np.where(np.arange(1250) % 125 < 40, 120, 80)
    channel = Channel("ABP", pressure, 125, unit="mmHg", valid=np.arange(1250) < 800)
    picture = Picture(archive, store(archive, channel))
    assert {"mmHg, own scale", "80", "120", "no signal"} <= set(picture.texts)
    assert not picture.lines("calibration")
    assert np.ptp(picture.lines("trace")[0][:, 0]) == pytest.approx(6.4 * 25, abs=0.3)


@pytest.mark.parametrize(
    "channel",
    [
        Channel("II", [5], 500),
        Channel("II", [0] * 50, 500, valid=[False] * 50),
        Channel("II", [-(2**31), 2**31 - 1] * 50, 500),
        Channel("SpO2", [97] * 3, 0.1, unit="%"),
        Channel("I (median)", [1, 2, 3], 500),
    ],
    ids=repr,
)
def test_odd_channels_stay_on_the_sheet(archive, channel):
    picture = Picture(archive, store(archive, channel))
    height = float(picture.root.get("height").removesuffix("pt")) * 25.4 / 72
    assert height < 150
    assert all(((line[:, 1] > 20) & (line[:, 1] < height - 15)).all() for line in picture.lines("trace"))


def test_imported_beats_are_letters_and_detected_ones_marks(archive):
    record = archive.ingest(synthetic_ecg(10), codec="dpcm", max_error="25uV")
    picture = Picture(archive, record)
    assert picture.texts.count("N") == list(archive.beats(record.id, "atr").label).count("N") > 8
    assert "peak error ≤ 25 µV" in picture.text
    detected = Picture(archive, record, source="detected")
    assert not {"N", "Q"} & set(detected.texts) and "unclassified" in detected.text


def test_text_from_files_stays_text(archive, tmp_path):
    record = archive.ingest(hostile_recording(), codec="dpcm", record_id=MATHTEXT, patient=MARKUP + "心")
    picture = Picture(archive, record)
    assert {f"Record {MATHTEXT}", MATHTEXT, f"Patient {MARKUP}\\u5fc3"} <= set(picture.texts)
    assert not [each for each in picture.root.iter() if each.tag.endswith(("script", "img"))]
    write_plot(archive, record.id, tmp_path / "plot.png")
    assert imread(tmp_path / "plot.png").shape[1] == 297 * 8


def test_long_ranges_wrap_into_pages_up_to_a_limit(archive, tmp_path):
    record = store(archive, square_wave(seconds=700))
    assert len(Picture(archive, record, 0, 25).lines("trace")) == 3
    pages = write_plot(archive, record.id, tmp_path / "plot.pdf", 0, 70).pages
    assert pages == len(re.findall(rb"/Type /Page\b", (tmp_path / "plot.pdf").read_bytes())) == 2
    with pytest.raises(UsageError, match="0:10:00 at most"):
        write_plot(archive, record.id, tmp_path / "long.pdf", 0, 650)
    with pytest.raises(UsageError, match=r"write a \.pdf"):
        write_plot(archive, record.id, tmp_path / "long.png", 0, 600)


def test_the_original_is_overlaid_and_a_broken_bound_is_told(archive, tmp_path):
    source = synthetic_ecg(20)
    export(source, tmp_path / "ecg.hea")
    record = archive.ingest(tmp_path / "ecg.hea", codec="dpcm", max_error=3, keep_exact=[(12, 14)])
    picture = Picture(archive, record, 5, 15, against=[tmp_path])
    assert picture.texts.count("error up to 15 µV; bound ±15 µV") == 2
    assert picture.result.problems == picture.result.warnings == []

    source.channels[1].digital[13 * 360] += 1
    export(source, tmp_path / "altered.hea")
    output = tmp_path / "altered.svg"
    result = run(
        "plot", archive.path, record.id, "--from", 5, "--against", tmp_path / "altered.hea", "-o", output
    )
    assert result.exit_code == 1
    assert "exceeds the bound in V1." in result.stderr and "differ from those" in result.stderr
    assert output.read_text().count("BROKEN") == 1
    with pytest.raises(SourceError, match="other channels"):
        Picture(archive, record, against=[synthetic_ecg(20, 250)])


def test_an_appended_file_is_overlaid_at_its_own_place(archive):
    first, second = (Recording(synthetic_ecg(10, seed=seed).channels, name=f"part{seed}") for seed in (1, 2))
    record = archive.ingest(first, codec="dpcm", max_error=2)
    archive.ingest(second, append_to=record.id)
    picture = Picture(archive, record, 5, 15, against=[second, first])
    assert picture.texts.count("error up to 10 µV; bound ±10 µV") == 2
    with pytest.raises(SourceError, match="holds this range"):
        Picture(archive, record, 12, 15, against=[first])


def test_damage_is_drawn_and_fails_the_command(archive, tmp_path):
    record = archive.ingest(synthetic_ecg(60), codec="dpcm")
    start, _ = damage(archive, record.id)
    picture = Picture(archive, record, start - 4, start + 6)
    assert picture.texts.count("DAMAGED") == 2 and "no signal" not in picture.texts
    assert np.ptp(picture.lines("trace")[0][:, 0]) == pytest.approx(100, abs=0.2)
    assert run("plot", archive.path, record.id, "--from", start, "-o", tmp_path / "a.svg").exit_code == 1


def test_nothing_is_overwritten_or_left_half_written(archive, tmp_path, monkeypatch):
    record, folder = store(archive, square_wave()), tmp_path / "plots"
    folder.mkdir()
    (folder / "old.svg").write_text("old")
    for name, *options in (["old.svg"], ["new.gif"], ["new.svg", "--from", 99], ["../vault/new.svg"]):
        assert run("plot", archive.path, record.id, "-o", folder / name, *options).exit_code == 2

    def fill_the_disk(figure, path, **_):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", fill_the_disk)
        assert run("plot", archive.path, record.id, "-o", folder / "old.svg", "--force").exit_code == 3
    assert [(each.name, each.read_text()) for each in folder.iterdir()] == [("old.svg", "old")]
    assert run("plot", archive.path, record.id, "-o", folder / "old.svg", "--force").exit_code == 0
    assert "<svg" in (folder / "old.svg").read_text()
