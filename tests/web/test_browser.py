import re
import shutil
from urllib.parse import parse_qs, urlencode, urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import ecgarchive
from tests.display.samples import MARKUP
from tests.support import require

expect.set_options(timeout=30_000)

# For each column of pixels, the topmost that is ink; and the number that are the red of damage.
READ_CANVAS = """() => {
  const canvas = document.getElementById("paper"), { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  const tops = Array(width).fill(-1);
  let red = 0;
  for (let at = data.length - 4; at >= 0; at -= 4) {
    const [r, g, b, alpha] = data.subarray(at, at + 4);
    if (alpha > 120 && r + g + b < 200 && r < 90) tops[(at / 4) % width] = Math.floor(at / 4 / width);
    if (r > 150 && g < 40 && alpha > 100) red++;
  }
  return { tops, red };
}"""


@pytest.fixture(scope="module")
def browser():
    require(shutil.which("chromium"), "chromium is absent")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )


@pytest.fixture
def visit(browser):
    """Opens a view in a tab of its own. No tab may log an error or ask anything of another server."""
    faults, contexts = [], []

    def open_tab(server, fragment=""):
        contexts.append(browser.new_context(viewport={"width": 1400, "height": 850}))
        page = contexts[-1].new_page()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("request", lambda sent: sent.url.startswith(server.address) or faults.append(sent.url))
        page.on("request", lambda sent: server.token in sent.url and faults.append(sent.url))
        page.goto(f"{server.address}#{fragment}")
        page.get_by_label("Access token").fill(server.token)
        page.keyboard.press("Enter")
        expect(page.locator("#results a").first).to_be_visible()
        return page

    yield open_tab
    for context in contexts:
        context.close()
    assert faults == []


@pytest.fixture(scope="module")
def server(stocked, serving):
    with serving(stocked.archive.path) as running:
        yield running


def drawn(page):
    expect(page.locator("#paper")).to_have_attribute("aria-busy", "false")
    return page.evaluate(READ_CANVAS)


def view_of(page):
    return {name: value for name, (value,) in parse_qs(urlsplit(page.url).fragment).items()}


def drag(page, start, stop):
    """Between points in millimetres of paper."""
    box = page.locator("#paper").bounding_box()
    first, last = (
        (box["x"] + x * box["width"] / 260, box["y"] + y * box["width"] / 260) for x, y in (start, stop)
    )
    page.mouse.move(*first)
    page.mouse.down()
    page.mouse.move(*last, steps=3)
    page.mouse.up()


def test_from_search_to_waveform_to_download(data, serving, visit, tmp_path):
    with ecgarchive.open(tmp_path / "vault", create=True) as archive:
        archive.ingest(data / "mitdb" / "100.hea", codec="dpcm", max_error=2, patient="Smith")
        archive.ingest(data / "dicom" / "waveform_ecg.dcm", codec="dpcm")
        (episode,) = archive.find(label="V", patient="Smith")
        start = round(episode.time - 5, 3)
        stored, beats = archive.read("100", start, start + 10), archive.beats("100", "atr", start, start + 10)
    with serving(tmp_path / "vault") as server:
        page = visit(server)
        page.get_by_label("Patient or record id").fill("Smith")
        page.locator("#criterion").select_option("label")
        page.locator("#value").fill("V")
        page.get_by_role("button", name="Search").click()
        expect(page.locator("#found")).to_have_text("1 episode")
        page.locator("#results a").click()
        expect(page.locator("#bound")).to_contain_text("peak error ≤ 2 ADC steps")
        tops = np.array(drawn(page)["tops"])
        millimetre = tops.size / 260

        # Each R wave stands where its time and height put it, at 25 mm/s and 10 mm/mV.
        lead, heights = stored["MLII"], []
        for time in beats.time[beats.label == "N"]:
            column = round((10 + 25 * (time - start)) * millimetre)
            peak = lead.physical[np.abs(lead.time - time) < 0.02].max()
            heights.append(tops[column - 2 : column + 3].min() / millimetre + 10 * peak)
        assert len(heights) > 8 and np.ptp(heights) < 0.7

        page.locator("#format").select_option("npz")
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").click()
        with np.load(download.value.path()) as file:
            assert any(np.array_equal(file[name], lead.physical) for name in file.files)

        page.goto(f"{server.address}#record=waveform_ecg")
        expect(page.locator("#bound")).to_contain_text("exactly")
        expect(page.locator("#layout")).to_have_value("3x4")
        assert (np.array(drawn(page)["tops"]) >= 0).mean() > 0.95


