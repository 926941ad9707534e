"""An audit as one self-contained, printable page."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import jinja2

import ecgarchive
from ecgarchive.archive.api import Archive
from ecgarchive.archive.audit_results import METHODS, Audit
from ecgarchive.archive.originals import Original
from ecgarchive.display import wording
from ecgarchive.display.publishing import published
from ecgarchive.display.report import charts, findings
from ecgarchive.display.report.windows import worst_windows
from ecgarchive.times import format_seconds

# What keeps the page small however many records there are. Every record has at least its row of errors.
_MOST = {"channel_rows": 300, "charts": 48, "problems": 200, "files": 400}


def write_report(
    archive: Archive,
    audit: Audit,
    path: str | os.PathLike[str],
    force: bool = False,
    against: Sequence[Original] = (),
) -> None:
    """With `against`, the originals that the audit was given, the worst windows are drawn over them."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: wording.visible(value, 2000) if type(value) is str else value,
    )
    environment.filters |= {
        "number": wording.number_text,
        "percent": findings.percent_text,
        "time": format_seconds,
        "count": "{:,}".format,
    }
    ranked = sorted(audit.records, key=findings.concern, reverse=True)
    lossy = [each for each in ranked if findings.has_errors(each)]
    by_channel = sum(len(findings.error_rows(each, True)) for each in audit.records) <= _MOST["channel_rows"]
    file_count = sum(len(each.sources) + len(each.containers) for each in audit.records)
    with published(archive, Path(path), force) as target:
        page = environment.get_template("page.html").stream(
            audit=audit,
            archive=str(archive.path),
            version=ecgarchive.__version__,
            most=_MOST,
            summary=findings.Summary.of(audit),
            problems=[*audit.problems, *(problem for each in audit.records for problem in each.problems)],
            methods=[
                (method, METHODS[method], count)
                for method, count in Counter(each.method for each in audit.records).items()
            ],
            errors=[(each, findings.error_rows(each, by_channel)) for each in audit.records],
            lossy=lossy,
            charts=[
                (each, charts.error_charts(each), charts.damage_marks(each))
                for each in lossy[: _MOST["charts"]]
            ],
            windows=worst_windows(archive, lossy, against),
            fidelity=findings.fidelity_rows(lossy, _MOST["channel_rows"]),
            all_files=file_count <= _MOST["files"],
            promise=wording.promise_text,
        )
        with target.open("w", encoding="utf-8") as file:
            file.writelines(page)
