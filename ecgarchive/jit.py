"""The one way in which the package compiles with numba."""

from __future__ import annotations

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_PACKAGE = Path(__file__).parent
_config: Any = numba.config


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` without the GIL, cached wherever a cache can be written. Use bare or with options."""
    if function is None:
        return lambda function: kernel(function, **options)
    folder, theirs = _cache_folder(), _config.CACHE_DIR
    # numba reads this setting when it decorates, so other code that uses numba is not affected.
    _config.CACHE_DIR = folder
    try:
        return numba.njit(cache=folder is not None, **_OPTIONS | options)(function)
    finally:
        _config.CACHE_DIR = theirs


@cache
def _cache_folder() -> str | None:
    """Named after all the kernels' sources.

    numba itself looks only at a kernel's own file, and after an upgrade would run it with stale copies of
    the kernels that it calls.
    """
    # Unlike machines that share a folder get a cache each, as numba's index takes no lock.
    processor = _config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{processor} {_config.BOUNDSCHECK}".encode())
    for source in [
        Path(__file__),
        *sorted(_PACKAGE.glob("beats/*.py")),
        *sorted(_PACKAGE.glob("codecs/**/*.py")),
    ]:
        digest.update(source.read_bytes())
    for place in _cache_places():
        folder = place / f"kernels-{digest.hexdigest()[:16]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _cache_places() -> Iterator[Path]:
    if _config.CACHE_DIR:
        yield Path(_config.CACHE_DIR)
    yield _PACKAGE / "__pycache__"
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user_cache.is_absolute():
        yield user_cache / "ecgarchive"
    # Cached code is run, so a folder in a shared place must be this user's alone.
    try:
        private = Path(tempfile.gettempdir(), f"ecgarchive-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
    except OSError:
        return
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        yield private


class _CompileNotice(event.Listener):
    """Explains the pause of a first run."""

    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and str(started.data["dispatcher"].py_func.__module__).startswith("ecgarchive"):
            self.told = True
            logging.getLogger("ecgarchive").warning(
                "Compiling the codecs for this machine. This can take a minute, and happens once."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
