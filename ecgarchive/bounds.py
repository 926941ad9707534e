"""What a record promises about its samples."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

from ecgarchive.channels import ChannelInfo, exact_fraction, microvolts_in
from ecgarchive.errors import UsageError
from ecgarchive.measures import PRD_KINDS, SPAN_SECONDS

_PHYSICAL = re.compile(r"(\d+(?:\.\d*)?|\.\d+) ?([^\d\s.,].*)")
_WIDEST_ERROR = 2**31 - 1


@dataclass(frozen=True)
class Bound:
    """With nothing set, the samples are exact."""

    max_error: int | str | None = None
    """For every sample: ADC steps, or an amount with a unit, such as "25uV"."""
    max_prd: float | None = None
    """In percent, for each consecutive minute of each channel."""
    prd_kind: str = "mean"
    ratio: float | None = None
    """A size target. It promises nothing about errors."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_error", _checked_error(self.max_error))
        if self.prd_kind not in PRD_KINDS:
            raise UsageError(f"There is no PRD kind {self.prd_kind!r}. Choose from {', '.join(PRD_KINDS)}.")
        for name, least in (("max_prd", 0), ("ratio", 1)):
            value = getattr(self, name)
            if value is None:
                continue
            if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf:
                raise UsageError(
                    f"--{name.replace('_', '-')} must be a number of {least} or more, not {value}."
                )
            object.__setattr__(self, name, float(value) + 0.0)

    @property
    def is_given(self) -> bool:
        return (self.max_error, self.max_prd, self.ratio) != (None, None, None)

    @property
    def is_exact(self) -> bool:
        return not self.is_given or self.max_error == 0 or self.max_prd == 0

    def applies_to(self, channel: ChannelInfo) -> bool:
        """False where the peak error is in a unit that the channel's cannot be converted to."""
        return not isinstance(self.max_error, str) or self._in_unit(channel.unit) is not None

    def steps(self, channel: ChannelInfo) -> int | None:
        """The peak error allowed in ADC steps, rounded down; 0 for a channel of another unit."""
        if self.is_exact:
            return 0
        if not isinstance(self.max_error, str):
            return self.max_error
        gain = exact_fraction(channel.least_gain)
        return min(math.floor((self._in_unit(channel.unit) or 0) * gain), _WIDEST_ERROR)

    def _in_unit(self, unit: str) -> Fraction | None:
        match = _PHYSICAL.fullmatch(str(self.max_error))
        assert match is not None
        amount, given, wanted = Fraction(match[1]), microvolts_in(match[2]), microvolts_in(unit)
        if given and wanted:
            return amount * exact_fraction(given) / exact_fraction(wanted)
        return amount if match[2].lower() == unit.strip().lower() else None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        if self.is_exact:
            return "exact"
        promises = []
        if isinstance(self.max_error, str):
            promises.append(f"peak error <= {self.max_error}")
        elif self.max_error is not None:
            promises.append(f"peak error <= {self.max_error} ADC step{'s' * (self.max_error != 1)}")
        if self.max_prd is not None:
            promises.append(f"PRD ({self.prd_kind}) <= {self.max_prd:g}% in each {SPAN_SECONDS} s")
        if self.ratio is not None:
            promises.append(f"ratio >= {self.ratio:g}" + ("" if promises else ", no error bound"))
        return ", ".join(promises)


def _checked_error(value: Any) -> int | str | None:
    if value is None:
        return None
    text = str(value).strip()
    if re.fullmatch(r"\d+(\.0*)?", text) and Fraction(text) <= _WIDEST_ERROR:
        return int(Fraction(text))
    if isinstance(value, str) and (match := _PHYSICAL.fullmatch(text)):
        return match[1] + match[2] if Fraction(match[1]) else 0
    raise UsageError(
        "--max-error must be a whole number of ADC steps, such as 2, or an amount with a unit, "
        "such as 25uV, "
        f"not {text!r}."
    )
