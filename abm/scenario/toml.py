"""Scenarios as TOML: finding, reading, changing and writing their tables."""

import glob
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from abm.common.errors import InputError, listing
from abm.devices import Battery
from abm.devices.base import Device
from abm.formats.text import read_text
from abm.scenario.tariff_names import TARIFF_KEYS, map_files

FILE_NAME = "scenario.toml"
PATH_KEYS = (
    ("feeder", "source"),
    *((table, "file") for table in ("prices", "demand", "temperature", "solar", "weather")),
)
_TEXT_KEYS = ("select", "unit", "currency", "source")
_MOST_BYTES = 20_000_000
_DEEPEST = 16


def examples() -> dict[str, Path]:
    """The example files by name: in the installed package, or in the checkout's runs/."""
    package = Path(__file__).parent.parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "runs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(source: str | Path) -> Path:
    """The file that a path, a run folder or an example's name stands for."""
    path = Path(source).expanduser()
    if os.path.isfile(path / FILE_NAME):  # noqa: PTH113  (Path.is_file raises on a long name.)
        return path / FILE_NAME
    if os.path.lexists(path) and not (path.is_dir() and str(source) in examples()):
        return path
    name = path.name.removesuffix(".toml")
    if name in examples() and path.parent in (Path(), Path("runs")):
        return examples()[name]
    raise InputError(
        f"{source}: no such file. Check the path, or name an example: {listing(examples())}."
    )


def read(path: Path) -> dict[str, Any]:
    """The tables of a file, with the paths in them made absolute."""
    if path.suffix.lower() == ".zip":
        raise InputError(f"{path} is a zip. Unpack it, and give the folder that has {FILE_NAME}.")
    text = read_text(path, max_bytes=_MOST_BYTES)
    try:
        # Text pasted from a web page has no-break spaces, which TOML allows only in quotes.
        tables = tomllib.loads(
            re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda m: m[1] or " ", text)
        )
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{f' in `{line[:80]}`' if line else ''}. Write "
            'key = value, with text in straight quotes ("..."), paths with forward slashes, '
            "decimals with a point and comments after #."
        ) from None
    return anchored(tables, path.parent)


