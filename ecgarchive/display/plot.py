"""A window of a record on ECG paper, as PNG, SVG or PDF."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from matplotlib.backends.backend_pdf import PdfPages

from ecgarchive.annotations import DETECTED, UNCLASSIFIED_LABEL, Annotations
from ecgarchive.archive.api import Archive
from ecgarchive.archive.catalog.record import Record
from ecgarchive.archive.originals import Original, OriginalFiles
from ecgarchive.archive.window import ChannelChoice, Window, choose_channels
from ecgarchive.display.layout import GAIN, ROW_SECONDS, SPEED, Block, arrange, paginate
from ecgarchive.display.leads import preferred_source
from ecgarchive.display.originals import Originals
from ecgarchive.display.paper import LEAD_IN, Paper
from ecgarchive.display.publishing import published
from ecgarchive.display.sheet import ALARM, MUTED, Sheet, own_style
from ecgarchive.display.traces import Trace, traces_of, with_limb_leads
from ecgarchive.display.wording import bound_sentence, clock_text, visible
from ecgarchive.errors import DamageError, UsageError
from ecgarchive.times import Time, format_seconds, seconds_into

PLOT_FORMATS = ("png", "svg", "pdf")
LONGEST_SECONDS, MOST_PAGES, TALLEST_PICTURE = 600, 100, 1500
_MOST_SAMPLES = 20_000_000

# Millimetres. The page is A4 on its side.
_WIDTH, _HEIGHT, _LEFT, _TOP, _FOOT = 297, 210, 23, 20, 15
_PAPER_WIDTH, _ROOM = LEAD_IN + ROW_SECONDS * SPEED, _HEIGHT - _TOP - _FOOT


@dataclass
class Plotted:
    pages: int = 1
    problems: list[str] = field(default_factory=list)
    """Damage and broken bounds, which the plot also shows."""
    warnings: list[str] = field(default_factory=list)


def write_plot(
    archive: Archive,
    record_id: str,
    path: str | os.PathLike[str],
    start: Time | None = None,
    stop: Time | None = None,
    channels: ChannelChoice = None,
    *,
    source: str | None = None,
    against: Sequence[Original] = (),
    strips: bool = False,
    force: bool = False,
) -> Plotted:
    """With no `stop`, ten seconds. `source` names the beat labels; by default imported ones, if any."""
    path = Path(path)
    format = path.suffix.lower().removeprefix(".")
    if format not in PLOT_FORMATS:
        raise UsageError(f"The name {path.name!r} does not tell a format. End it in .png, .svg or .pdf.")
    with published(archive, path, force) as target:
        record = archive.record(record_id)
        positions = choose_channels(record.channels, channels)
        window = archive.read(
            record_id, *_checked_range(record, start, stop, positions), positions, mark_damage=True
        )
        result, comparisons = Plotted(), None
        if against:
            originals = Originals(archive.info(record_id), OriginalFiles(against))
            comparisons = originals.compare(window, positions)
            result.warnings += originals.warnings
        traces = traces_of(window, comparisons)
        result.problems += _problems(traces)
        labels = _labels(archive, window, source, result.problems)
        blocks = arrange(
            traces if strips or against else with_limb_leads(traces), window.start, window.stop, _ROOM, strips
        )
        if not blocks:
            raise UsageError("These channels are median beats, which lie at the start. Leave out --from.")
        pages = _checked_pages(blocks, format)
        result.pages = len(pages)
        with own_style():
            sheets = (
                _page(window, page, labels, result, number, format == "pdf")
                for number, page in enumerate(pages, 1)
            )
            if format == "pdf":
                with PdfPages(target, metadata={"Creator": "ecgarchive"}) as document:
                    for sheet in sheets:
                        document.savefig(sheet.figure)
            else:
                next(sheets).figure.savefig(target, format=format)
    return result


def strip_svg(window: Window, traces: Sequence[Trace], seconds: float) -> bytes:
    """Rows of `seconds` with no header or footer, for a page that has its own."""
    blocks = arrange(traces, window.start, window.stop, math.inf, True, seconds)
    margin, picture = 15, io.BytesIO()
    with own_style():
        sheet = Sheet(margin + LEAD_IN + seconds * SPEED + 1, sum(block.height for block in blocks) + 2)
        Paper(sheet, margin, seconds, None, window.record.start).draw(blocks, 1)
        sheet.figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return picture.getvalue()


def _checked_range(
    record: Record, start: Time | None, stop: Time | None, positions: list[int]
) -> tuple[Fraction, Fraction]:
    if not positions:
        raise UsageError(f"Record {record.id!r} has no channel to plot.")
    first = Fraction(0) if start is None else seconds_into(record.start, start)
    last = max(first, Fraction(0)) + ROW_SECONDS if stop is None else seconds_into(record.start, stop)
    seconds = float(min(last, Fraction(record.duration)) - max(first, Fraction(0)))
    longest = min(LONGEST_SECONDS, _MOST_SAMPLES / sum(record.channels[place].rate for place in positions))
    if seconds > longest:
        raise UsageError(
            f"A plot of these channels holds {format_seconds(longest)} at most, and this range is "
            f"{format_seconds(seconds)}. Narrow it with --from and --to, or browse with `ecgarchive serve`."
        )
    return first, last


def _checked_pages(blocks: list[Block], format: str) -> list[list[Block]]:
    advice = "Narrow the range with --from and --to, or choose leads with --channel"
    if format == "pdf":
        pages = paginate(blocks, _ROOM)
        if len(pages) > MOST_PAGES:
            raise UsageError(f"This plot needs {len(pages)} pages, and the limit is {MOST_PAGES}. {advice}.")
        return pages
    if (height := sum(block.height for block in blocks)) > TALLEST_PICTURE:
        raise UsageError(
            f"This picture would be {height:.0f} mm tall, and the limit is {TALLEST_PICTURE}. "
            f"{advice}, or write a .pdf, which has pages."
        )
    return [blocks]


def _labels(archive: Archive, window: Window, source: str | None, problems: list[str]) -> Annotations | None:
    source = source or preferred_source(archive.annotators(window.record.id))
    try:
        return (
            None
            if source is None
            else archive.annotations(window.record.id, source, window.start, window.stop)
        )
    except DamageError:
        problems.append("The beat labels are damaged, and were left out.")
        return None


def _problems(traces: Sequence[Trace]) -> list[str]:
    problems = []
    if damaged := [trace for trace in traces if trace.damaged]:
        names = ", ".join(trace.channel.name for trace in damaged)
        ends = [time for trace in damaged for stretch in trace.damaged for time in stretch]
        problems.append(
            f"Damaged between {format_seconds(min(ends))} and {format_seconds(max(ends))} in {names}. "
            "Run `ecgarchive verify`."
        )
    if broken := [
        trace.channel.name for trace in traces if trace.comparison and trace.comparison.broken.any()
    ]:
        problems.append(f"The error against the file given exceeds the bound in {', '.join(broken)}.")
    return problems


def _page(
    window: Window, blocks: list[Block], labels: Annotations | None, result: Plotted, number: int, paged: bool
) -> Sheet:
    record, paper_height = window.record, sum(block.height for block in blocks)
    height = _HEIGHT if paged else _TOP + paper_height + _FOOT
    sheet, right = Sheet(_WIDTH, height), _LEFT + _PAPER_WIDTH
    Paper(sheet, _LEFT, ROW_SECONDS, labels, record.start).draw(blocks, _TOP)

    span = f"{format_seconds(window.start)} to {format_seconds(window.stop)}"
    sheet.text(_LEFT, 12, f"Record {record.id}", 11, room=170, weight="bold")
    sheet.text(_LEFT, 17.3, f"Patient {record.patient}" if record.patient else "No patient id", 8, room=170)
    sheet.text(
        right, 12, clock_text(window.start_time) if window.start_time else "No start time", 9, ha="right"
    )
    sheet.text(right, 17.3, f"{span} of {format_seconds(record.duration)}", 8, MUTED, ha="right")

    rows = [row for block in blocks for row in block.rows]
    scale = f"{SPEED} mm/s   {GAIN} mm/mV"
    if any(row.kind == "lead" and row.scale != GAIN for row in rows):
        scale += " unless marked"
    foot = height - _FOOT + 4.3
    taken = sheet.text(_LEFT, foot, scale, 8, weight="bold")
    sheet.text(
        right, foot, bound_sentence(record), 8, room=_PAPER_WIDTH - taken - 5, ha="right", weight="bold"
    )
    notes = ["/".join(dict.fromkeys(f"{float(each.rate):g}" for each in window)) + " Hz"]
    if labels is not None:
        notes.append(
            "detected beats" if labels.source == DETECTED else f"labels: {visible(labels.source, 30)}"
        )
        notes[-1] += " (▼ unclassified)" * bool((labels.label == UNCLASSIFIED_LABEL).any())
    if any(cell.trace.derived for row in rows for cell in row.cells):
        notes.append(
            "* computed from I and II" + ", with up to twice their error" * (not record.bound.is_exact)
        )
    firsts = (block.rows[0].cells for block in blocks if block.start is not None)
    if any(len(cells) > 1 and cells[0].start == cells[1].start for cells in firsts):
        notes.append("under 10 s: the columns are simultaneous")
    if any(row.kind == "error" for row in rows):
        notes.append("black: as stored; blue: original; green: stored less original, magnified")
    sheet.text(_LEFT, foot + 3.6, "  ·  ".join(notes), 6.5, MUTED, room=200)
    if paged:
        sheet.text(
            right, foot + 3.6, f"Print at 100%  ·  page {number} of {result.pages}", 6.5, MUTED, ha="right"
        )
    if alarms := result.problems + result.warnings:
        sheet.text(_LEFT, 7, " ".join(alarms).replace("`", ""), 7.5, ALARM, weight="bold")
    return sheet
