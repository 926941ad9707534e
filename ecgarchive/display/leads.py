"""What a channel is, for the purpose of drawing it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from ecgarchive.annotations import BEAT_LABELS, DETECTED
from ecgarchive.channels import NOT_ECG_NAME, ChannelInfo, microvolts_in
from ecgarchive.formats.leads import STANDARD_LEADS, plain_lead_name

_NAME = re.compile(r"(?:(?:lead|ecg)[ _-]*)*(?P<lead>.*?)(?P<median> \(median[^)]*\))?", re.I | re.S)
_SLOWEST_ECG = 50
LIMB_WEIGHTS = {"III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}
"""The other limb leads as sums of I and II, after Einthoven and Goldberger."""


class Role(NamedTuple):
    millivolts: float | None
    """In one unit of the channel. None for a channel that needs a scale of its own."""
    lead: str | None
    """Which of the twelve standard leads it is."""
    median: bool
    """A representative beat, which has no place in time."""


def role_of(channel: ChannelInfo) -> Role:
    match = _NAME.fullmatch(channel.name.strip())
    assert match is not None
    microvolts, lead = microvolts_in(channel.unit), plain_lead_name(match["lead"])
    if microvolts is None or channel.rate < _SLOWEST_ECG or NOT_ECG_NAME.search(channel.name):
        return Role(None, None, bool(match["median"]))
    return Role(microvolts / 1000, lead if lead in STANDARD_LEADS else None, bool(match["median"]))


def twelve_leads(roles: Sequence[Role], median: bool = False) -> list[int] | None:
    """The positions of I to V6, if all are there."""
    found = {role.lead: place for place, role in reversed(list(enumerate(roles))) if role.median == median}
    return [found[lead] for lead in STANDARD_LEADS] if found.keys() >= set(STANDARD_LEADS) else None


def preferred_source(annotators: dict[str, dict[str, int]]) -> str | None:
    """Imported beats say more than detected ones, which are unclassified."""

    def rank(source: str) -> tuple[bool, bool]:
        return any(label in BEAT_LABELS for label in annotators[source]), source != DETECTED

    return max(annotators, key=rank, default=None)