def anchored(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the relative paths in the tables absolute, in place, by putting them in `folder`."""
    from abm.formats.feeders.sources import is_builtin_name

    def absolute(value: Any, key: str) -> Any:
        if isinstance(value, list | tuple):
            return [absolute(item, key) for item in value]
        if not isinstance(value, str | Path) or value == "":
            return value
        if key == "source" and isinstance(value, str) and is_builtin_name(value):
            return value
        return os.path.abspath(folder / os.path.expanduser(value))  # noqa: PTH100, PTH111

    for table, key in PATH_KEYS:
        if isinstance(tables.get(table), dict) and key in tables[table]:
            tables[table][key] = absolute(tables[table][key], key)
    for table, key in TARIFF_KEYS:
        if isinstance(tables.get(table), dict) and key in tables[table]:
            tables[table][key] = map_files(
                tables[table][key], (table, key), partial(absolute, key=key)
            )
    return tables


def input_files(source: Any) -> list[Path]:
    """The files behind the value of a path key; none for a built-in name or a live object."""
    if isinstance(source, list | tuple):
        return [file for item in source for file in input_files(item)]
    if not isinstance(source, str) or not Path(source).is_absolute():
        return []
    if os.path.isfile(source):  # noqa: PTH113  (Path.is_file raises on a long name.)
        return [Path(source)]
    # The files that the series reader takes for a pattern: it leaves out Excel's locks too.
    matches = map(Path, sorted(glob.glob(source, recursive=True)))  # noqa: PTH207
    return [path for path in matches if path.is_file() and not path.name.startswith("~$")]


def apply(tables: dict[str, Any], changes: Mapping[str, Any] | Iterable[str]) -> dict[str, Any]:
    """Set dotted keys in the tables. None returns a key to its default, or removes a device."""
    pairs: Iterable[tuple[list[str], Any]]
    if isinstance(changes, Mapping):
        pairs = ((_split_key(key), value) for key, value in changes.items())
    else:
        pairs = map(parse_setting, [changes] if isinstance(changes, str) else changes)
    leaves = [leaf for pair in pairs for leaf in _leaves(*pair)]
    if any(key == ["market", "tariff"] and value is not None for key, value in leaves):
        leaves.insert(0, (["market", "tariff_file"], None))  # Or the file would stay in force.
    for key, value in leaves:
        table = tables
        for depth, part in enumerate(key[:-1], 1):
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                name = ".".join(key[:depth])
                raise InputError(f"{'.'.join(key)} is not a key: {name} is no table. Set {name}.")
        if value is None:
            table.pop(key[-1], None)
        else:
            table[key[-1]] = value
    return anchored(tables, Path.cwd())


def devices_note(devices: Mapping[str, Device], feeder: object) -> list[str]:
    """Say what became of the paper's batteries, which --set keeps and a file's [devices] drop."""
    others = listing(name for name, device in devices.items() if device.kind != "battery")
    if others and devices.get("battery") == Battery():
        return [
            f"Every household keeps the paper's battery beside {others}, since --set adds to the "
            "devices that a scenario has. `--set devices.battery=` removes it."
        ]
    if feeder == "case18" and all(device.kind != "battery" for device in devices.values()):
        return [
            f"No household has a battery: a scenario that lists its devices ({others or 'none'}) "
            "has only those. `[devices.battery]` in its file adds the paper's."
        ]
    return []


def parse_setting(text: str) -> tuple[list[str], Any]:
    """Split KEY=VALUE. The value is TOML if it reads as such, else text; empty is the default."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--set {text} has no '='. Write it as in --set market.tariff=uniform.")
    parts = _split_key(key)
    if not value:
        return parts, None
    if parts[-1] in _TEXT_KEYS and value[0] not in "\"'":
        return parts, value
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError):
        return parts, value
    return parts, parsed["value"] if len(parsed) == 1 else value


def as_tables(value: Any) -> Any:
    """A scenario as nested dicts, without the keys that are left open."""
    if isinstance(value, BaseModel):
        kind = {"kind": value.kind} if isinstance(value, Device) else {}
        value = {**kind, **{name: getattr(value, name) for name in type(value).model_fields}}
    if type(value) is dict:
        return {key: as_tables(item) for key, item in value.items() if item is not None}
    return [as_tables(item) for item in value] if isinstance(value, list | tuple) else value


def dumps(tables: dict[str, Any]) -> str:
    for table, key in PATH_KEYS:
        if not isinstance(tables[table].get(key, ""), str | list):
            raise InputError(
                f"{table}.{key} is an object in memory, which a scenario file cannot hold. "
                "Save it to a file, and give that file's path."
            )
    return tomli_w.dumps(_without_empty_tables(tables))


def _without_empty_tables(tables: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_empty_tables(item) if isinstance(item, dict) else item
        for key, item in tables.items()
        if item != {}
    }


def _split_key(key: str) -> list[str]:
    """The parts of a dotted key. A part in quotes may hold dots."""
    part = r"""(?:"([^"]+)"|([^."]+))"""
    if not re.fullmatch(rf"{part}(?:\.{part}){{0,{_DEEPEST}}}", key):
        raise InputError(f"'{key[:80]}' is not a key. Write it as in market.voltage_weight.")
    return [quoted or bare.strip() for quoted, bare in re.findall(part, key)]


def _leaves(key: list[str], value: Any) -> Iterator[tuple[list[str], Any]]:
    """A table as a value sets its own keys and leaves the table's others as they are."""
    if type(value) is dict and value and len(key) < _DEEPEST:
        for name, item in value.items():
            yield from _leaves([*key, str(name)], item)
    else:
        yield key, as_tables(value)
