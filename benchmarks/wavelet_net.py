"""The wavelet network on the first lead of record 217, beside the ratios of Yang, Jia and Yang (2001)."""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import wfdb

import ecgarchive
from benchmarks.common import DATA, machine, print_table
from ecgarchive.beats import detect_beats
from ecgarchive.channels import Channel
from ecgarchive.codecs.envelope import Envelope
from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.interface import Signal
from ecgarchive.codecs.request import Group
from ecgarchive.codecs.wavelet_net.frames import SAMPLES
from ecgarchive.codecs.wavelet_net.streams import STREAMS, first_contexts, read_block
from ecgarchive.recording import Recording

RATE, BASELINE, BITS = 360, 1024, 11
PAPER = {1: 15, 3: 21}
CENTRES = {"raw": 0, "baseline": BASELINE}


def lead_of(digital: np.ndarray) -> Channel:
    return Channel("MLII", digital, RATE, gain=200, baseline=BASELINE, resolution=BITS)


def parameter_counts(lead: Channel, prd: float, centre: int) -> list[str]:
    """N/3K, where a frame of samples counts as its N parameters, and the share of such frames."""
    spans = np.append(np.arange(0, len(lead), 60 * RATE), len(lead))
    allowed = (prd / 100) ** 2 * np.add.reduceat((lead.digital - float(centre)) ** 2, spans[:-1])
    signal = Signal(lead.digital[None], RATE, detect_beats([lead]).tick, spans)
    (encoded,) = encode_groups("wavelet-net", [Group(signal, None, (None,), max_squared_error=allowed[None])])
    model, blocks = Envelope.unwrap(encoded.model, 1, len(lead))[1], encoded.blocks
    parameters = fallbacks = 0
    for block, size in enumerate(np.diff(blocks.edges).tolist()):
        streams = blocks.run(block, block + 1).streams
        (frame,) = read_block([streams[name].data for name in STREAMS], 1, size, first_contexts(model))
        parameters += size if frame.kind == SAMPLES else 3 * len(frame.points)
        fallbacks += frame.kind == SAMPLES
    return [f"{len(lead) / max(parameters, 1):.1f}", f"{fallbacks} of {len(blocks)}"]


def ingested(lead: Channel, prd: float, kind: str) -> list[str]:
    """The PRD reached, the true ratio, and the speed of the whole ingest by the clock and by CPU time."""
    with tempfile.TemporaryDirectory() as folder, ecgarchive.open(Path(folder, "a"), create=True) as archive:
        began = time.perf_counter(), time.process_time()
        record = archive.ingest(Recording([lead]), codec="wavelet-net", max_prd=prd, prd_kind=kind)
        taken = time.perf_counter() - began[0], time.process_time() - began[1]
        decoded = archive.read(record.id).channels[0].digital
        ratio = len(lead) * BITS / 8 / record.stream_bytes
    reached = 100 * np.linalg.norm(decoded - lead.digital) / np.linalg.norm(lead.digital - CENTRES[kind])
    return [f"{reached:.3f}", f"{ratio:.1f}", *(f"{len(lead) / RATE / seconds:.0f}" for seconds in taken)]


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, help="only the start of the record")
    minutes = parser.parse_args(arguments).minutes
    digital = wfdb.rdrecord(str(DATA / "mitdb" / "217"), physical=False).d_signal[:, 0]
    lead = lead_of(digital[: minutes and minutes * 60 * RATE])
    # The first ingest loads code, which is not what is timed.
    ingested(lead_of(digital[: 20 * RATE]), 3, "baseline")
    rows = [
        [kind, prd, PAPER[prd], *parameter_counts(lead, prd, centre), *ingested(lead, prd, kind)]
        for kind, centre in CENTRES.items()
        for prd in PAPER
    ]
    columns = ["PRD kind", "Bound %", "Paper's N/3K", "N/3K", "Frames as samples", "PRD %", "True ratio"]
    print_table(
        f"wavelet-net on the first lead of record 217; the target is 50 times real time ({machine()})",
        [*columns, "Times real time", "The same by CPU time"],
        rows,
    )


if __name__ == "__main__":
    main(sys.argv[1:])