def test_the_view_moves_by_mouse_and_keyboard_and_lives_in_the_address(server, visit, stocked):
    page = visit(server, "record=long&t=20")
    drawn(page)
    time = page.locator("#time")
    page.keyboard.press("ArrowRight")
    expect(time).to_have_value("0:00:21")
    page.keyboard.press("+")
    expect(time).to_have_value("0:00:23.50")
    page.locator("#paper").hover()
    page.mouse.wheel(0, 120)
    expect(page.locator("#speed")).to_have_value("25")
    time.fill("1:00")
    time.press("Enter")
    drag(page, (150, 40), (100, 40))
    expect(time).to_have_value(re.compile(r"0:01:0(2|2\.0\d|1\.9\d)$"))

    beats = stocked.archive.beats("long", "atr", 62)
    for event in beats.time[beats.label == "V"][:2]:
        page.keyboard.press("n")
        page.wait_for_url(re.compile(f"mark={int(event)}\\."))
        assert float(view_of(page)["t"]) == pytest.approx(event - 5, abs=0.001)

    trend = page.locator("#trend").bounding_box()
    page.locator("#trend").click(position={"x": 40 + (trend["width"] - 40) / 2, "y": 50})
    expect(time).to_have_value(re.compile(r"0:05:4[45]"))
    drawn(page)
    page.keyboard.press("c")
    drag(page, (100, 45), (125, 35))
    page.wait_for_url(re.compile("calipers"))
    expect(page.locator("#measurement")).to_have_text(
        re.compile(r"II: (99\d|100\d) ms · 60 bpm · (0\.9[7-9]|1\.0[0-3]) mV")
    )

    page.wait_for_timeout(300)
    colleague = visit(server, urlsplit(page.url).fragment)
    expect(colleague.locator("#measurement")).to_have_text(page.locator("#measurement").inner_text())
    assert drawn(colleague) == drawn(page) and server.token not in page.url


def test_damage_shows_as_damage(server, visit, stocked):
    page = visit(server, "record=hurt")
    assert drawn(page)["red"] == 0
    expect(page.locator("#damage")).to_be_hidden()
    page.goto(f"{server.address}#record=hurt&t={stocked.lost[0] - 5}")
    expect(page.locator("#damage")).to_contain_text("damaged")
    canvas = drawn(page)
    has_ink = np.array(canvas["tops"]) >= 0
    assert canvas["red"] > 1000 and has_ink[100:500].all() and not has_ink[-450:].any()


def test_names_and_comments_stay_text(server, visit, stocked):
    page = visit(server, urlencode({"record": "long", "t": "NaN", "source": MARKUP, "calipers": "9_9"}))
    drawn(page)
    page.get_by_label("Patient or record id").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.locator("#found")).to_have_text("1 record")
    page.locator("#results a").click()
    expect(page.locator("#title")).to_have_text(f"Record {stocked.awkward}")
    drawn(page)
    page.locator("#notes summary").click()
    expect(page.locator("#notes li")).to_have_text([MARKUP, "right\\u{202e}left 心電図"])
    page.keyboard.press("n")
    expect(page.locator("#message")).to_contain_text(MARKUP)
    assert page.evaluate("window.ran") is None and page.locator("body script, main img, ul img").count() == 0
