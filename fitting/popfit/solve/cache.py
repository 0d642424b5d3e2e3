"""Compiled code on disk. The cache only saves time: what is damaged or cannot be written is compiled anew."""

import hashlib
import os
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from popfit.progress import announce
from popfit.records import write_atomically

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    return Path(os.environ.get("POPFIT_CACHE") or user_cache_path("popfit", appauthor=False))


def fetch(name: str) -> bytes | None:
    """What was stored as `name`, or None if it is absent or no longer matches its checksum."""
    try:
        stored = (cache_folder() / name).read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if digest == _digest(name, content) else None


def keep(name: str, content: bytes) -> None:
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(folder / name, _digest(name, content) + content)
    except OSError:
        report_unwritable(folder)


@cache
def report_unwritable(folder: Path) -> None:
    announce(f"Cannot write to {folder}, so every run compiles anew. Set POPFIT_CACHE to a writable folder.")


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
