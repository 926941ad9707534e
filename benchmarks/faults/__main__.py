"""Run the fault campaign: python -m benchmarks.faults [--seed N] [--share 0.1] [--only TEXT]"""

import argparse
import gc
import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.common import machine, print_table
from benchmarks.faults.children import in_child
from benchmarks.faults.corruptions import CODINGS, KINDS, corrupt_containers, corrupt_others
from benchmarks.faults.crashes import OPERATIONS, crash
from benchmarks.faults.oracle import Tally

_PER_CODING = 600
_PER_KIND = {"index file": 400, "index row edited": 200, "log": 200, "note": 60, "parity": 100}


def _run(job: Callable[[Path], Tally]) -> Tally:
    """In a child of its own, so that a crash or a hang in a decoder is counted too."""
    with tempfile.TemporaryDirectory() as folder:
        ending = in_child(partial(job, Path(folder)))
    if ending.returned:
        return ending.value
    tally = Tally()
    tally.trial("the campaign itself", str(job), ending.result)
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--share", type=float, default=1.0, help="the part of the trials to run")
    parser.add_argument(
        "--only", default="", help="only operations, codecs and files with this in their name"
    )
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["ECGARCHIVE_THREADS"] = "1"
    seed, share = options.seed, options.share
    jobs = {
        name: partial(crash, name, seed=seed, share=share, random_kills=round(10 * share))
        for name in OPERATIONS
    }
    for name in CODINGS:
        jobs[f"codec {name}"] = partial(corrupt_containers, name, seed=seed, count=round(_PER_CODING * share))
    for name in KINDS:
        jobs[f"damaged {name}"] = partial(
            corrupt_others, name, seed=seed, count=round(_PER_KIND.get(name, 40) * share)
        )
    # The first trial loads the modules and kernels that every child then has for nothing.
    with tempfile.TemporaryDirectory() as folder:
        crash("recompress", Path(folder), seed, share=0, random_kills=0)
    gc.freeze()
    tally, began = Tally(), time.perf_counter()
    with ProcessPoolExecutor(options.jobs, get_context("fork")) as pool:
        running = {pool.submit(_run, job): name for name, job in jobs.items() if options.only in name}
        for future in as_completed(running):
            tally.add(found := future.result())
            print(f"{running[future]}: {found.outcomes.total()} trials", file=sys.stderr)
            for violation in found.violations:
                print(violation, flush=True)
    rows = [(kind, outcome, f"{count:,}") for (kind, outcome), count in sorted(tally.outcomes.items())]
    print_table(f"Fault campaign, seed {seed} ({machine()})", ("Fault", "Outcome", "Trials"), rows)
    seconds = time.perf_counter() - began
    print(f"\n{tally.outcomes.total():,} trials in {seconds:.0f} s; {len(tally.violations)} violations.")
    raise SystemExit(bool(tally.violations))


if __name__ == "__main__":
    main()
