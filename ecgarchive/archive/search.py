"""Episodes, heart-rate trends and totals, all answered from the index."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ecgarchive.annotations import BEAT_LABELS, COMMENT_LABEL, DETECTED, NORMAL_LABEL
from ecgarchive.archive.catalog.beat_summary import index_text
from ecgarchive.archive.catalog.record import Record, rows_of_record
from ecgarchive.archive.repository import PAGE, Repository
from ecgarchive.codecs.registry import find_codec
from ecgarchive.errors import NotFoundError, UsageError
from ecgarchive.index import beats
from ecgarchive.index.records import Filter, Row
from ecgarchive.times import MICROSECONDS, Time, clock_at, now, parse_clock, parse_duration

if TYPE_CHECKING:
    # Imported where it is used, so that commands which only read never load SQLAlchemy.
    from ecgarchive.index.search import Search

# A beat's range runs from before its P wave to the end of its T wave.
_BEFORE_BEAT, _AFTER_BEAT = 0.25, 0.45


def make_filter(*, start: Time | None = None, stop: Time | None = None, **fields: Any) -> Filter:
    if fields.get("codec") is not None:
        find_codec(fields["codec"])
    cleaned: dict[str, Any] = {
        name: index_text(value) if isinstance(value, str) else value for name, value in fields.items()
    }
    return Filter(
        start=None if start is None else parse_clock(start),
        stop=None if stop is None else parse_clock(stop),
        **cleaned,
    )


@dataclass(frozen=True, kw_only=True)
class Episode:
    record: str
    patient: str | None
    kind: str
    """One of "label", "text", "rhythm", "rate" and "pause"."""
    source: str
    """The annotator's name, or "detected"."""
    start: float
    stop: float
    time: float
    """Seconds into the record: the range, and the labelled instant in it."""
    start_time: datetime | None
    label: str | None = None
    note: str | None = None
    value: float | None = None
    """Seconds for a pause; for a rate, that of the range's most extreme minute."""
    cursor: str
    """Give this as `after` for the episodes that follow."""

    @property
    def basis(self) -> str:
        return "detected" if self.source == DETECTED else "imported"

    @property
    def description(self) -> str:
        if self.kind in ("pause", "rate"):
            return f"pause of {self.value:.2f} s" if self.kind == "pause" else f"{self.value:.0f} bpm"
        return " ".join(filter(None, [self.label if self.kind == "label" else None, self.note])).removeprefix(
            "("
        )

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {
            "basis": self.basis,
            "start_time": self.start_time and self.start_time.isoformat(),
        }


@dataclass(frozen=True)
class Criterion:
    label: str | None = None
    text: str | None = None
    rhythm: str | None = None
    rate_above: float | None = None
    rate_below: float | None = None
    pause: Time | None = None

    def search(self) -> tuple[str, Search]:
        from ecgarchive.index import search

        rates = [rate for rate in (self.rate_above, self.rate_below) if rate is not None]
        if (
            sum(each is not None for each in (self.label, self.text, self.rhythm, self.pause)) + bool(rates)
            != 1
        ):
            raise UsageError(
                "Say what to find, with one of --label, --text, --rhythm, --rate-above, --rate-below, "
                "--pause."
            )
        if self.label == NORMAL_LABEL:
            raise UsageError("Normal beats are not indexed one by one. `ecgarchive beats` lists a record's.")
        if not all(0 <= rate < math.inf for rate in rates):
            raise UsageError("A heart rate is a number of beats a minute.")
        if self.label is not None:
            return "label", search.by_label(index_text(self.label))
        if self.text is not None:
            return "text", search.by_label(COMMENT_LABEL, index_text(self.text))
        if self.rhythm is not None:
            return "rhythm", search.by_rhythm(index_text(self.rhythm))
        if self.pause is not None:
            return "pause", search.by_pause(min(math.ceil(parse_duration(self.pause) * MICROSECONDS), 2**62))
        return "rate", search.by_rate(self.rate_above, self.rate_below)


def find(
    repository: Repository,
    criterion: Criterion,
    chosen: Filter,
    source: str | None,
    after: str | None,
    page_size: int = PAGE,
) -> Iterator[Episode]:
    from ecgarchive.index import search

    kind, query = criterion.search()
    place = _parse_cursor(after, len(query.order))
    if chosen.id is not None:
        repository.unchecked_rows(chosen.id)

    def rows(place: tuple[int, ...]) -> Iterator[Row]:
        while True:
            with repository.database.reading() as connection:
                page = search.page(connection, query, chosen, source and index_text(source), place, page_size)
            yield from page
            if len(page) < page_size:
                return
            place = page[-1]["place"]

    episodes = (_episode(kind, row) for row in rows(place))
    return _runs(episodes, criterion.rate_above is not None) if kind == "rate" else episodes


