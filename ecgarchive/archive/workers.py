"""Runs one function for each record or file: in this process, in local ones, or on a Dask cluster."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from ecgarchive.archive.repository import Repository
from ecgarchive.errors import ArchiveError, StorageError, UsageError, missing_extra
from ecgarchive.threads import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Repository, Item], Result]
"""A module-level function that is safe to run twice. Items and results hold no samples."""
_TASKS_PER_WORKER = 4
_RETRIES = 2


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs < 1:
            raise UsageError(f"--jobs must be 1 or more, not {self.jobs}.")

    def run(
        self, repository: Repository, task: Task[Item, Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result | ArchiveError]]:
        """Each item with its result or its expected failure, as they finish.

        Only a few are under way at once.
        """
        if self.jobs == 1 and self.scheduler is None:
            for item in items:
                yield item, _guarded(task, repository, item)
            return
        backend: AbstractContextManager[_Pool] = (
            _cluster(self.scheduler) if self.scheduler else _processes(self.jobs)
        )
        place = repository.folder.path.resolve(), repository.user
        waiting = iter(items)
        running: dict[Any, Item] = {}
        with backend as pool:
            while True:
                for item in islice(waiting, max(0, pool.width() * _TASKS_PER_WORKER - len(running))):
                    running[pool.submit(_run_elsewhere, task, *place, item)] = item
                if not running:
                    return
                for future in pool.finished(list(running)):
                    yield running.pop(future), pool.result(future)


@dataclass(frozen=True)
class _Pool:
    width: Callable[[], int]
    submit: Callable[..., Any]
    finished: Callable[[list[Any]], Iterable[Any]]
    result: Callable[[Any], Any]


def _guarded(task: Task[Item, Result], repository: Repository, item: Item) -> Result | ArchiveError:
    try:
        return task(repository, item)
    except ArchiveError as error:
        return error


@lru_cache(maxsize=4)
def _repository_here(path: Path, user: str, settings_changed: float | None) -> Repository:
    from ecgarchive.archive.opening import open_repository

    repository = open_repository(path)
    repository.user = user
    return repository


def _run_elsewhere(task: Task[Item, Result], path: Path, user: str, item: Item) -> Result | ArchiveError:
    from ecgarchive.archive.storage.settings import SETTINGS

    try:
        changed = (path / SETTINGS).stat().st_mtime if (path / SETTINGS).exists() else None
        return task(_repository_here(path, user, changed), item)
    except ArchiveError as error:
        return error


def _start_process(threads: int) -> None:
    import multiprocessing
    import signal

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    os.environ["ECGARCHIVE_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextmanager
def _processes(jobs: int) -> Iterator[_Pool]:
    import multiprocessing
    from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, ProcessPoolExecutor, wait

    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, _start_process, (max(1, thread_count() // jobs),))
    try:
        yield _Pool(
            lambda: jobs,
            pool.submit,
            lambda futures: wait(futures, None, FIRST_COMPLETED).done,
            lambda f: f.result(),
        )
    except BrokenExecutor:
        raise StorageError(
            "A worker process died, perhaps for lack of memory. Nothing is half done; run the command again, "
            "with fewer --jobs if need be."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[_Pool]:
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StorageError(f"Cannot reach the Dask scheduler at {address}: {error}") from None

    def result(future: Any) -> Any:
        try:
            return future.result()
        except (distributed.KilledWorker, distributed.CancelledError, OSError, ImportError) as error:
            return StorageError(f"The cluster could not finish this task: {error}")

    def finished(futures: list[Any]) -> Iterable[Any]:
        return distributed.wait(futures, return_when="FIRST_COMPLETED").done

    with client:
        widths = _every_so_often(lambda: max(1, sum(client.nthreads().values())))
        with client.as_current():
            yield _Pool(
                lambda: next(widths),
                lambda *call: client.submit(*call, pure=False, retries=_RETRIES),
                finished,
                result,
            )


def _every_so_often(measure: Callable[[], int]) -> Iterator[int]:
    """Workers come and go, but asking the scheduler for each task would slow it."""
    while True:
        yield from [measure()] * 50
