"""Encoding under a promise of peak error, squared error or size, for every codec."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ecgarchive.blocks import Encoded
from ecgarchive.codecs.assembly import Assembler
from ecgarchive.codecs.envelope import RESIDUAL_STREAM
from ecgarchive.codecs.error_search import bounded_steps
from ecgarchive.codecs.registry import PREDICTIVE, TRANSFORM, Codec, find_codec
from ecgarchive.codecs.request import Group
from ecgarchive.codecs.size_search import Fit, fit_size
from ecgarchive.codecs.subject import Subject
from ecgarchive.errors import BoundError

# Where even the finest step that fits is above this, exact coding is far too large to be worth a try.
_NEARLY_EXACT_STEP = 4.0
# Transforms win at low rates and prediction at high ones. In bits a sample, the other mode is tried as well
# above these rates of a transform, without and with a residual layer, and below this rate of a prediction.
_HIGH_RATE, _HIGH_RATE_WITH_RESIDUAL, _LOW_RATE = 1.5, 0.7, 1.3
# Under a smaller peak error a transform gains too little to pay for its slower ingest and windows.
_WIDE_TOLERANCE = 3


def encode_groups(codec: str, groups: Sequence[Group], max_bytes: int | None = None) -> list[Encoded]:
    """The groups of one part, each within its bounds, and together within `max_bytes`."""
    entry = find_codec(codec)
    if max_bytes is None:
        return [_encode_bounded(entry, Subject(group)) for group in groups]
    subjects = [Subject(group) for group in groups]
    encoded = _encode_sized(entry, subjects, max_bytes)
    size = _size(encoded)
    if size > max_bytes:
        if any(subject.bounded or subject.exact.size for subject in subjects):
            reason = "to keep the error bounds and exact regions. Loosen those, or ask for a lower ratio"
        else:
            reason = "even at its coarsest. Ask for a lower ratio"
        raise BoundError(f"The ratio allows {max_bytes:,} bytes, but codec {codec} needs {size:,} {reason}.")
    return encoded


def _size(encoded: Sequence[Encoded]) -> int:
    return sum(group.size for group in encoded)


def _assembler(codec: Codec, subject: Subject, preferred: str, mixing: bool = False) -> Assembler:
    """In the preferred mode, if the codec has it."""
    place = next((place for place, mode in enumerate(codec.modes) if mode.name == preferred), 0)
    return Assembler(subject, place, codec.modes[place].method, mixing)


def _encode_exactly(codec: Codec, subject: Subject) -> Encoded:
    return _assembler(codec, subject, PREDICTIVE).encode_exactly()


def _rate(subjects: Sequence[Subject], encoded: Sequence[Encoded]) -> float:
    valid = sum(one.signal.samples.size if one.valid is None else int(one.valid.sum()) for one in subjects)
    return 8 * _size(encoded) / valid


def _prediction_may_win(subjects: Sequence[Subject], encoded: Sequence[Encoded]) -> bool:
    residual = any(RESIDUAL_STREAM in group.blocks.streams for group in encoded)
    return _rate(subjects, encoded) > (_HIGH_RATE_WITH_RESIDUAL if residual else _HIGH_RATE)


def _encode_bounded(codec: Codec, subject: Subject) -> Encoded:
    if not subject.bounded or subject.must_be_exact:
        return _encode_exactly(codec, subject)

    def encode(mode: str) -> Encoded:
        assembler = _assembler(codec, subject, mode, mixing=subject.allowance is not None)
        return assembler.encode(bounded_steps(assembler))

    if subject.allowance is None:
        encoded, other = encode(PREDICTIVE), TRANSFORM
        doubtful = subject.tolerances.max() >= _WIDE_TOLERANCE and _rate([subject], [encoded]) < _LOW_RATE
    else:
        encoded, other = encode(TRANSFORM), PREDICTIVE
        doubtful = _prediction_may_win([subject], [encoded])
    if doubtful and len(codec.modes) > 1:
        return min(encoded, encode(other), key=lambda result: result.size)
    return encoded


def _distortion(assemblers: Sequence[Assembler], fit: Fit) -> float:
    """The sum of the channels' errors, each against its own scale."""
    total = 0.0
    for assembler, steps in zip(assemblers, fit.steps, strict=True):
        subject = assembler.subject
        squared = subject.errors(assembler.trial(steps), subject.tolerances).squared
        total += (np.sqrt(squared.sum(axis=1) * subject.counts.sum(axis=1)) / subject.scales).sum()
    return total


def _encode_sized(codec: Codec, subjects: Sequence[Subject], max_bytes: int) -> list[Encoded]:
    """The most faithful coding found that fits; if none does, the smallest."""
    fixed = {
        place: _encode_exactly(codec, subject)
        for place, subject in enumerate(subjects)
        if subject.must_be_exact or not subject.cells[0]
    }
    free = [subject for place, subject in enumerate(subjects) if place not in fixed]
    rest = iter(_share_bytes(codec, free, max_bytes - _size(list(fixed.values()))) if free else ())
    return [fixed[place] if place in fixed else next(rest) for place in range(len(subjects))]


def _share_bytes(codec: Codec, subjects: Sequence[Subject], max_bytes: int) -> list[Encoded]:
    if not codec.lossy:
        exact = [_encode_exactly(codec, subject) for subject in subjects]
        if _size(exact) <= max_bytes:
            return exact
    assemblers = [_assembler(codec, subject, TRANSFORM, mixing=True) for subject in subjects]
    fit = fit_size(assemblers, max_bytes)
    if codec.lossy and min(steps.min() for steps in fit.steps) <= _NEARLY_EXACT_STEP:
        exact = [assembler.encode_exactly() for assembler in assemblers]
        if _size(exact) <= max_bytes:
            return exact
    if len(codec.modes) == 1 or (fit.size <= max_bytes and not _prediction_may_win(subjects, fit.encoded)):
        return fit.encoded
    distortion = _distortion(assemblers, fit)
    assemblers = [_assembler(codec, subject, PREDICTIVE, mixing=True) for subject in subjects]
    rival = fit_size(assemblers, max_bytes)
    if max(fit.size, rival.size) > max_bytes:
        return min(fit, rival, key=lambda result: result.size).encoded
    return rival.encoded if _distortion(assemblers, rival) < distortion else fit.encoded
