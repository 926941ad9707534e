"""Publishes a run of parts as containers, sharing a ratio's bytes among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from ecgarchive.archive.catalog.custody import StoredFile
from ecgarchive.archive.parts.sealing import Draft, seal
from ecgarchive.archive.repository import NewFiles
from ecgarchive.bounds import Bound
from ecgarchive.channels import exact_fraction
from ecgarchive.errors import BoundError
from ecgarchive.times import now

# A part that is nearly all gap still needs room for its tables.
_LEAST_SHARE = 4096


class PartWriter:
    def __init__(
        self,
        files: NewFiles,
        action: str,
        codec: str,
        bound: Bound,
        bits: Sequence[int],
        unchanged: bool = False,
    ) -> None:
        """`bits` gives the size of each part at its source's resolution."""
        self.containers: list[StoredFile] = []
        self._files, self._codec, self._bound, self._bits, self._unchanged = (
            files,
            codec,
            bound,
            bits,
            unchanged,
        )
        # With this, the containers alone tell which belong together and which came last.
        self._write = {"action": action, "time": now().isoformat(), "parts": len(bits)}
        self._spent = 0
        self._allowed = None
        if bound.ratio is not None and any(bits):
            self._allowed = math.floor(Fraction(sum(bits, 0), 8) / exact_fraction(bound.ratio))

    def _share(self) -> int | None:
        number, bound = len(self.containers), self._bound
        # Under an error bound, parts take what they need, and the ratio is checked on the whole.
        if self._allowed is None or (
            len(self._bits) > 1 and (bound.max_error, bound.max_prd) != (None, None)
        ):
            return None
        left, to_come = self._allowed - self._spent, sum(self._bits[number:])
        reserved = min(_LEAST_SHARE * (len(self._bits) - number - 1), left // 2)
        share = (left - reserved) * self._bits[number] // to_come if to_come else left
        return max(share, min(_LEAST_SHARE, left - reserved))

    def add(self, draft: Draft) -> None:
        number = len(self.containers)
        name = self._files.name(f"-{number}.h5")
        manifest = draft.manifest | {"file": name, "write": self._write | {"part": number}}
        data, part = seal(
            replace(draft, manifest=manifest), self._codec, self._bound, self._share(), self._unchanged
        )
        self._spent += part.container.stream_bytes
        if self._allowed is not None and self._spent > self._allowed:
            raise BoundError(
                f"Ratio {self._bound.ratio:g} allows {self._allowed:,} bytes, "
                f"but codec {self._codec} needs at "
                f"least {self._spent:,} to keep the error bound. Loosen the bound, or ask for a lower ratio."
            )
        self.containers.append(self._files.publish(name, data, *part.span))

    def logged(self) -> dict[str, object]:
        """The fields of the log entry that commits these parts."""
        containers = [file._asdict() for file in self.containers]
        return {"containers": containers, "codec": self._codec, "bound": str(self._bound)}
