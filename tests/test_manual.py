"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from ecgarchive import Channel, Recording
from ecgarchive.cli import app
from ecgarchive.formats import export
from ecgarchive.synthetic import synthetic_ecg
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


def test_the_readmes_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "recordings").mkdir()
    source = synthetic_ecg(80)
    lead = Channel("MLII", source.channels[0].digital, 360, gain=200, resolution=12)
    export(Recording([lead], annotations=source.info.annotations), tmp_path / "recordings" / "100.hea")
    for line in "".join(examples("README.md", "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert (program, result.exit_code) == ("ecgarchive", 0), result.output
    for code in examples("README.md", "python"):
        exec(code, {})
    assert capsys.readouterr().out.split()[1:] == ["mV", str(len(source.info.annotations[0]))]
    assert (tmp_path / "strip.pdf").read_bytes().startswith(b"%PDF")


def test_the_python_pages_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(examples("docs/python.md", "python")[0], names)
    assert names["record"].id == "bench-test"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`]*`|^    .*?$", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
