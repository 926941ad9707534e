"""The codecs by their permanent names. A method, and numba with it, is imported only when it is used."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import MappingProxyType

from ecgarchive.codecs.interface import Method
from ecgarchive.errors import UsageError


@cache
def _load(module: str, attribute: str) -> Method:
    method: Method = getattr(import_module(f"ecgarchive.codecs.{module}"), attribute)
    return method


@dataclass(frozen=True)
class Mode:
    """One method of a codec, and where it lives."""

    name: str
    module: str
    attribute: str = "METHOD"

    @property
    def method(self) -> Method:
        return _load(self.module, self.attribute)


@dataclass(frozen=True)
class Codec:
    modes: tuple[Mode, ...]
    """Stored models name a mode by its place here, so the order is permanent."""

    @property
    def lossy(self) -> bool:
        """Whether the codec needs a bound or a ratio."""
        return all(mode.name != PREDICTIVE for mode in self.modes)


PREDICTIVE = "predictive"
"""The name of every mode whose method bounds the peak error by itself."""
TRANSFORM = "transform"

CODECS: Mapping[str, Codec] = MappingProxyType(
    {
        "beat": Codec((Mode(PREDICTIVE, "beat_predictive"), Mode(TRANSFORM, "beat_transform"))),
        "dpcm": Codec((Mode(PREDICTIVE, "dpcm"),)),
        "context2d": Codec((Mode(TRANSFORM, "context2d"),)),
        "ezw": Codec((Mode(TRANSFORM, "ezw"),)),
        "ezw-classic": Codec((Mode(TRANSFORM, "ezw", "CLASSIC"),)),
        "wavelet-net": Codec((Mode(TRANSFORM, "wavelet_net"),)),
    }
)
DEFAULT_CODEC = "beat"


def find_codec(name: str) -> Codec:
    if name not in CODECS:
        raise UsageError(f"There is no codec {name!r}. Choose one of: {', '.join(CODECS)}.")
    return CODECS[name]
