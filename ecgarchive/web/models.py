"""The API's answers, as OpenAPI describes them."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel, ConfigDict

from ecgarchive.archive.search import Minute


class Model(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Failure(Model):
    error: Literal["token", "usage", "not_found", "too_much", "damage", "version", "storage"]
    message: str


class Status(Model):
    version: str
    max_seconds: int
    max_samples: int
    """The most that a window or download holds, over all its channels."""


class RecordSummary(Model):
    id: str
    patient: str | None
    start: str | None
    duration: float
    codec: str
    exact: bool
    bound: str
    """What the record promises about its samples, in words."""
    leads: list[str]


class RecordPage(Model):
    records: list[RecordSummary]
    next: str | None
    """Give this as `after` for the next page."""


class ChannelDescription(Model):
    name: str
    unit: str
    rate: float
    length: int
    max_error: int | None
    """Promised, in ADC steps."""
    millivolts: float | None
    """In one unit, for a channel that belongs on ECG paper."""
    lead: str | None
    """Which of the twelve standard leads it is."""
    median: bool


class RecordDetails(RecordSummary):
    channels: list[ChannelDescription]
    annotators: dict[str, dict[str, int]]
    """For each source of labels, the count of each label."""
    preferred_source: str | None
    comments: list[str]
    warnings: list[str]


class Episode(Model):
    record: str
    patient: str | None
    kind: str
    source: str
    basis: Literal["detected", "imported"]
    start: float
    stop: float
    time: float
    start_time: str | None
    label: str | None
    note: str | None
    value: float | None
    description: str


class EpisodePage(Model):
    episodes: list[Episode]
    next: str | None


class Trend(Model):
    source: str
    minutes: list[Minute]


class Calibration(Model):
    """From `digital[first]` on, the physical value is (digital - baseline) / gain."""

    first: int
    gain: float
    baseline: float


class Samples(Model):
    name: str
    unit: str
    rate: float
    first: int
    """`digital[i]` lies (first + i) / rate seconds into the record."""
    calibrations: list[Calibration]
    digital: list[int | None]
    """Null in a gap, and where damaged."""
    damaged: list[tuple[float, float]]


class Window(Model):
    record: str
    start: float
    stop: float
    exact: bool
    bound: str
    channels: list[Samples]


class Label(Model):
    time: float
    label: str
    note: str
    beat: bool
    text: str
    """As plots show it."""


class Labels(Model):
    source: str
    labels: list[Label]
    damaged: bool
    """The labels of this range cannot be read."""


class Event(Model):
    time: float
    stop: float
    text: str


class Step(Model):
    event: Event | None
    """Null where there is no further one."""
