"""Runs one function for each record or file: in this process, in local ones, or on a Dask cluster."""

from __future__ import annotations

import io
import os
import pickle
import secrets
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ecgarchive import __version__
from ecgarchive.archive.opening import open_repository
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.settings import Settings
from ecgarchive.archive.storage.store import sha256
from ecgarchive.errors import ArchiveError, StorageError, UsageError, missing_extra
from ecgarchive.threads import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Repository, Item], Result]
"""A module-level function that is safe to run twice. Its results hold no samples."""
TASKS_PER_THREAD = 4
CONNECT_SECONDS = 15
SECONDS_WITHOUT_WORKERS = 60
_RETRIES = 2
_CHECK_SECONDS = 1
_RUN_AGAIN = "Nothing is half done; run the command again"


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs < 1:
            raise UsageError(f"--jobs must be 1 or more, not {self.jobs}.")
        if self.scheduler is not None and not self.scheduler.strip():
            raise UsageError("--scheduler takes the address of a Dask scheduler, such as tcp://host:8786.")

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
        pool = _Cluster(repository, self.scheduler) if self.scheduler else _Processes(repository, self.jobs)
        waiting = iter(items)
        running: dict[Future[Any], Item] = {}
        try:
            while True:
                for item in islice(waiting, max(0, pool.width * TASKS_PER_THREAD - len(running))):
                    running[pool.submit(task, item)] = item
                if not running:
                    return
                for future in pool.finished(running):
                    yield running.pop(future), pool.result(future)
        except BrokenExecutor:
            raise StorageError(
                f"A worker process died, perhaps for lack of memory. {_RUN_AGAIN}, with fewer --jobs if need "
                "be."
            ) from None
        finally:
            pool.close()


def _guarded(task: Task[Item, Result], repository: Repository, item: Item) -> Result | ArchiveError:
    try:
        return task(repository, item)
    except ArchiveError as error:
        return error


class _Processes:
    def __init__(self, repository: Repository, jobs: int) -> None:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        self.width = jobs
        # The settings may hold a password that is in no file. It goes through a pipe to our own children.
        self._place = repository.folder.path.absolute(), repository.settings, repository.user
        threads = max(1, thread_count() // jobs)
        self._pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start, (threads,))

    def submit(self, task: Task[Item, Result], item: Item) -> Future[Any]:
        return self._pool.submit(_run_in_process, task, self._place, item)

    def finished(self, running: Collection[Future[Any]]) -> set[Future[Any]]:
        return wait(running, None, FIRST_COMPLETED).done

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _start(threads: int) -> None:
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


@lru_cache(maxsize=1)
def _repository_in_process(path: Path, settings: Settings, user: str) -> Repository:
    repository = Repository(path, settings)
    repository.user = user
    return repository


def _run_in_process(task: Task[Item, Result], place: tuple[Path, Settings, str], item: Item) -> Any:
    return _guarded(task, _repository_in_process(*place), item)


class _Invitation(NamedTuple):
    """How a worker finds the archive, and knows it for the right one. Credentials are the worker's own."""

    path: Path
    user: str
    first_entry: str
    log_number: int
    version: str
    run: str
    """Random, so that a worker opens the archive anew for each command."""


class _WorkerUnfit(StorageError):
    """A worker cannot do any task. That ends the command, so that it is never taken for a record's fault."""


