"""Numba functions that know no model, and so are compiled once for all of them and kept on disk."""

import hashlib
import shutil
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from popfit.progress import track
from popfit.solve import cache as disk
from popfit.solve.processor import processor

_lock = threading.Lock()


def compiled(function: Callable[..., Any], signature: Any, title: str, *uses: ModuleType) -> Any:
    """`title` names it for the user. It is compiled afresh when its own module changes, or one that it `uses`."""
    with _lock:
        return _compiled(function, signature, title, uses)


@cache
def _compiled(function: Callable[..., Any], signature: Any, title: str, uses: tuple[ModuleType, ...]) -> Any:
    files = [str(module.__file__) for module in (sys.modules[function.__module__], *uses)]
    sources = b"".join(Path(file).read_bytes() for file in files)
    identity = f"{files[0]} {sys.version} {numba.__version__} {processor()} {signature}".encode()
    name = f"{Path(files[0]).stem}-{hashlib.sha256(sources + identity).hexdigest()[:16]}"
    folder, seal = disk.cache_folder() / name, f"{name}.seal"
    try:
        # Numba would load damaged files unchecked, so they are used only while they match their checksum.
        if disk.fetch(seal) == _checksum(folder):
            result = _compile(function, signature, folder)
        else:
            with track(f"Compiling {title} (first run only)"):
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir(parents=True, exist_ok=True)
                result = _compile(function, signature, folder)
        if disk.fetch(seal) != (checksum := _checksum(folder)):
            disk.keep(seal, checksum)
    except OSError:
        disk.report_unwritable(disk.cache_folder())
        with track(f"Compiling {title}"):
            result = _compile(function, signature, None)
    return result


def _compile(function: Callable[..., Any], signature: Any, folder: Path | None) -> Any:
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or usual)
    try:
        return numba.njit(signature, cache=folder is not None, nogil=True, error_model="numpy")(function)
    finally:
        numba.config.CACHE_DIR = usual


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*/*.nb?")))).digest()
