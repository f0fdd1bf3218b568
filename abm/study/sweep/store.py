"""Finished cells on disk: plan.json, and a file for each cell under its key."""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from abm.common import strict_json
from abm.common.errors import InputError, listing
from abm.common.files import LOCK, locked, write_whole
from abm.study.folder import FORMAT_VERSION, read_record
from abm.study.sweep import migration
from abm.study.sweep.cell import Outcome
from abm.study.sweep.plan import Plan

PLAN = "plan.json"
CELLS = "cells"


def changes_since(folder: Path, plan: Plan) -> str | None:
    """What tells this plan from the one in a folder: empty if nothing, None if it has none."""
    if not (folder / PLAN).is_file():
        return None
    earlier = read_record(folder / PLAN, "Give another --out.", outline=dict)["outline"]
    now = json.loads(strict_json.dumps(plan.outline))
    alike = {"format_version", *["release"] * (earlier.get("release") == migration.RELEASE)}
    keys = [key for key in earlier | now if key not in alike and earlier.get(key) != now.get(key)]
    return listing(_named(key, earlier.get(key), now.get(key)) for key in keys)


def write_plan(folder: Path, plan: Plan) -> None:
    write_whole(folder / PLAN, _record({"outline": plan.outline}))


def read_cells(folder: Path, plan: Plan) -> dict[str, Outcome]:
    """The plan's cells that succeeded there. One that is damaged counts as not done."""
    found, earlier_keys = {}, migration.earlier_keys(plan) if (folder / CELLS).is_dir() else {}
    for cell in plan.cells:
        if outcome := _read_cell(folder, cell.key):
            found[cell.key] = outcome
        elif cell.key in earlier_keys and (outcome := _read_cell(folder, earlier_keys[cell.key])):
            found[cell.key] = outcome | {"release": migration.RELEASE}
    return found


def _read_cell(folder: Path, key: str) -> Outcome | None:
    with suppress(InputError):
        record = read_record(_path(folder, key), "", key=str, rows=list)
        rows = record["rows"]
        if record["key"] == key and rows and all(isinstance(row, dict) for row in rows):
            return {name: record[name] for name in ("rows", "release") if name in record}
    return None


def write_cell(folder: Path, key: str, outcome: Outcome) -> None:
    write_whole(_path(folder, key), _record({"key": key, **outcome}))


def copy_cells(folder: Path, outcomes: Mapping[str, Outcome]) -> None:
    """Many cells at once, whose originals stay where they are until these are safe."""
    (folder / CELLS).mkdir(exist_ok=True)
    for key, outcome in outcomes.items():
        _path(folder, key).write_bytes(_record({"key": key, **outcome}))


@contextmanager
def workplace(folder: Path) -> Iterator[Path]:
    """Hold the folder of an unfinished sweep, and yield an empty one in it for the workers."""
    folder.mkdir(parents=True, exist_ok=True)
    names = {path.name for path in folder.iterdir() if not path.name.endswith(".partial")}
    if PLAN not in names and not names <= {LOCK, CELLS, "scratch"}:
        raise InputError(
            f"The sweep would keep its cells in {folder}, which holds other files. "
            "Move those, or give another --out."
        )
    with locked(folder) as is_ours:
        if not is_ours:
            raise InputError(f"Another sweep is at work in {folder}. Wait, or give another --out.")
        scratch = folder.absolute() / "scratch"
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(exist_ok=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _named(key: str, earlier: Any, now: Any) -> str:
    if key == "release":
        return f"the release of prosumer-abm (it was {earlier})"
    is_file = all("inputs/" in str(value) for value in (earlier, now))
    return f"the files of {key}" if is_file else key


def _path(folder: Path, key: str) -> Path:
    return folder / CELLS / f"{key}.json"


def _record(fields: Mapping[str, Any]) -> bytes:
    return strict_json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=1).encode()
