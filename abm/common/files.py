"""Files and folders that appear whole or not at all.

Each is made in a hidden `.partial` folder beside its place. Its maker holds a lock there, which
the system frees when a process dies, so the next writer can tell what to clear away.
"""

import ctypes
import os
import platform
import re
import secrets
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from abm.common.errors import InputError

LOCK = "lock"

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_PARTIAL = re.compile(r"\..*\.([0-9a-f]{8})-[0-9a-f]{8}\.partial", re.DOTALL)
_SECONDS_TO_LOCK = 60
# Some network file systems do not show one machine the locks of another.
_SECONDS_ELSEWHERE = 14 * 86_400


class NewerFormatError(InputError):
    """The file is sound, and must be left as it is for the release that wrote it."""


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that a kill or a full disk leaves the earlier one as it was."""
    with _workshop(path) as workshop:
        draft = workshop / "new"
        draft.write_bytes(data)
        _flush(draft)
        draft.replace(path)


@contextmanager
def whole_folder(path: Path, replace: bool = False) -> Iterator[Path]:
    """Yield a hidden folder to fill, which takes the name `path` if the block succeeds."""
    path = path.resolve()
    with _workshop(path) as workshop:
        draft = workshop / "new"
        draft.mkdir()
        yield draft
        for file in draft.rglob("*"):
            if file.is_file():
                _flush(file)
        if not (path.exists() and any(path.iterdir())):
            if path.exists():
                path.rmdir()
            draft.rename(path)
        elif not replace:
            kept = draft.rename(path.with_name(f"{path.name}-{secrets.token_hex(4)}"))
            raise InputError(f"Something else wrote {path} meanwhile. This result is in {kept}.")
        elif not _exchange(draft, path):
            _replace_in_two_steps(draft, path)


def discard(folder: Path) -> None:
    """Delete a folder so that a kill never leaves half of it under its name."""
    with _workshop(folder) as workshop:
        folder.rename(workshop / "old")


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Hold a folder for this process. Yields False if another has it."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / LOCK, timeout=0))
            is_ours = True
        except Timeout:
            is_ours = False
        yield is_ours


def check_version(path: object, found: object, newest: int) -> None:
    """Refuse a stored format that this release cannot read."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} has the format version {found!r}. It must be 1 to {newest}.")
    if found > newest:
        raise NewerFormatError(
            f"{path} has format version {found}, and this release reads up to {newest}. "
            "Upgrade prosumer-abm to open it."
        )


@contextmanager
def _workshop(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    for other in path.parent.glob(".*.partial"):
        with suppress(OSError):
            _remove_if_abandoned(other)
    workshop = path.with_name(f".{path.name[:50]}.{_HOST}-{secrets.token_hex(4)}.partial")
    try:
        workshop.mkdir()
        with locked(workshop):
            yield workshop
    finally:
        shutil.rmtree(workshop, ignore_errors=True)


def _remove_if_abandoned(workshop: Path) -> None:
    name = _PARTIAL.fullmatch(workshop.name)
    if name is None or workshop.is_symlink():
        return
    age = time.time() - workshop.stat().st_mtime
    # Its maker takes the lock before it puts anything else there.
    may_be_starting = age < _SECONDS_TO_LOCK and {p.name for p in workshop.iterdir()} <= {LOCK}
    if may_be_starting or (name[1] != _HOST and age < _SECONDS_ELSEWHERE):
        return
    with locked(workshop) as is_abandoned:
        pass
    if is_abandoned:
        shutil.rmtree(workshop)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, if the system and the file system can."""
    first, second, swap, working_folder = os.fsencode(one), os.fsencode(other), 2, -100
    with suppress(AttributeError, OSError):
        if sys.platform == "linux":
            rename = ctypes.CDLL(None).renameat2
            return rename(working_folder, first, working_folder, second, swap) == 0
        if sys.platform == "darwin":
            return ctypes.CDLL(None).renamex_np(first, second, swap) == 0
    return False


def _replace_in_two_steps(draft: Path, path: Path) -> None:
    # Named in plain sight: after a kill between the two renames it is the only copy.
    earlier = path.with_name(f"{path.name}.earlier-{secrets.token_hex(4)}")
    try:
        path.rename(earlier)
        draft.rename(path)
    finally:
        if earlier.exists():
            earlier.rename(draft.with_name("old") if path.exists() else path)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