class _Cluster:
    def __init__(self, repository: Repository, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise missing_extra("--scheduler", "dask") from None
        self._repository, self._address = repository, address
        self._invitation = _Invitation(
            repository.folder.path.absolute(),
            repository.user,
            _first_entry(repository),
            repository.head().number,
            __version__,
            secrets.token_hex(8),
        )
        try:
            self._client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise StorageError(f"Cannot reach the Dask scheduler at {address}: {error}") from None
        self._executor = self._client.get_executor(pure=False, retries=_RETRIES)
        self.width = 1
        self._checked, self._last_seen = 0.0, time.monotonic()

    def submit(self, task: Task[Item, Result], item: Item) -> Future[Any]:
        packed = _packed((task, item))
        if packed is None:
            future: Future[Any] = Future()
            future.set_result(_guarded(task, self._repository, item))
            return future
        self._require_scheduler()
        return self._executor.submit(partial(_run_on_worker, self._invitation, packed))

    def finished(self, running: Collection[Future[Any]]) -> set[Future[Any]]:
        """May be empty, so that workers who have joined meanwhile get their share."""
        # Workers come and go, but asking for each task would slow the scheduler.
        if time.monotonic() - self._checked >= _CHECK_SECONDS:
            width = self.width
            self._count_workers()
            if self.width > width:
                return set()
        return wait(running, _CHECK_SECONDS, FIRST_COMPLETED).done

    def _count_workers(self) -> None:
        self._require_scheduler()
        try:
            threads = sum(self._client.nthreads().values())
        except (OSError, RuntimeError):
            raise self._lost() from None
        self.width, self._checked = max(1, threads), time.monotonic()
        if threads:
            self._last_seen = self._checked
        elif self._checked - self._last_seen > SECONDS_WITHOUT_WORKERS:
            raise StorageError(
                f"The Dask scheduler at {self._address} has had no worker for {SECONDS_WITHOUT_WORKERS} s. "
                f"{_RUN_AGAIN} after `dask worker {self._address}`."
            )

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _lost(self) -> StorageError:
        return StorageError(f"The Dask scheduler at {self._address} has gone. {_RUN_AGAIN}.")

    def result(self, future: Future[Any]) -> Any:
        import distributed

        if future.cancelled():
            raise self._lost()
        try:
            return future.result()
        except distributed.KilledWorker:
            return StorageError("Each worker that took this on died, perhaps for lack of memory.")
        except (ImportError, RuntimeError) as error:
            # Such as a scheduler or worker that cannot load the task.
            raise StorageError(
                f"The cluster failed: {str(error).splitlines()[0] if str(error) else repr(error)} "
                f"Its scheduler and workers all need ecgarchive {__version__}."
            ) from None

    def close(self) -> None:
        """The scheduler drops the tasks of a client that has left."""
        self._client.close()


class _TaskPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "__array_interface__") and value.ndim:
            raise pickle.PicklingError("samples stay out of the scheduler")
        # A worker has another working folder.
        return (Path, (str(value.absolute()),)) if isinstance(value, Path) else NotImplemented


def _packed(call: object) -> bytes | None:
    """None for what must be done here: an audit against a recording that is only in this process's memory."""
    packed = io.BytesIO()
    try:
        _TaskPickler(packed).dump(call)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return packed.getvalue()


def _first_entry(repository: Repository) -> str:
    return next((sha256(line.text) for line in repository.store.log_lines()), "")


@lru_cache(maxsize=4)
def _repository_on_worker(invitation: _Invitation) -> Repository:
    import socket

    try:
        if invitation.version != __version__:
            raise StorageError(f"It has ecgarchive {__version__}, and this command {invitation.version}.")
        repository = open_repository(invitation.path)
        if repository.head().number < invitation.log_number:
            repository.recover()
        if _first_entry(repository) != invitation.first_entry:
            raise StorageError("It has another archive there.")
        if repository.head().number < invitation.log_number:
            raise StorageError("It has an older copy there.")
    except ArchiveError as error:
        raise _WorkerUnfit(
            f"The Dask worker on {socket.gethostname()} cannot use {invitation.path}; every worker needs the "
            f"same archive at that path, and its own credentials. {error}"
        ) from None
    repository.user = invitation.user
    return repository


def _run_on_worker(invitation: _Invitation, packed: bytes) -> Any:
    repository = _repository_on_worker(invitation)
    task, item = pickle.loads(packed)
    return _guarded(task, repository, item)
