"""Rewrite the key tables of scenarios.md from the schema."""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from abm import Scenario
from abm.devices import BUILT_IN

PAGE = Path(__file__).with_name("scenarios.md")
MARK = "<!-- What follows is written by scenario_keys.py. -->\n"


def page() -> str:
    """The page as it should be."""
    sections = [("Top level", Scenario)]
    for name, field in Scenario.model_fields.items():
        if name == "devices":
            sections += [(f"`[devices.{device.kind}]`", device) for device in BUILT_IN]
        elif isinstance(field.default, BaseModel):
            sections.append((f"`[{name}]`", type(field.default)))
    lines = [line for title, model in sections for line in _table(title, model)]
    return PAGE.read_text(encoding="utf-8").split(MARK)[0] + MARK + "\n".join(lines) + "\n"


def _table(title: str, model: type[BaseModel]) -> Iterator[str]:
    yield f"\n### {title}\n"
    if model is not Scenario:
        yield inspect.getdoc(model).split("\n\n")[0] + "\n"
    yield "| Key | Default | Meaning |\n|---|---|---|"
    for name, field in model.model_fields.items():
        if field.description:
            default = "" if field.default in (None, {}, ()) else f"`{json.dumps(field.default)}`"
            yield f"| `{name}` | {default} | {field.description} |"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
