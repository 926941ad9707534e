import base64
import re
from dataclasses import replace
from html.parser import HTMLParser

import pytest
from typer.testing import CliRunner

from ecgarchive import UsageError
from ecgarchive.cli import app
from ecgarchive.display.report import write_report
from ecgarchive.synthetic import synthetic_ecg
from tests.display.samples import MARKUP, damage, hostile_recording


class Report(HTMLParser):
    def __init__(self, archive, audit, **options):
        super().__init__()
        path = archive.path.parent / "report.html"
        write_report(archive, audit, path, force=True, **options)
        self.html, self.tags, self.links, self.words = path.read_text(encoding="utf-8"), set(), [], []
        self.feed(self.html[self.html.index("<body>") :])
        self.text = " | ".join(self.words)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words += [" ".join(data.split())] if data.strip() else []


def test_the_verdict_comes_first_and_the_figures_are_the_audits(archive):
    source = synthetic_ecg(130)
    archive.ingest(source, codec="dpcm", max_error=3)
    audit = archive.audit(against=source)
    report, audited = Report(archive, audit, against=[source]), audit.records[0]
    assert report.words[1] == "PASSED"
    headings = [
        "Promised and measured errors",
        "Error over time",
        "Worst windows",
        "Clinical fidelity",
        "Hashes",
    ]
    assert [word for word in report.words if word in headings] == headings
    for channel in audited.channels:
        assert (
            f"{channel.name} | 3 | 3 | 15 µV | {channel.prd:.2f} | {channel.worst_prd:.2f} | holds"
            in report.text
        )
    assert "measured again, against the original" in report.text and "upper limits" not in report.text
    assert {audit.head, audited.containers[0]["sha256"]} <= set(report.words)
    (picture,) = report.links
    assert "bound ±15 µV" in base64.b64decode(picture.removeprefix("data:image/svg+xml;base64,")).decode()
    assert not re.search(r"https?:|url\(|@import", report.html)


def test_upper_limits_are_shown_as_such(archive):
    record = archive.ingest(synthetic_ecg(20), codec="dpcm", max_error=1)
    archive.recompress(record.id, codec="dpcm", max_error=5, allow_loss=True)
    audit = archive.audit()
    report = Report(archive, audit)
    assert "upper limits, not measurements" in report.text and "as measured at ingest" in report.text
    assert f"II | 5 | ≤ {audit.records[0].channels[0].peak_error} | ≤ " in report.text


def test_damage_fails_the_report_and_the_command(archive, tmp_path):
    archive.ingest(synthetic_ecg(20, seed=1), codec="dpcm", record_id="sound")
    damage(archive, archive.ingest(synthetic_ecg(60), codec="dpcm", max_error=2, record_id="hurt").id)
    report = Report(archive, archive.audit())
    assert report.words[1:3] == ["FAILED", "1 of 2 records failed. The log is intact."]
    assert "fails its checksum" in report.text and report.words.count("DAMAGED") == 2
    assert 'class="damage"' in report.html
    result = CliRunner().invoke(app, ["audit", str(archive.path), "--report", str(tmp_path / "new.html")])
    assert result.exit_code == 1 and "FAILED" in (tmp_path / "new.html").read_text(encoding="utf-8")


def test_an_untrusted_record_and_an_empty_archive_are_reported(archive):
    assert "no record to audit" in Report(archive, archive.audit()).text
    damage(archive, archive.ingest(synthetic_ecg(20), codec="dpcm").id)
    audit = archive.audit()
    unknown = replace(audit.records[0], record=None, channels=[], containers=[], sources=[])
    assert (
        "synthetic | unknown | – | – | – | – | – | – | FAILED"
        in Report(archive, replace(audit, records=[unknown])).text
    )


def test_text_from_files_stays_text(archive):
    archive.ingest(hostile_recording(), codec="dpcm", max_error=2, record_id=MARKUP)
    report = Report(archive, archive.audit())
    assert MARKUP in report.words and "script" not in report.tags
    assert [link[:5] for link in report.links] == ["data:"]


def test_ten_thousand_records_each_get_a_row_in_a_few_megabytes(archive):
    archive.ingest(synthetic_ecg(70), codec="dpcm", max_error=2)
    audit = archive.audit()
    records = [replace(audit.records[0], id=f"record-{number}") for number in range(10_000)]
    path = archive.path.parent / "report.html"
    write_report(archive, replace(audit, records=records), path)
    html = path.read_text(encoding="utf-8")
    assert len(html) < 4_000_000 and html.count("<td>holds") == 10_000 and html.count("<svg") == 96
    with pytest.raises(UsageError, match="--force"):
        write_report(archive, audit, path)
