"""What is on screen as a zip of one folder, which the commands take as it is."""

import io
import math
import re
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from abm.app.choices import has_days
from abm.app.workspace import Plan, Workspace
from abm.policies.rules import Idle
from abm.policies.storage import FILE_NAME
from abm.policies.trained import AffinePolicy, Policy
from abm.scenario import toml
from abm.scenario.schema import Scenario
from abm.scenario.tariffs import read_sheet
from abm.study.inputs import Inputs


def folder_name(scenario: Scenario) -> str:
    """One that needs no quotes in a shell."""
    name = re.sub(r"\W+", "-", scenario.setup.feeder.name.removeprefix("create_"), flags=re.ASCII)
    return f"{name[:40].strip('-')}-scenario".lstrip("-")


def commands(plan: Plan) -> list[tuple[str, str]]:
    """What can be done with the unpacked folder."""
    folder = folder_name(plan.scenario)
    same = [(f"abm simulate --policy {folder}", "Repeats this run, with its policy.")]
    return [
        *(same if isinstance(plan.policy, Policy | Idle) else []),
        (f"abm run {folder}", "Solves its equilibrium, and simulates that."),
        (f"abm compare {folder}", "Sets tariffs side by side."),
        (f"abm serve {folder}", "Opens it here again."),
    ]


def scenario_zip(workspace: Workspace, plan: Plan, changes: dict[str, Any], steps: int) -> bytes:
    """The scenario with `changes`, its files and its policy. It runs for at least `steps`."""
    scenario, setup = plan.scenario, plan.scenario.setup
    if steps > setup.simulation_steps:
        days = math.ceil(steps / setup.steps_per_day)
        changes = {**changes, "days": days if has_days(setup.signals.recording, days) else None}
    if scenario.market.compare:
        changes = {**changes, "market.compare": _comparable(scenario)}
    inputs = Inputs()
    text = toml.dumps(_without_defaults(inputs.portable(toml.as_tables(scenario.changed(changes)))))
    files, head = inputs.contents, [f"{command}  # {use}" for command, use in commands(plan)]
    if not workspace.shares_inputs:
        (servers := Inputs()).portable(toml.as_tables(workspace.scenario))
        head += [f"Ask the server's owner for {name}" for name in files if name in servers.contents]
        files = {name: data for name, data in files.items() if name not in servers.contents}
    comment = "".join(f"# {line}\n" for line in ["In the folder above this one:", *head])
    files[toml.FILE_NAME] = f"{comment}\n{text}".encode()
    policy = AffinePolicy.initial(setup.layout) if isinstance(plan.policy, Idle) else plan.policy
    if isinstance(policy, Policy):
        with tempfile.TemporaryDirectory() as folder:
            policy.save(folder)
            files[FILE_NAME] = (Path(folder) / FILE_NAME).read_bytes()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(f"{folder_name(scenario)}/{name}", data)
    return packed.getvalue()


def _comparable(scenario: Scenario) -> list[str]:
    """Its tariffs to compare, with the one in force, and without files in another currency."""
    currency, market = scenario.setup.units.currency.upper(), scenario.market
    choices = dict.fromkeys([*market.compare, "+".join(market.tariff_parts)])
    sheets = {each: read_sheet(scenario.changed({"market.tariff": each})) for each in choices}
    return [
        each for each, sheet in sheets.items() if not sheet or sheet.currency.upper() == currency
    ]


def _without_defaults(tables: dict[str, Any]) -> dict[str, Any]:
    """So that a reader sees what makes this scenario. A device's defaults depend on its kind."""
    defaults = toml.as_tables(Scenario())
    return {
        name: {key: value for key, value in table.items() if value != defaults[name].get(key)}
        if isinstance(table, dict) and name != "devices"
        else table
        for name, table in tables.items()
    }
