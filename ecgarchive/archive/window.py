"""A stretch of a record, as `Archive.read` returns it."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from ecgarchive.archive.catalog.record import Record
from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import NotFoundError, UsageError
from ecgarchive.times import clock_at

ChannelChoice = str | int | Iterable[str | int] | None
"""Names, or positions from 0; the text "#3" is position 3. None is all."""


class Damage(NamedTuple):
    channel: str
    start: float
    stop: float


@dataclass(frozen=True)
class Window:
    record: Record
    start: float
    stop: float
    """Seconds into the record, cut to its span."""
    channels: list[Channel]
    damaged: tuple[Damage, ...] = ()
    """With `mark_damage`, the stretches that could not be read. Their samples are invalid."""

    @property
    def start_time(self) -> datetime | None:
        return clock_at(self.record.start, self.start)

    def __getitem__(self, name: str | int) -> Channel:
        positions = choose_channels([channel.info for channel in self.channels], name)
        if len(positions) > 1:
            raise UsageError(f"Channels {positions} are all called {name!r}. Choose one by its position.")
        return self.channels[positions[0]]

    def __iter__(self) -> Iterator[Channel]:
        return iter(self.channels)


def choose_channels(channels: Sequence[ChannelInfo], choice: ChannelChoice) -> list[int]:
    """A name that several channels share chooses them all. Letter case counts only where it must."""
    if choice is None:
        return list(range(len(channels)))
    chosen = []
    for wanted in [choice] if isinstance(choice, str | numbers.Integral) else choice:  # type: ignore[union-attr]
        text = wanted if isinstance(wanted, str) else f"#{wanted}"
        found = (
            [position for position, channel in enumerate(channels) if channel.name == wanted]
            or [
                position
                for position, channel in enumerate(channels)
                if channel.name.casefold() == text.casefold()
            ]
            or [position for position in range(len(channels)) if text == f"#{position}"]
        )
        if not found:
            names = ", ".join(repr(channel.name) for channel in channels) or "none"
            raise NotFoundError(f"There is no channel {wanted!r}. The channels are: {names}.")
        chosen += found
    return chosen
