"""Files and folders that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from abm.common.errors import InputError


def write_whole(path: Path, data: bytes) -> None:
    """Write a file so that a kill or a full disk leaves the earlier one as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path, "partial")
    try:
        draft.write_bytes(data)
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def whole_folder(path: Path, replace: bool = False) -> Iterator[Path]:
    """Yield a hidden folder to fill, which takes the name `path` if the block succeeds."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(path, "partial")
    draft.mkdir()
    try:
        yield draft
        for file in draft.rglob("*"):
            if file.is_file():
                _flush(file)
        if not (path.exists() and any(path.iterdir())):
            if path.exists():
                path.rmdir()
            draft.rename(path)
        elif replace:
            # Named in plain sight: after a kill between the two renames it is the only copy.
            earlier = path.rename(path.with_name(f"{path.name}.earlier-{secrets.token_hex(4)}"))
            try:
                draft.rename(path)
            except BaseException:
                earlier.rename(path)
                raise
            shutil.rmtree(earlier.rename(_beside(path, "partial")))
        else:
            kept = draft.rename(path.with_name(f"{path.name}-{secrets.token_hex(4)}"))
            raise InputError(f"Something else wrote {path} meanwhile. This result is in {kept}.")
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def check_version(path: object, found: object, newest: int) -> None:
    """Refuse a stored format that this release cannot read."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{path} has the format version {found!r}. It must be 1 to {newest}.")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}. "
            "Upgrade prosumer-abm to open it."
        )


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.{ending}")


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
