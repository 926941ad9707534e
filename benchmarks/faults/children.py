"""Runs work in a forked child, which is cheap once the parent has loaded its kernels."""

import os
import pickle
import signal
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

PATIENCE = 600
"""Seconds after which a child counts as hung."""


class Ending(NamedTuple):
    value: Any = None
    error: BaseException | None = None
    signal: int = 0
    """What killed the child. It may have given its value first."""
    seconds: float = 0.0
    """Of processor time."""
    returned: bool = False

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        if not self.returned:
            raise RuntimeError(f"The child died of {signal.Signals(self.signal).name}.")
        return self.value


def renew_patience() -> None:
    """In a child that does many things, each has its own time."""
    if signal.alarm(0):
        signal.alarm(PATIENCE)


def start(work: Callable[[], Any]) -> Callable[[], Ending]:
    """Returns the function that waits for the child."""
    reading, writing = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE)
            try:
                ending = Ending(work(), returned=True)
            except BaseException as error:
                error.add_note(traceback.format_exc())
                ending = Ending(error=error)
            message = pickle.dumps(ending)
            while message:
                message = message[os.write(writing, message) :]
        finally:
            os._exit(0)
    os.close(writing)

    def wait() -> Ending:
        with open(reading, "rb") as pipe:
            message = pipe.read()
        _, status, usage = os.wait4(child, 0)
        ending = pickle.loads(message) if message else Ending()
        killer = os.WTERMSIG(status) if os.WIFSIGNALED(status) else 0
        return ending._replace(signal=killer, seconds=usage.ru_utime + usage.ru_stime)

    return wait


def in_child(work: Callable[[], Any]) -> Ending:
    return start(work)()
