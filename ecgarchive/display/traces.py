"""A window's channels, ready to be laid out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ecgarchive.archive.window import Window
from ecgarchive.channels import Channel
from ecgarchive.display.leads import LIMB_WEIGHTS, Role, role_of, twelve_leads

Values = NDArray[np.float64]


@dataclass(frozen=True)
class Comparison:
    """A channel beside its original. The arrays are NaN where either has no sample."""

    original: Values
    """In the channel's unit."""
    error: Values
    """Stored less original, in ADC steps."""
    allowed: Values | None
    """The peak error promised for each sample; None where there is no such promise."""

    @property
    def broken(self) -> NDArray[np.bool_]:
        return np.abs(self.error) > (math.inf if self.allowed is None else self.allowed)


@dataclass(frozen=True)
class Trace:
    channel: Channel
    role: Role
    time: Values
    values: Values
    """In the channel's unit; NaN in gaps and damage."""
    damaged: list[tuple[float, float]]
    comparison: Comparison | None
    derived: bool = False
    """Computed from leads I and II. `channel` is then lead II."""

    def between(self, start: float, stop: float) -> slice:
        """With the sample at `stop`, so that the line reaches the end of its row."""
        return slice(int(self.time.searchsorted(start)), int(self.time.searchsorted(stop, side="right")))

    def levels(self, start: float, stop: float) -> Values:
        """All that will be drawn between two times."""
        curves = [self.values, *([self.comparison.original] if self.comparison else [])]
        values = np.concatenate([curve[self.between(start, stop)] for curve in curves])
        return values[np.isfinite(values)]

    @property
    def gain_changes(self) -> list[float]:
        channel = self.channel
        return [(channel.first + each.first) / float(channel.rate) for each in channel.info.recalibrations]


def damaged_ranges(window: Window, channel: Channel) -> list[tuple[float, float]]:
    """Damage is listed by name, which channels may share; one that has samples there is not meant."""
    rate = float(channel.rate)

    def is_lost(start: float, stop: float) -> bool:
        first, last = (max(time * rate - channel.first, 0) for time in (start, stop))
        inside = channel.valid[math.ceil(first - 1e-4) : math.ceil(last - 1e-4)]
        return inside.size > 0 and not inside.any()

    named = sorted({(each.start, each.stop) for each in window.damaged if each.channel == channel.name})
    return [ends for ends in named if is_lost(*ends)]


def traces_of(window: Window, comparisons: list[Comparison] | None = None) -> list[Trace]:
    return [
        Trace(
            channel,
            role_of(channel.info),
            channel.time,
            channel.physical,
            damaged_ranges(window, channel),
            comparisons[place] if comparisons else None,
        )
        for place, channel in enumerate(window.channels)
    ]


def with_limb_leads(traces: list[Trace]) -> list[Trace]:
    """Many electrocardiographs store only the eight independent leads of the twelve."""
    for median in (False, True):
        leads = {trace.role.lead: trace for trace in reversed(traces) if trace.role.median == median}
        first, second = leads.get("I"), leads.get("II")
        if not (first and second and np.array_equal(first.time, second.time)):
            continue
        in_like_unit = first.values * (first.role.millivolts or 1) / (second.role.millivolts or 1)
        completed = traces + [
            replace(
                second,
                role=second.role._replace(lead=lead),
                values=of_first * in_like_unit + of_second * second.values,
                damaged=sorted({*first.damaged, *second.damaged}),
                derived=True,
            )
            for lead, (of_first, of_second) in LIMB_WEIGHTS.items()
            if lead not in leads
        ]
        if twelve_leads([trace.role for trace in completed], median):
            traces = completed
    return traces
