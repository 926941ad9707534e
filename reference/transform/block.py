"""From a block's bytes to its samples ("Block")."""

from math import floor

from reference.basics import LEAST, MOST, hold, require
from reference.blocks import Block
from reference.transform.bands import read_bands
from reference.transform.beats import read_beats
from reference.transform.drawing import draw_beats
from reference.transform.model import read_model
from reference.transform.reader import Reader


class Transform:
    def __init__(self, model: bytes, channels: int, length: int) -> None:
        self.streams = {"coefficients"}
        self.sections = read_model(model, channels, length)

    def decode(self, block: Block) -> list[list[int]]:
        section = [section for section in self.sections if section.start <= block.start][-1]
        length = block.stop - block.start
        require(length <= 32768, "a block has at most 32768 samples")
        reader = Reader(block.streams["coefficients"])
        notches = [centre + reader.index(32) for centre in section.centres]
        require(all(0 <= notch <= 4095 for notch in notches), "notches lie within 0 to 4095")
        prediction, phase = draw_beats(read_beats(reader, section, length), section, length)
        residual = read_bands(reader, section.levels, notches, prediction, phase)
        return [
            [hold(floor((one + two) + (offset + 0.5)), LEAST, MOST) for one, two in zip(*rows, strict=True)]
            for offset, *rows in zip(section.offsets, prediction, residual, strict=True)
        ]
