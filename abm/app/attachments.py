"""An upload with the options for reading it, and the scenario keys that stand for both."""

import re
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from abm.app.controls import Control, one_of
from abm.app.uploads import Upload
from abm.common.errors import InputError
from abm.formats.feeders.table_units import CHOICES
from abm.formats.opendss.files import ZipFiles

_FROM_FILE = "from the file"
_MOST_MASTERS = 200


class Kind(NamedTuple):
    """What can be uploaded. An option whose name has a dot is that scenario key."""

    title: str
    formats: str
    options: tuple[Control, ...]

    @property
    def keys(self) -> list[str]:
        return [option.name for option in self.options if "." in option.name]


def _series_options(table: str) -> tuple[Control, ...]:
    return (
        Control(f"{table}.select", "Select", "text", empty="the only series"),
        Control(f"{table}.timezone", "Time zone", "text", empty=_FROM_FILE),
        Control(f"{table}.unit", "Unit", "text", empty=_FROM_FILE),
        one_of(f"{table}.date_order", "Date order", "day-first", "month-first", empty=_FROM_FILE),
        one_of(f"{table}.stamps", "Stamps", "start", "end", empty=_FROM_FILE),
        one_of(f"{table}.decimal", "Decimal", "point", "comma", empty=_FROM_FILE),
        one_of(f"{table}.duplicates", "Duplicates", "first", "last", "mean", empty="refuse"),
    )


KINDS = {
    "feeder": Kind(
        "Feeder",
        "MATPOWER, pandapower, a table of lines, or all the files of an OpenDSS model or their zip",
        (
            Control("feeder.kv", "Voltage", "number", 0.001, 1000, unit="kV", empty=_FROM_FILE),
            *(
                one_of(
                    f"feeder.{key}", key.replace("_", " ").capitalize(), *units, empty=_FROM_FILE
                )
                for key, units in CHOICES.items()
            ),
            Control("feeder.base_mva", "Base", "number", 1e-6, 10**6, unit="MVA", empty=_FROM_FILE),
        ),
    ),
    "tariff": Kind(
        "Tariff",
        "A URDB rate in JSON, or a price sheet in TOML",
        (
            Control("rate", "Rate", "text", empty="the only one"),
            one_of("added_to", "Added to", "uniform", "nodal", "externality", empty="nothing"),
            one_of("market.netting", "Netting", "net-metering", "net-billing", empty=_FROM_FILE),
        ),
    ),
    "prices": Kind(
        "Wholesale prices", "CSV or Excel, as a market exports them", _series_options("prices")
    ),
    "meters": Kind(
        "Meters",
        "CSV, Excel, NEM12 or Green Button, of one meter or many",
        (
            one_of("demand.assign", "Assign", "by-name", "shared", empty="each"),
            *_series_options("demand"),
            one_of("demand.readings", "Readings", "interval", "total", empty=_FROM_FILE),
        ),
    ),
}


@dataclass(frozen=True)
class Attachment:
    """`options` has the names and values of those that are set."""

    kind: str
    upload: Upload
    options: frozenset[tuple[str, Any]] = frozenset()

    @property
    def controls(self) -> dict[str, Control]:
        controls = KINDS[self.kind].options
        if self.kind == "feeder" and (scripts := _scripts(self.upload.paths[0])):
            controls = (one_of("master", "Master", *scripts, empty="automatic"),)
        return {control.name: control for control in controls}

    def with_option(self, name: object, typed: object) -> "Attachment":
        if not isinstance(name, str) or name not in self.controls:
            raise InputError(f"{self.upload.name} has no option '{name!s:.40}'. Reload the page.")
        value = self.controls[name].read(typed)
        # In a scenario these marks would start the path of another file.
        if name == "rate" and re.search(r"[+/\\]", value or ""):
            raise InputError("A rate's name cannot have + or a slash here. Give its number.")
        options = {**dict(self.options), name: value}
        kept = frozenset(item for item in options.items() if item[1] is not None)
        return Attachment(self.kind, self.upload, kept)

    def changes(self) -> dict[str, Any]:
        """The keys that put it in a scenario, in place of all that was set for another file."""
        options, paths = dict(self.options), [str(path) for path in self.upload.paths]
        changes = {key: options.get(key) for key in KINDS[self.kind].keys}
        files = paths[0] if len(paths) == 1 else paths
        match self.kind:
            case "feeder":
                return changes | {"feeder.source": str(Path(paths[0], options.get("master", "")))}
            case "tariff":
                file = "#".join(filter(None, [paths[0], options.get("rate")]))
                parts = filter(None, [options.get("added_to"), file])
                return changes | {"market.tariff": "+".join(parts)}
            case "prices":
                return changes | {"prices.file": files, "prices.reference": None}
        return changes | {"demand.file": files, "demand.assign": changes["demand.assign"] or "each"}


@lru_cache(maxsize=32)
def _scripts(path: Path) -> tuple[str, ...]:
    """The OpenDSS scripts in a zip, the highest first."""
    if not zipfile.is_zipfile(path):
        return ()
    files = ZipFiles(path)
    found = (each for level in files.walk(files.ROOT) for each in level)
    scripts = [str(each).lstrip("/") for each in found if each.suffix.lower() == ".dss"]
    return tuple(sorted(scripts, key=lambda name: "master" not in name.lower()))[:_MOST_MASTERS]
