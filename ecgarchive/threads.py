"""Spreading work over threads. Kernels release the GIL, so plain threads do, and any thread may call them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """`ECGARCHIVE_THREADS`, else `NUMBA_NUM_THREADS`, else the cores that this process may use."""
    for name in ("ECGARCHIVE_THREADS", "NUMBA_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(1, int(os.environ[name]))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(max(thread_count(), os.cpu_count() or 1), thread_name_prefix="ecgarchive")


def map_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` for each item, in order. Calls may nest: the caller runs whatever no other thread has begun."""
    items = list(items)
    count = min(thread_count(), len(items))
    if count <= 1:
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    waiting = iter(list(enumerate(items)))

    def drain() -> None:
        for place, item in waiting:
            results[place] = work(item)

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(count - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[place] for place in range(len(items))]


def spread(work: Callable[[int, int], Result], count: int, least: int = 8) -> list[Result]:
    """`work(first, stop)` over runs that cover `range(count)`, one a thread, none shorter than `least`."""
    runs = max(1, min(thread_count(), count // least)) if count >= 2 * least else 1
    edges = [count * run // runs for run in range(runs + 1)]
    return map_threads(lambda run: work(*run), pairwise(edges))
