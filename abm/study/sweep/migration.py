"""The names under which release 0.1 stored a sweep and its cells, so that it can be resumed.

They are digests of that release's number and of a scenario with exactly its keys, in their order.
"""

import json
from pathlib import Path
from typing import Any

from abm.devices.base import DEVICES
from abm.scenario import toml
from abm.scenario.schema import Scenario
from abm.study.folder import UNFINISHED
from abm.study.sweep.plan import Cell, Plan, digest_of

RELEASE = "0.1.0"

_SERIES = "file select timezone unit date_order stamps decimal"
_TABLES = {
    "feeder": "source load_scale",
    "market": """tariff voltage_weight base_mva price_slope congestion_weight limit_scale limits_kva
        flat_rate peak_hours peak_rate off_peak_rate voltage_band""",
    "households": "per_bus mean_load_kw count_at size_spread seed",
    "devices": "",
    "prices": f"{_SERIES} reference currency lookahead_hours amplitude peak_hour",
    "demand": f"{_SERIES} amplitude lead_hours",
    "temperature": f"{_SERIES} mean_c swing_c noise_c",
    "solar": f"{_SERIES} daylight_hours clearness noise",
    "noise": "scale correlation",
    "training": """algorithm engine objective policy hidden iterations rounds tolerance batch
        learning_rate discount horizon_hours data_share device""",
    "evaluation": "rollouts nash_gap",
    "ac": "engine",
    "learning": """learner days seeds learning_rate decay_days exploration discount update_chance
        turn_days passive_share groups changes message_loss delay_hours meter_noise wait_days
        records rollouts""",
}
_DEVICES = {
    "battery": """power_kw power_ratio capacity_kwh hours charge_efficiency discharge_efficiency
        self_discharge degradation_cost projection""",
    "ev": """power_kw capacity_kwh efficiency departure_hour arrival_hour spread_hours trip_kwh
        trip_spread needed_charge shortfall_cost degradation_cost vehicle_to_grid guarantee""",
    "heat_pump": """power_kw heat_loss_kw_per_c time_constant_hours supply_c comfort_low_c
        comfort_high_c discomfort_cost power_factor cooling""",
    "pv": "peak_kw dc_ac_ratio",
}


def default_folder(plan: Plan, parent: Path) -> Path:
    """That of release 0.1 if it alone is there, and else this release's."""
    earlier = digest_of(
        json.dumps(plan.outline | {"release": RELEASE}, sort_keys=True, default=str)
    )
    folders = [parent / f"{plan.name}-{digest[:8]}" for digest in (plan.digest, earlier)]
    begun = (each for each in folders if each.exists() or Path(f"{each}{UNFINISHED}").exists())
    return next(begun, folders[0])


def earlier_keys(plan: Plan) -> dict[str, str]:
    """By the key of each cell that release 0.1 could have run, the key that it had there."""
    defaults = toml.as_tables(Scenario())
    keys = {cell.key: _earlier_key(plan, cell, defaults) for cell in plan.cells}
    return {key: earlier for key, earlier in keys.items() if earlier}


def _earlier_key(plan: Plan, cell: Cell, defaults: dict[str, Any]) -> str | None:
    if cell.point.problem:
        return None
    tables = {**cell.point.tables, "seed": cell.seed}
    if "tariffs" in plan.sweep:  # The job named them, and the scenario did not.
        tables["market"] = {**tables["market"], "compare": defaults["market"]["compare"]}
    if plan.sweep["command"] != "learn" and "learner" not in plan.base.get("learning", {}):
        # The default of that release, which plays no part in these cells.
        tables["learning"] = {**tables["learning"], "learner": "actor-critic"}
    scenario: dict[str, Any] = {"format_version": 1}
    scenario |= {key: tables[key] for key in ("seed", "days", "step_minutes") if key in tables}
    for name, keys in _TABLES.items():
        scenario[name] = _only(keys, tables[name], defaults[name])
    scenario["devices"] = {name: _device(table) for name, table in tables["devices"].items()}
    is_new = any(tables[name] != defaults[name] for name in tables.keys() - scenario.keys())
    if is_new or None in (*scenario.values(), *scenario["devices"].values()):
        return None
    job = {key: plan.sweep.get(key) for key in ("command", "tariffs")}
    return digest_of(json.dumps({**job, "release": RELEASE, "scenario": scenario}))


def _device(table: dict[str, Any]) -> dict[str, Any] | None:
    if table["kind"] not in _DEVICES:  # A user's own.
        return _only(" ".join(key for key in table if key != "typical"), table, {"typical": False})
    keys = f"kind share at {_DEVICES[table['kind']]}"
    return _only(keys, table, toml.as_tables(DEVICES[table["kind"]]()))


def _only(keys: str, table: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any] | None:
    """None if any other key is set."""
    kept = {key: table[key] for key in keys.split() if key in table}
    return kept if all(table[key] == defaults.get(key) for key in table.keys() - kept) else None
