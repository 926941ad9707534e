"""The requests of the API. A record's id is a query parameter, since it may hold any character."""

import asyncio
import json
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic_core import to_json

import ecgarchive
from ecgarchive.annotations import DETECTED, RHYTHM_LABEL
from ecgarchive.archive.api import Archive
from ecgarchive.archive.catalog.record import Record
from ecgarchive.archive.search import Episode
from ecgarchive.display.leads import preferred_source, role_of
from ecgarchive.display.wording import bound_sentence, label_text, marks_wave, visible
from ecgarchive.errors import DamageError, UsageError
from ecgarchive.web import events, models, windows
from ecgarchive.web.guard import note_read
from ecgarchive.web.windows import sendable

router = APIRouter(
    prefix="/api", responses={"default": {"model": models.Failure, "description": "A failure"}}
)

RecordId = Annotated[str, Query(description="The record's id.")]
Start = Annotated[
    str, Query(max_length=64, description="Seconds, h:mm:ss, an amount such as 90m, or an ISO date and time.")
]
Stop = Annotated[str | None, Query(max_length=64, description="By default 10 s after the start.")]
Clock = Annotated[str | None, Query(max_length=64, description="An ISO date and time.")]
Channels = Annotated[list[str] | None, Query(description="A name, or #N for a position. By default all.")]
Source = Annotated[str, Query(description='An annotator, or "detected".')]
After = Annotated[str | None, Query(description="The `next` of the page before.")]
Limit = Annotated[int, Query(ge=1, le=500)]


def _archive(request: Request) -> Archive:
    return request.app.state.archive


def _wanted(
    request: Request, record: str, start: str, stop: str | None, channels: list[str] | None
) -> windows.Wanted:
    note_read(request, record)
    wanted = windows.within_limits(_archive(request).record(record), start, stop, channels)
    note_read(request, record, start=float(wanted.start), stop=float(wanted.stop))
    return wanted


def _summary(record: Record) -> dict[str, Any]:
    return {
        "id": record.id,
        "patient": record.patient,
        "start": record.start and record.start.isoformat(),
        "duration": record.duration,
        "codec": record.codec,
        "exact": record.promise == "exact",
        "bound": bound_sentence(record),
        "leads": [sendable(channel.name) for channel in record.channels],
    }


def _described(episode: Episode) -> str:
    return label_text(RHYTHM_LABEL, episode.note or "") if episode.kind == "rhythm" else episode.description


@router.get("/status")
async def status() -> models.Status:
    """The version and the limits. It reads nothing, and so serves to test a token."""
    return models.Status(
        version=ecgarchive.__version__, max_seconds=windows.MAX_SECONDS, max_samples=windows.MAX_SAMPLES
    )


@router.get("/window", response_model=models.Window)
async def window(request: Request) -> Response:
    """Samples. Damaged ranges are listed, and their samples are null."""
    # FastAPI's parsing and thread pool would cost as much as the decoding. `describe_window` documents this.
    given = request.query_params
    if "record" not in given:
        raise UsageError("Parameter record: Field required.")
    asked = given["record"], given.get("start", "0"), given.get("stop"), given.getlist("channel") or None

    def answer() -> bytes:
        read = _archive(request).read(*_wanted(request, *asked), mark_damage=True)
        return to_json(windows.window_json(read))

    return Response(await asyncio.to_thread(answer), media_type="application/json")


def describe_window(paths: dict[str, Any]) -> None:
    """A window takes the parameters of a download, but for those of the file."""
    shared = paths["/api/download"]["get"]["parameters"]
    paths["/api/window"]["get"]["parameters"] = [
        each for each in shared if each["name"] not in ("format", "source")
    ]


@router.get("/records")
def records(
    request: Request,
    record: Annotated[str | None, Query(description="Only the record with this id.")] = None,
    patient: str | None = None,
    start: Clock = None,
    stop: Clock = None,
    lead: str | None = None,
    after: After = None,
    limit: Limit = 50,
) -> models.RecordPage:
    """Records, in the order stored."""
    archive = _archive(request)
    if record is None:
        found = archive.records(
            patient=patient, start=start, stop=stop, lead=lead, after=after, limit=limit + 1
        )
    else:
        try:
            found = [archive.record(record)]
        except ecgarchive.NotFoundError:
            found = []
    note_read(request, *(each.id for each in found[:limit]))
    return models.RecordPage(
        records=[models.RecordSummary(**_summary(each)) for each in found[:limit]],
        next=found[limit - 1].id if len(found) > limit else None,
    )


