"""Result folders: where they go, what each holds, and how they are read back."""

import hashlib
import itertools
import json
import platform
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from abm import __version__
from abm.common import strict_json
from abm.common.errors import InputError
from abm.common.files import check_version, whole_folder
from abm.formats.export import to_csv
from abm.formats.opendss.packing import is_model, packed_model
from abm.formats.text import read_bytes
from abm.scenario import toml
from abm.scenario.schema import Scenario
from abm.scenario.tariff_names import TARIFF_KEYS, map_files

FORMAT_VERSION = 2
SUMMARY = "summary.json"
PAGE = "report.html"
UNFINISHED = ".unfinished"
"""Ends the name of the folder in which a sweep keeps its cells until all are done."""
UNFINISHED_LEARNING = "unfinished-learning"
"""The subfolder in which a learning run keeps its checkpoint."""
DEFAULT_PARENT = Path("runs/out")

_LIBRARIES = ("mesa", "numpy", "torch", "llvmlite", "pandapower", "power-grid-model", "cvxpy")
_MOST_COPIED_BYTES = 50e6
# It had no choice of these. What it did not measure, such as `limits`, stays absent.
_IMPLIED_IN_VERSION_1 = {"network": "linear", "cost": "paper", "long_run": False}


@dataclass(frozen=True)
class Draft:
    """A result folder while it is filled. It is hidden at `path` until it moves to `target`."""

    kind: str
    path: Path
    target: Path

    def write_summary(self, results: Mapping[str, Any]) -> None:
        summary = {"format_version": FORMAT_VERSION, "kind": self.kind, **results}
        summary["scenario_sha256"] = checksum(self.path / toml.FILE_NAME)
        text = strict_json.dumps({**summary, "versions": versions()}, indent=1)
        (self.path / SUMMARY).write_text(text + "\n", encoding="utf-8")

    def write_scenario(self, scenario: Scenario) -> None:
        """The scenario with its open keys filled in, and a copy of the files that it reads."""
        tables = toml.as_tables(scenario)
        tables["feeder"]["load_scale"] = scenario.setup.load_scale
        for table, key in toml.PATH_KEYS:
            if key in tables[table]:
                tables[table][key] = self._copied(tables[table][key], table)
        for table, key in TARIFF_KEYS:
            if value := tables.get(table, {}).get(key):
                tables[table][key] = map_files(value, (table, key), self._copied_tariff)
        (self.path / toml.FILE_NAME).write_text(toml.dumps(tables), encoding="utf-8")

    def write_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.path / f"{name}.png")

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        (self.path / f"{name}.csv").write_bytes(to_csv(table))

    def _copied_tariff(self, path: str) -> Any:
        """Each in a folder of its own, since two may have one name."""
        return self._copied(path, f"tariffs/{(checksum(Path(path)) or '')[:8]}")

    def _copied(self, source: Any, table: str) -> Any:
        """Where the scenario file should look for an input. Large files stay where they are."""
        if table == "feeder" and is_model(source):
            name, data = packed_model(source)
            (self.path / "inputs/feeder").mkdir(parents=True, exist_ok=True)
            (self.path / "inputs/feeder" / name).write_bytes(data)
            return f"inputs/feeder/{name}"
        files = toml.input_files(source)
        if not files or sum(file.stat().st_size for file in files) > _MOST_COPIED_BYTES:
            return source
        names = [f"inputs/{table}/{file.name}" for file in files]
        if len(set(names)) < len(names):
            names = [f"inputs/{table}/{index}/{file.name}" for index, file in enumerate(files)]
        for file, name in zip(files, names, strict=True):
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, self.path / name)
        return names if len(names) > 1 else names[0]


def checksum(path: Path) -> str | None:
    """The SHA-256 of a file, if it exists."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def result_folder(kind: str, out: Path | None, overwrite: bool = False) -> Iterator[Draft]:
    """Check the place before any work, and make the folder appear only when the block succeeds."""
    target = choose_folder(kind, out, overwrite)
    with whole_folder(target, replace=overwrite) as path:
        yield Draft(kind, path, target)


def choose_folder(kind: str, out: Path | None, overwrite: bool = False) -> Path:
    """A new name in runs/out, or `out` if it is free or may be replaced."""
    if out is None:
        name = f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}"
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        free = (n for n in names if not any(DEFAULT_PARENT.glob(f".{n}.*")))
        return next(DEFAULT_PARENT / n for n in free if not (DEFAULT_PARENT / n).exists())
    if blocker := next((path for path in (out, *out.parents) if path.is_file()), None):
        raise InputError(f"{blocker} is a file. Give --out a folder that does not exist yet.")
    if Path.cwd().is_relative_to(out.resolve()):
        raise InputError(f"{out} is or holds the working folder. Give --out a new folder.")
    if out.is_dir() and any(out.iterdir()):
        try:
            read_summary(out)
        except InputError:
            raise InputError(
                f"{out} holds files that are no result of this release, and is never replaced. "
                "Give --out another folder."
            ) from None
        if not overwrite:
            raise InputError(f"{out} holds an earlier result. Give another --out, or --overwrite.")
        inside = (path.relative_to(out) for path in out.glob(f"*/**/{SUMMARY}"))
        if inner := next((out / p for p in inside if not _is_draft(p)), None):
            raise InputError(
                f"{out} has another result inside it, {inner.parent}, which --overwrite would "
                "delete. Move that one, or give another --out."
            )
    return out


def _is_draft(path: Path) -> bool:
    return any(part.endswith(".partial") or part == UNFINISHED_LEARNING for part in path.parts)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.is_file():
        if folder.name.endswith(UNFINISHED) or Path(f"{folder}{UNFINISHED}").is_dir():
            raise InputError(
                f"The sweep for {str(folder).removesuffix(UNFINISHED)} is not finished. Wait for "
                "it, or resume it by running the same command again."
            )
        if (folder / UNFINISHED_LEARNING).is_dir():
            raise InputError(f"{folder} is no finished result. Run: abm learn --resume {folder}")
        cause = f"it has no {SUMMARY}" if folder.is_dir() else "there is no such folder"
        raise InputError(
            f"{folder} is no finished result: {cause}. Give a folder that an abm command wrote."
        )
    cure = "Run the command again, with another --out."
    summary = read_record(path, cure, kind=str, versions=dict)
    if "prosumer-abm" not in summary["versions"]:
        raise InputError(f"{path} was not written by prosumer-abm. {cure}")
    return _IMPLIED_IN_VERSION_1 | summary if summary["format_version"] == 1 else summary


def read_record(path: Path, cure: str, **fields: type) -> dict[str, Any]:
    """A JSON file of a result folder, of a version that can be read and with these fields."""
    damaged = InputError(f"{path} is damaged, cut short or no file of prosumer-abm. {cure}")
    data = read_bytes(path, max_bytes=500_000_000)
    try:
        record = json.loads(data)
        version = record["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None
    check_version(path, version, FORMAT_VERSION)
    if not all(isinstance(record.get(name), kind) for name, kind in fields.items()):
        raise damaged
    return record


def versions() -> dict[str, str]:
    found = {"prosumer-abm": __version__, "python": platform.python_version()}
    return found | {name: metadata.version(name) for name in _LIBRARIES}
