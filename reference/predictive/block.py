"""From a block's bytes to its samples ("Channels and stretches")."""

from reference.basics import LEAST, MOST, hold, require
from reference.blocks import Block
from reference.predictive.header import read_header
from reference.predictive.plans import Derived, Predicted, read_section
from reference.predictive.reader import Reader
from reference.predictive.samples import Rows, read_derived, read_predicted


class Predictive:
    def __init__(self, model: bytes, channels: int, length: int) -> None:
        self.streams = {"predictive"}
        self.sections, self.lattices = read_header(model, channels, length)
        self.plans = {section.start: read_section(section.data, channels) for section in self.sections}

    def decode(self, block: Block) -> list[list[int]]:
        section = next(section for section in self.sections if block.start < section.stop)
        require(block.stop <= section.stop, "a block lies within one section")
        require(block.stop - block.start <= 16384, "a block has at most 16384 samples")
        begin, end = block.start - section.start, block.stop - section.start
        reader = Reader(block.streams["predictive"])
        rows: list[Rows] = []
        samples: list[list[int]] = []
        for plan, lattice in zip(self.plans[section.start], self.lattices, strict=True):
            rows.append(Rows())
            samples.append([])
            usual = plan.settings["width"]
            width = usual + reader.number(1 - usual, 2**24 - usual)
            for time, point in enumerate(read_stretches(reader, plan, width, rows, begin, end), begin):
                first, last = hold(point, 0, lattice.top), hold(point + width - 1, 0, lattice.top)
                rows[-1].closed[time] = first + last
                samples[-1].append(hold((lattice.value_of(first) + lattice.value_of(last)) >> 1, LEAST, MOST))
        reader.finish()
        return samples


def read_stretches(
    reader: Reader, plan: Derived | Predicted, width: int, rows: list[Rows], time: int, end: int
) -> list[int]:
    """One channel's bins, each named by its first point."""
    level, bins = 0 if isinstance(plan, Derived) else plan.base, []
    while time < end:
        level += width * reader.number(-(2**40 // width), 2**40 // width)
        held = reader.number(0, end - time)
        bins += [level] * held
        time += held
        stop = end - reader.number(0, end - time - (0 if held else 1))
        if isinstance(plan, Derived):
            bins += read_derived(reader, plan, width, rows, range(time, stop))
        else:
            bins += read_predicted(reader, plan, width, rows, range(time, stop), level)
        time = stop
    return bins
