"""The one way in which the package compiles with numba."""

from __future__ import annotations

import getpass
import logging
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` without the GIL, cached wherever a cache can be written. Use bare or with options."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = _OPTIONS | options
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install folder nor the home folder can be written.
        folder = _private_cache()
    if folder is None:
        return numba.njit(**options)(function)
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return numba.njit(cache=True, **options)(function)


@cache
def _private_cache() -> Path | None:
    """A temporary folder that only this user can write, since cached code is run."""
    try:
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        folder = Path(tempfile.gettempdir(), f"ecgarchive-numba-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != user or status.st_mode & 0o077)
    return None if shared or not os.access(folder, os.W_OK) else folder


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