def _parse_cursor(after: str | None, length: int) -> tuple[int, ...]:
    try:
        place = () if after is None else tuple(map(int, after.split(":")))
    except ValueError:
        place = (0,)
    if place and (len(place) != length or max(map(abs, place)) >= 2**63):
        raise UsageError(f"{after!r} is not where a page of this search ended.")
    return place


def _episode(kind: str, row: Row) -> Episode:
    time = start = row["start"] / MICROSECONDS
    stop, end = row["stop"] / MICROSECONDS, row["record_duration"] / MICROSECONDS
    value = {"pause": (row["stop"] - row["start"]) / MICROSECONDS, "rate": row.get("mean_rate")}.get(kind)
    if kind == "label" and row["label"] in BEAT_LABELS:
        start, stop = max(time - _BEFORE_BEAT, min(time, 0)), stop + _AFTER_BEAT
    labelled = kind in ("label", "text", "rhythm")
    return Episode(
        record=row["id"],
        patient=row["patient"],
        kind=kind,
        source=row["source"],
        start=round(start, 6),
        stop=round(min(stop, end) if end > time else max(stop, time), 6),
        time=time,
        start_time=clock_at(row["record_start"] and datetime.fromisoformat(row["record_start"]), start),
        label=row["label"] if labelled else None,
        note=row["note"] or None if labelled else None,
        value=value,
        cursor=":".join(map(str, row["place"])),
    )


def _runs(minutes: Iterator[Episode], highest: bool) -> Iterator[Episode]:
    """Consecutive minutes as one episode."""
    run = None
    for minute in minutes:
        if run and (run.record, run.source, run.stop) == (minute.record, minute.source, minute.start):
            value = (max if highest else min)(run.value or 0, minute.value or 0)
            run = replace(run, stop=minute.stop, value=value, cursor=minute.cursor)
            continue
        if run:
            yield run
        run = minute
    if run:
        yield run


@dataclass(frozen=True)
class Minute:
    """Rates come from the RR intervals that end in the minute and cross no gap; None where there are none."""

    start: int
    beats: int
    lowest_rate: float | None
    mean_rate: float | None
    highest_rate: float | None
    longest_rr: float | None
    labels: dict[str, int]


def trend(repository: Repository, record: Record, source: str) -> list[Minute]:
    number = rows_of_record(record).record["number"]
    with repository.database.reading() as connection:
        tracks = {track["source"]: track["position"] for track in beats.load_tracks(connection, number)}
        if source not in tracks:
            raise no_such_source(record, source, list(tracks))
        rows = beats.load_minutes(connection, number, tracks[source])
    return [
        Minute(
            start=60 * row["minute"],
            longest_rr=row["longest_rr"] and row["longest_rr"] / MICROSECONDS,
            labels=json.loads(row["labels"]),
            **{name: row[name] for name in ("beats", "lowest_rate", "mean_rate", "highest_rate")},
        )
        for row in rows
    ]


def no_such_source(record: Record, source: str, known: list[str]) -> NotFoundError:
    names = ", ".join(map(repr, known)) or "none, as it has no ECG lead and no annotations"
    return NotFoundError(f"Record {record.id!r} has no beats from {source!r}. Its sources are: {names}.")


@dataclass(frozen=True)
class Totals:
    records: int
    hours: float
    source_bytes: int
    """The valid samples at their ADC's resolution."""
    stream_bytes: int
    stored_bytes: int
    due: int
    """Records due for verification."""

    @classmethod
    def of(cls, rows: list[Row]) -> Totals:
        def total(name: str) -> int:
            return sum(row[name] for row in rows)

        hours = total("duration") / MICROSECONDS / 3600
        return cls(
            total("records"),
            hours,
            total("source_bits") // 8,
            total("stream_bytes"),
            total("stored_bytes"),
            total("due"),
        )

    @property
    def saving(self) -> float | None:
        """Percent of `source_bytes` that the containers save."""
        return 100 * (1 - self.stored_bytes / self.source_bytes) if self.source_bytes else None

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"saving": self.saving}


@dataclass(frozen=True)
class Statistics:
    total: Totals
    by_codec: dict[tuple[str, bool], Totals]
    """By codec, and by whether the records are exact."""
    patients: int
    parity: int
    """Percent; 0 for none."""

    def to_json(self) -> dict[str, Any]:
        codecs = [
            {"codec": codec, "exact": exact, **each.to_json()}
            for (codec, exact), each in self.by_codec.items()
        ]
        return {
            "total": self.total.to_json(),
            "by_codec": codecs,
            "patients": self.patients,
            "parity": self.parity,
        }


def statistics(repository: Repository, older_than: Time) -> Statistics:
    from ecgarchive.index import search

    due_before = max(0, int(now().timestamp() - parse_duration(older_than)))
    with repository.database.reading() as connection:
        rows, patients = search.totals(connection, due_before), search.patient_count(connection)
    by_codec = {(row["codec"], row["exact"]): Totals.of([row]) for row in rows}
    return Statistics(Totals.of(rows), by_codec, patients, repository.state()["parity"])
