"""Turn validation errors into sentences that name the key, the value and the cure."""

import difflib
import reprlib
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from abm.common.errors import listing, suggest
from abm.devices.base import DEVICES, Device


def describe(error: ValidationError, model: type[BaseModel], prefix: str = "") -> list[str]:
    """One line for each fault."""
    lines = []
    for fault in error.errors():
        key = prefix + ".".join(str(part) for part in fault["loc"])
        if fault["type"] == "extra_forbidden":
            lines.append(f"{key} is not a key. {_nearest_key(model, fault['loc'], prefix)}")
            continue
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        if fault["type"] in ("model_type", "dict_type"):
            reason = f"it must be a table. Set its keys, as in {key}.NAME=VALUE"
        elif fault["type"] in ("tuple_type", "too_long", "missing"):
            reason = "it must be a list, such as [16, 21]"
        elif fault["type"] == "float_parsing" and "," in str(fault["input"]):
            reason = "write decimals with a point"
        value = "" if isinstance(fault["input"], dict) else f" = {reprlib.repr(fault['input'])}"
        lines.append(f"{key.rstrip('.')}{value}: {reason}{'' if reason[-1] in '.?' else '.'}")
    return lines


def check_devices(tables: Any, problems: list[str]) -> dict[str, Device]:
    """The devices that the tables describe. A table's `kind` defaults to its name."""
    if not isinstance(tables, Mapping) or not tables:
        problems.append("devices must hold at least one table, such as [devices.battery].")
        return {}
    devices = {}
    for name, table in tables.items():
        if not str(name).replace("-", "_").isidentifier():
            problems.append(f"devices.{name}: name it with letters, digits, '_' and '-'.")
        elif isinstance(table, Device):
            devices[name] = table
        elif not isinstance(table, Mapping):
            problems.append(f"devices.{name} must be a table. Try devices.{name}.share=1.")
        elif (kind := str(table.get("kind", name))) not in DEVICES:
            problems.append(
                f"devices.{name}: there is no device of the kind '{kind}'. {suggest(kind, DEVICES)}"
                " A table with a name of your own needs the key `kind`."
            )
        else:
            try:
                devices[name] = DEVICES[kind](**{k: v for k, v in table.items() if k != "kind"})
            except ValidationError as error:
                problems += describe(error, DEVICES[kind], f"devices.{name}.")
    return devices


def _nearest_key(model: type[BaseModel], location: Sequence[str | int], prefix: str) -> str:
    *table, word = (part for part in location if isinstance(part, str))
    keys = [key.split(".") for key in _keys(model)]
    siblings = [key for key in keys if key[:-1] == table]
    for group, cutoff in ((keys, 1.0), (siblings, 0.6), (keys, 0.75)):
        by_word = {key[-1]: key for key in reversed(group)}
        if close := difflib.get_close_matches(word.lower(), by_word, 1, cutoff):
            same = [key for key in siblings if key[-1] == close[0]] or [by_word[close[0]]]
            return f"Did you mean {prefix}{'.'.join(same[0])}?"
    return f"The keys there are: {listing((key[-1] for key in siblings), 40)}."


def _keys(model: type[BaseModel]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield name
        for inner in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                yield from (f"{name}.{key}" for key in _keys(inner))
