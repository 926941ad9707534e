"""The figures of an audit, as the report's tables give them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ecgarchive.archive.audit_results import Audit, Change, ChannelAudit, RecordAudit
from ecgarchive.channels import microvolts_in
from ecgarchive.display.wording import error_text, number_text

_FIDELITY = ("timing_ms", "qrs_amplitude_uv", "st_level_uv")


@dataclass(frozen=True)
class Summary:
    failed: int
    exact: int
    bounded: int
    unbounded: int
    """Compressed to a ratio, with no promise about errors."""
    upper_limits: int
    hours: float

    @classmethod
    def of(cls, audit: Audit) -> Summary:
        records = [each.record for each in audit.records if each.record]
        lossy = [record.bound for record in records if not record.bound.is_exact]
        unbounded = sum(bound.max_error is None and bound.max_prd is None for bound in lossy)
        return cls(
            failed=sum(not each.ok for each in audit.records),
            exact=sum(record.promise == "exact" for record in records),
            bounded=len(lossy) - unbounded,
            unbounded=unbounded,
            upper_limits=sum(any(channel.upper_limit for channel in each.channels) for each in audit.records),
            hours=sum(record.duration for record in records) / 3600,
        )


def has_errors(audited: RecordAudit) -> bool:
    return any(channel.peak_error and channel.minutes for channel in audited.channels)


def concern(audited: RecordAudit) -> tuple[bool, float]:
    """Failures come first, then the records that compression changed most."""
    return not audited.ok, max((channel.worst_prd for channel in audited.channels), default=0)


def percent_text(prd: float) -> str:
    return f"{prd:.2f}" if 0.01 <= prd < 1000 else number_text(prd)


def _limit(channels: Sequence[ChannelAudit]) -> str:
    return "≤ " * any(channel.upper_limit for channel in channels)


class ErrorRow(NamedTuple):
    channel: str
    allowed: str
    peak: str
    physical: str
    prd: str
    worst_prd: str
    result: str
    ok: bool


def error_rows(audited: RecordAudit, by_channel: bool) -> list[ErrorRow]:
    """A row for each channel; or, where they are alike or too many, one with the worst of each figure."""
    channels = audited.channels
    if not channels:
        return [ErrorRow("–", "–", "–", "–", "–", "–", "no signal" if audited.ok else "FAILED", audited.ok)]
    if by_channel and (has_errors(audited) or not audited.ok):
        return [_error_row(audited, [channel]) for channel in channels]
    return [_error_row(audited, channels)]


def _error_row(audited: RecordAudit, channels: list[ChannelAudit]) -> ErrorRow:
    limit, widest = _limit(channels), max(channels, key=lambda channel: channel.peak_error)
    largest = max(channels, key=lambda each: each.peak_error_physical * (microvolts_in(each.unit) or 0))
    largest = largest if microvolts_in(largest.unit) and largest.peak_error else widest
    promised = widest.max_error is not None or bool(
        audited.record and audited.record.bound.max_prd is not None
    )
    if not all(channel.unchanged for channel in channels):
        result = "DAMAGED"
    elif not all(channel.within_bound for channel in channels):
        result = "BROKEN"
    elif not audited.ok and all(channel.within_bound for channel in audited.channels):
        result = "FAILED"
    else:
        result = "holds" if promised else "no bound"
    figures = [
        limit + f"{widest.peak_error:,}",
        limit + error_text(largest.peak_error_physical, largest.unit),
        limit + percent_text(max(channel.prd for channel in channels)),
        limit + percent_text(max(channel.worst_prd for channel in channels)),
    ]
    # Figures from ingest say nothing about samples that can no longer be read.
    peak, physical, prd, worst_prd = ["–"] * 4 if result == "DAMAGED" else figures
    name = widest.name if len(channels) == 1 else f"all {len(channels)}"
    allowed = "–" if widest.max_error is None else f"{widest.max_error:,}"
    return ErrorRow(name, allowed, peak, physical, prd, worst_prd, result, result.islower())


class Fidelity(NamedTuple):
    overall: list[str]
    """The worst change of each kind in any lead of any record."""
    rows: list[tuple[str, str, list[str]]]
    """Record, lead, and the median and worst of each kind."""
    leads: int


def fidelity_rows(lossy: Sequence[RecordAudit], most: int) -> Fidelity:
    leads = [
        (each.id, channel)
        for each in lossy
        for channel in each.channels
        if channel.fidelity and channel.unchanged
    ]
    overall = []
    for kind in _FIDELITY:
        measured = [channel for _, channel in leads if kind in channel.fidelity]
        worst = max(measured, key=lambda channel: channel.fidelity[kind].worst, default=None)
        overall += ["", _change(worst.fidelity[kind], _limit([worst]))[1] if worst else "–"]
    rows = [
        (
            record_id,
            channel.name,
            [text for kind in _FIDELITY for text in _change(channel.fidelity.get(kind), _limit([channel]))],
        )
        for record_id, channel in leads[:most]
    ]
    return Fidelity(overall, rows, len(leads))


def _change(change: Change | None, limit: str) -> tuple[str, str]:
    if change is None:
        return "–", "–"
    worst = math.ceil(round(change.worst * 10, 6)) / 10  # Rounded up, so that it is never understated.
    return "unknown" if change.median is None else f"{change.median:,.1f}", f"{limit}{worst:,.1f}"
