"""The output folder: one writer at a time, and new results appear whole or not at all.

Files are written to a draft inside the folder. Renaming the finished draft is the one step that commits it;
its files are then moved into place, and if that is cut short, whoever opens the folder next completes it.
Swapping whole folders was rejected: users keep their own files there, and may have it open in a shell.
Only files listed as popfit's own are ever replaced or removed.
"""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from popfit.errors import InputError, NoResultError

RESULTS_FILE = "results.json"
REPORT_FILE = "report.html"
SAVED_FOLDER = "saved"
FIGURES_FOLDER = "figures"

_MANIFEST = f"{SAVED_FOLDER}/files.json"
_WORK = ".popfit"
_READY = f"{_WORK}/ready"
_OWN_NAME = re.compile(rf"(?:{SAVED_FOLDER}/|{FIGURES_FOLDER}/)?[^./\\:][^/\\:]*")
_MOVING_SECONDS = 10


@dataclass(frozen=True)
class Workspace:
    """A locked output folder. What is written to `draft` appears in `folder` on `publish`."""

    folder: Path
    draft: Path
    checkpoints: Path

    def publish(self, keep: Callable[[str], bool] = lambda name: False) -> None:
        """Replace popfit's earlier files, except those whose relative name passes `keep`, by the draft's."""
        own = own_files(self.folder)
        names = [self._free_name(name, own) for name in _files_in(self.draft)]
        (self.draft / SAVED_FOLDER).mkdir(exist_ok=True)
        listed = sorted({*names, *filter(keep, own)})
        (self.draft / _MANIFEST).write_text(json.dumps(listed, indent=1), encoding="utf-8")
        for name in _files_in(self.draft):
            with (self.draft / name).open("r+b") as file:
                os.fsync(file.fileno())
        self.draft.rename(self.folder / _READY)
        try:
            _move_into_place(self.folder)
        except KeyboardInterrupt:
            _move_into_place(self.folder)
            raise

    def forget_checkpoints(self) -> None:
        shutil.rmtree(self.checkpoints)

    def _free_name(self, name: str, own: set[str]) -> str:
        """Rename a drafted file that would overwrite one of the user's."""
        free = name
        while free not in own and not free.startswith(f"{SAVED_FOLDER}/") and _taken(self.folder / free):
            stem, suffix = os.path.splitext(free)
            free = f"{stem}-popfit{suffix}"
        (self.draft / name).rename(self.draft / free)
        return free


@contextmanager
def claim(folder: Path) -> Iterator[Workspace]:
    """Lock `folder` for writing. Leaving the block without publishing changes none of its results."""
    check_writable(folder)
    try:
        (folder / _WORK).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from error
    workspace = Workspace(folder, folder / _WORK / "draft", folder / _WORK / "checkpoints")
    with _lock(folder, wait_seconds=0):
        try:
            _move_into_place(folder)
            shutil.rmtree(workspace.draft, ignore_errors=True)
            workspace.draft.mkdir()
            workspace.checkpoints.mkdir(exist_ok=True)
            yield workspace
        except OSError as error:
            raise NoResultError(
                f"Cannot save the results in {folder}: {error.strerror or error}. Any earlier results there "
                "are unchanged. Free some space or choose another folder, and run again."
            ) from error
        finally:
            shutil.rmtree(workspace.draft, ignore_errors=True)


def check_writable(folder: Path) -> None:
    """Refuse a folder where results would take the place of someone else's files."""
    try:
        if not (folder / _READY).is_dir():
            _refuse_foreign(folder)
    except OSError as error:
        raise _unwritable(folder, error) from error


def complete_publication(folder: Path) -> None:
    """Finish moving results into place, if a run was killed in the moment of doing so."""
    if (folder / _READY).is_dir():
        with _lock(folder, _MOVING_SECONDS):
            _move_into_place(folder)


@contextmanager
def _lock(folder: Path, wait_seconds: float) -> Iterator[None]:
    """The operating system holds the lock, so a killed run leaves none behind."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / _WORK / "lock")
    try:
        lock.acquire(timeout=wait_seconds)
    except Timeout as error:
        raise InputError(
            f"Another popfit run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from error
    except OSError as error:
        raise _unwritable(folder, error) from error
    try:
        yield
    finally:
        lock.release()


def _move_into_place(folder: Path) -> None:
    """Safe to repeat after an interruption at any point, because the manifest is moved last."""
    ready = folder / _READY
    try:
        if (ready / _MANIFEST).is_file():
            stale = own_files(folder) - _listed(ready)
            names = sorted(_files_in(ready), key=lambda name: (name == _MANIFEST, name == RESULTS_FILE))
            for path in filter(_taken, (folder / name for name in (*stale, *names))):
                path.rename(path)  # fails on Windows, before anything has changed, if the file is open
            for name in stale:
                (folder / name).unlink(missing_ok=True)
            for name in names:
                (folder / name).parent.mkdir(exist_ok=True)
                (ready / name).replace(folder / name)
        if ready.is_dir():
            shutil.rmtree(ready)
    except OSError as error:
        raise NoResultError(
            f"The new results are safe in {ready}, but cannot be moved into place: {error}. "
            f'Close any program that has that file open, then run: popfit report "{folder}"'
        ) from error


def _refuse_foreign(folder: Path) -> None:
    if _taken(folder) and not folder.is_dir():
        raise InputError(f"{folder} is a file, and results need a folder. Choose another name.")
    own = own_files(folder)
    in_the_way = [name for name in (RESULTS_FILE, REPORT_FILE) if name not in own and _taken(folder / name)]
    if _taken(folder / SAVED_FOLDER) and not own:
        in_the_way.append(SAVED_FOLDER)
    if _taken(folder / FIGURES_FOLDER) and not (folder / FIGURES_FOLDER).is_dir():
        in_the_way.append(FIGURES_FOLDER)
    if in_the_way:
        raise InputError(
            f"{folder} holds a '{in_the_way[0]}' that popfit did not write, and will not replace it. "
            "Choose another folder."
        )


def own_files(folder: Path) -> set[str]:
    if listed := _listed(folder):
        return listed
    record = _json_or_none(folder / RESULTS_FILE)
    is_ours = isinstance(record, dict) and {"format", "models", "reproduce"} <= record.keys()
    return {RESULTS_FILE, REPORT_FILE} if is_ours else set()


def _listed(folder: Path) -> set[str]:
    """The manifest's names. One that points outside the folder is no file of ours, whoever put it there."""
    names = _json_or_none(folder / _MANIFEST)
    if not isinstance(names, list):
        return set()
    return {name for name in names if isinstance(name, str) and _OWN_NAME.fullmatch(name)}


def _json_or_none(path: Path) -> object:
    try:
        return json.loads(path.read_bytes()) if path.is_file() else None
    except ValueError:
        return None  # a damaged file proves nothing about who wrote the folder


def _files_in(folder: Path) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]


def _taken(path: Path) -> bool:
    return os.path.lexists(path)


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to {folder}: {error.strerror or error}. Choose another folder.")
