"""Files that a browser sends: their limits, their place on the server, and how long they stay.

An upload is only ever read as data, and nothing in it can name another file. An OpenDSS model is
the one format with includes, so it is always kept as a zip, which its reader cannot leave.
"""

import io
import re
import secrets
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from abm.common.errors import InputError
from abm.formats.opendss.master import is_opendss
from abm.formats.text import check_size

MOST_BYTES = 100_000_000
MOST_UNPACKED_BYTES = 300_000_000
MOST_FILES = 2_000
MOST_STORED_BYTES = 2_000_000_000
KEPT_SECONDS = 30 * 60

# Patterns, "+" and "#" have a meaning in a scenario's paths, and Windows refuses the rest.
_UNFIT = re.compile(r"""[\x00-\x1f\x7f*?\[\]+#<>:"|\ud800-\udfff]""")
_LONGEST_NAME_BYTES = 120


@dataclass(frozen=True, eq=False)
class Upload:
    """The files that were picked together. Only the tab that sent them is told the `token`."""

    token: str
    kind: str
    name: str
    size: int
    folder: Path
    paths: tuple[Path, ...]
    readings: dict[Any, Any] = field(default_factory=dict)
    """What came of reading it, by the options."""


class Transfer:
    """An upload on its way. The browser lists the files, and then sends their bytes in parts."""

    def __init__(self, kind: str, files: Sequence[Sequence[Any]]) -> None:
        if not 0 < len(files) <= MOST_FILES:
            raise InputError(f"Pick 1 to {MOST_FILES:,} files, not {len(files):,}.")
        self.kind, self._data = kind, bytearray()
        self._names = [str(name) for name, _ in files]
        self._sizes = [max(0, int(size)) for _, size in files]
        what = _safe_name(self._names[0]) if len(files) == 1 else "The upload"
        check_size(what, sum(self._sizes), MOST_BYTES)

    @property
    def is_complete(self) -> bool:
        return len(self._data) == sum(self._sizes)

    def add(self, part: bytes | memoryview) -> None:
        if len(self._data) + memoryview(part).nbytes > sum(self._sizes):
            raise InputError("The file grew while it was uploaded. Pick it again.")
        self._data += part

    def files(self) -> list[tuple[str, bytes]]:
        stream = io.BytesIO(self._data)
        return [(name, stream.read(n)) for name, n in zip(self._names, self._sizes, strict=True)]


class UploadStore:
    """An upload is deleted once no tab holds it. A closed tab holds on a while, for its reload."""

    def __init__(self, on_delete: Callable[[Upload], None] = lambda upload: None) -> None:
        self._on_delete, self._lock = on_delete, threading.RLock()
        self._root: tempfile.TemporaryDirectory[str] | None = None
        self._held: dict[object, set[Upload]] = {}
        self._closed: set[object] = set()

    @property
    def folders(self) -> list[Path]:
        return [upload.folder for upload in self._uploads()]

    def add(self, tab: object, kind: str, files: Sequence[tuple[str, bytes]]) -> Upload:
        size = sum(len(data) for _, data in files)
        names = [_safe_name(name) for name, _ in files]
        if kind == "tariff" and len(files) > 1:
            raise InputError("A tariff is one file. Pick one price sheet or URDB rate.")
        if len(set(names)) < len(names):
            raise InputError("Two of the files have the same name. Rename one, or pick a zip.")
        for name, (_, data) in zip(names, files, strict=True):
            _check_archive(name, data)
        with self._lock:
            if size + sum(upload.size for upload in self._uploads()) > MOST_STORED_BYTES:
                raise InputError("The server has no room for more uploads. Remove one, or wait.")
            self._root = self._root or tempfile.TemporaryDirectory(prefix="abm-uploads-")
            folder = Path(tempfile.mkdtemp(dir=self._root.name))
            try:
                paths = _write(kind, folder, names, files)
            except BaseException:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            name = min(names, key=lambda each: ("master" not in each.lower(), len(each)))
            name += f" and {len(files) - 1:,} more" * (len(files) > 1)
            upload = Upload(secrets.token_urlsafe(24), kind, name, size, folder, paths)
            self._held.setdefault(tab, set()).add(upload)
        return upload

    def find(self, tab: object, token: object) -> Upload | None:
        """The upload of a tab before its reload, which the new one then holds."""
        with self._lock:
            found = next((each for each in self._uploads() if each.token == token), None)
            if found:
                self._held.setdefault(tab, set()).add(found)
            return found

    def hold(self, tab: object, uploads: Iterable[Upload]) -> None:
        """Say which uploads a tab still needs."""
        with self._lock:
            before, held = self._uploads(), set(uploads)
            for closed in self._closed - {tab}:
                self._held[closed] -= held
            self._held[tab] = held
            if not held and tab not in self._closed:
                del self._held[tab]
            self._delete(before - self._uploads())

    def close_tab(self, tab: object) -> None:
        def release() -> None:
            with self._lock:
                self._closed.discard(tab)
                self.hold(tab, ())

        with self._lock:
            if tab in self._held:
                self._closed.add(tab)
                timer = threading.Timer(KEPT_SECONDS, release)
                timer.daemon = True
                timer.start()

    def close(self) -> None:
        with self._lock:
            if self._root:
                self._root.cleanup()
            self._root, self._held, self._closed = None, {}, set()

    def _uploads(self) -> set[Upload]:
        with self._lock:
            return set().union(*self._held.values())

    def _delete(self, uploads: Iterable[Upload]) -> None:
        for upload in uploads:
            shutil.rmtree(upload.folder, ignore_errors=True)
            self._on_delete(upload)


def _safe_name(name: str) -> str:
    """The last part of the name, fit for a folder on any system and for a scenario's path."""
    name = _UNFIT.sub("_", re.split(r"[/\\]", name)[-1]).strip(". ~") or "upload"
    return name.encode()[-_LONGEST_NAME_BYTES:].decode(errors="ignore")


def _check_archive(name: str, data: bytes) -> None:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        raise InputError(f"{name} is a damaged zip. Download or pack it again.") from None
    check_size(f"{name}, unpacked,", sum(each.file_size for each in members), MOST_UNPACKED_BYTES)
    if len(members) > MOST_FILES:
        raise InputError(f"{name} holds more than {MOST_FILES:,} files. Pack only those needed.")
    # Python unpacks the other methods without regard to the declared size.
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise InputError(f"{name} is compressed in an unusual way. Pack it as a plain zip.")


def _write(
    kind: str, folder: Path, names: Sequence[str], files: Sequence[tuple[str, bytes]]
) -> tuple[Path, ...]:
    paths = [folder / name for name in names]
    if kind == "tariff" and paths[0].suffix.lower() not in (".toml", ".json"):
        # A scenario tells a file from the label after it by this ending.
        ending = "json" if re.match(rb"\W*?(\{|\[\s*\{)", files[0][1][:100]) else "toml"
        paths = [folder / f"{names[0]}.{ending}"]
    for path, (_, data) in zip(paths, files, strict=True):
        path.write_bytes(data)
    if kind != "feeder":
        return tuple(paths)
    if len(paths) == 1 and (zipfile.is_zipfile(paths[0]) or not is_opendss(paths[0])):
        return tuple(paths)
    for path in paths:
        path.unlink()
    # Scripts include each other by the names that they had.
    members = (re.split(r"[/\\]", name)[-1].encode(errors="replace").decode() for name, _ in files)
    with zipfile.ZipFile(packed := folder / "model.zip", "w") as archive:
        for member, (_, data) in zip(members, files, strict=True):
            archive.writestr(member or "upload", data)
    return (packed,)