@router.get("/record")
def record_details(request: Request, record: RecordId) -> models.RecordDetails:
    """A record's channels, annotators and comments."""
    note_read(request, record)
    archive = _archive(request)
    found, annotators = archive.record(record), archive.annotators(record)
    try:
        info = archive.info(record)
        comments, warnings = info.comments, info.warnings
    except DamageError as error:
        comments, warnings = [], [str(error)]
    channels = [
        models.ChannelDescription(
            **row | {"name": sendable(channel.name), "unit": sendable(channel.unit)},
            **role_of(channel)._asdict(),
        )
        for channel, row in zip(found.channels, found.to_json()["channels"], strict=True)
    ]
    return models.RecordDetails(
        **_summary(found),
        channels=channels,
        annotators=annotators,
        preferred_source=preferred_source(annotators),
        comments=[sendable(comment) for comment in comments],
        warnings=[sendable(warning) for warning in warnings],
    )


@router.get("/episodes")
def episodes(
    request: Request,
    label: str | None = None,
    text: str | None = None,
    rhythm: str | None = None,
    rate_above: float | None = None,
    rate_below: float | None = None,
    pause: Annotated[str | None, Query(max_length=64, description="At least this long, as in 2.5.")] = None,
    source: str | None = None,
    record: str | None = None,
    patient: str | None = None,
    start: Clock = None,
    stop: Clock = None,
    after: After = None,
    limit: Limit = 50,
) -> models.EpisodePage:
    """Time ranges that meet one criterion, as `ecgarchive find` gives them."""
    found = _archive(request).find(
        label=label,
        text=text,
        rhythm=rhythm,
        rate_above=rate_above,
        rate_below=rate_below,
        pause=pause,
        source=source,
        record_id=record,
        patient=patient,
        start=start,
        stop=stop,
        after=after,
        limit=limit + 1,
    )
    note_read(request, *(each.record for each in found[:limit]))
    return models.EpisodePage(
        episodes=[models.Episode(**each.to_json(), description=_described(each)) for each in found[:limit]],
        next=found[limit - 1].cursor if len(found) > limit else None,
    )


@router.get("/trend")
def trend(request: Request, record: RecordId, source: Source = DETECTED) -> models.Trend:
    """Heart rate for each minute of the whole record, from the index. Nothing is decoded."""
    note_read(request, record)
    return models.Trend(source=source, minutes=_archive(request).trend(record, source))


@router.get("/labels")
def labels(
    request: Request, record: RecordId, source: Source = DETECTED, start: Start = "0", stop: Stop = None
) -> models.Labels:
    """One annotator's beats, rhythms and comments in a window."""
    note_read(request, record)
    archive = _archive(request)
    wanted = windows.within_limits(archive.record(record), start, stop, [])
    try:
        found = archive.annotations(record, source, wanted.start, wanted.stop)
    except DamageError:
        return models.Labels(source=source, labels=[], damaged=True)
    listed = [
        models.Label(
            time=time,
            label=sendable(label),
            note=sendable(note.rstrip("\0")),
            beat=beat,
            text="" if marks_wave(label, note) else visible(label if beat else label_text(label, note)),
        )
        for time, label, note, beat in zip(
            found.time.tolist(), found.label, found.note, found.is_beat.tolist(), strict=True
        )
    ]
    return models.Labels(source=source, labels=listed, damaged=False)


@router.get("/step")
def step(
    request: Request,
    record: RecordId,
    time: Annotated[float, Query(ge=-1e9, le=1e12)],
    source: Source = DETECTED,
    direction: Literal["next", "previous"] = "next",
    kind: Annotated[str | None, Query(description='A label, or "pause". By default any event.')] = None,
) -> models.Step:
    """The event after or before a time: a label other than a normal beat, or a pause of 2 s or more."""
    note_read(request, record)
    archive = _archive(request)
    return models.Step(
        event=events.neighbour(archive, archive.record(record), source, time, direction == "next", kind)
    )


@router.get(
    "/download", response_class=Response, responses={200: {"content": {"application/octet-stream": {}}}}
)
def download(
    request: Request,
    record: RecordId,
    start: Start = "0",
    stop: Stop = None,
    channel: Channels = None,
    format: Literal["csv", "npz", "edf", "bdf", "wfdb", "dicom", "pdf", "png"] = "csv",
    source: Annotated[str | None, Query(description="Whose beat labels a PDF or PNG shows.")] = None,
) -> Response:
    """A window as a file. The header X-Warnings is a JSON list of what the format could not hold."""
    file = windows.download_of(
        _archive(request), _wanted(request, record, start, stop, channel), format, source
    )
    headers = {
        "Content-Disposition": f'attachment; filename="{file.name}"',
        "X-Warnings": json.dumps([visible(warning, 300) for warning in file.warnings[:8]]),
    }
    return Response(file.content, media_type=file.media, headers=headers)
