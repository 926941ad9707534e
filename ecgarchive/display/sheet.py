"""A sheet to draw on in millimetres, from its top left corner."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike

from ecgarchive.display.wording import escaped, visible

INK, MUTED, ALARM = "#111111", "#555c66", "#b3001b"
_INCH, _POINT = 25.4, 25.4 / 72
_FONT = "DejaVu Sans"
_STYLE = {
    "font.family": [_FONT, "sans-serif"],
    "svg.fonttype": "none",
    "svg.hashsalt": "ecgarchive",
    "pdf.fonttype": 42,
    "path.simplify_threshold": 0.03,
    "savefig.dpi": 8 * _INCH,  # Whole pixels to the millimetre keep the grid even.
}
_STYLE_LOCK = threading.Lock()


@contextmanager
def own_style() -> Iterator[None]:
    """A user's matplotlibrc could crop or rescale the page. The settings are global, hence the lock."""
    defaults: Any = {name: value for name, value in matplotlib.rcParamsDefault.items() if name != "backend"}
    with _STYLE_LOCK, matplotlib.rc_context(defaults | _STYLE):
        yield


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont(_FONT)).get_charmap())


class Sheet:
    def __init__(self, width: float, height: float) -> None:
        self.figure = Figure(figsize=(width / _INCH, height / _INCH))
        self.axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        self.axes.set_axis_off()

    def grid(self, left: float, top: float, width: int, height: int) -> None:
        for step, colour, weight in ((1, "#fadcdc", 0.25), (5, "#eda5a5", 0.45)):
            lines = [[(left + x, top), (left + x, top + height)] for x in range(0, width + 1, step)]
            lines += [[(left, top + y), (left + width, top + y)] for y in range(0, height + 1, step)]
            grid = LineCollection(lines, colors=colour, linewidths=weight, zorder=0, gid=f"grid-{step}mm")
            self.axes.add_collection(grid, autolim=False)

    def line(self, x: ArrayLike, y: ArrayLike, colour: str = INK, weight: float = 0.7, **style: Any) -> None:
        self.axes.add_artist(Line2D(x, y, color=colour, linewidth=weight, solid_capstyle="butt", **style))

    def box(self, left: float, top: float, width: float, height: float, **style: Any) -> None:
        self.axes.add_artist(Rectangle((left, top), width, height, linewidth=0, zorder=1, **style))

    def text(
        self,
        x: float,
        y: float,
        text: str,
        size: float = 7,
        colour: str = INK,
        *,
        room: float = 260,
        backed: bool = False,
        **style: Any,
    ) -> float:
        """Writes plain text, never mathtext, cut to `room` millimetres. Returns its width."""
        text = "".join(each if ord(each) in _glyphs() else escaped(each) for each in visible(text))
        font = font_manager.FontProperties(family=[_FONT], size=size, weight=style.get("weight", "normal"))
        while (width := text_to_path.get_text_width_height_descent(text, font, False)[0] * _POINT) > room:
            if len(text) < 3:
                return 0
            text = text[: max(min(int(len(text) * room / width), len(text) - 2), 1)] + "…"
        backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6} if backed else None
        self.axes.text(
            x, y, text, size=size, color=colour, parse_math=False, bbox=backing, zorder=1.8, **style
        )
        return width
