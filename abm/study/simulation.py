"""Run the Mesa model for a scenario's days, stream it to disk, and add it up in kW and currency."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from abm.common.estimate import Estimate, with_interval
from abm.common.progress import Progress, renamed, silent
from abm.policies.trained import AffinePolicy, Policy
from abm.scenario.schema import Scenario
from abm.scenario.setup import Setup
from abm.sim.model import MarketModel
from abm.sim.stores import Stores
from abm.study.billing_log import BillingLog
from abm.study.limits import LimitsLog
from abm.study.simulated import Simulation as Simulation

_CHUNK_ROWS = 250_000
_NOT_AMOUNTS = ("step", "p_pu", "q_pu", "demand_kw", "demand_kvar", "price_p", "price_q")
_SHOWN_DAYS = 4
_SHOWN_PROSUMERS = 3
_FEWEST_SPANS, _MOST_SPANS = 4, 15


def simulate(
    scenario: Scenario,
    policy: Policy | None,
    folder: Path | None = None,
    progress: Progress = silent,
) -> Simulation:
    """With a folder, also write its steps, nodes and prosumers tables, a chunk at a time."""
    model = MarketModel(scenario, policy)
    setup, log, charges = model.setup, LimitsLog(model.setup.limits), np.zeros(2)
    stores, billing = Stores(model.homes), BillingLog(model)
    total, collector = setup.simulation_steps, model.datacollector
    scarcity = np.zeros(total)
    chunk = max(1, _CHUNK_ROWS // max(len(setup.households), len(setup.places)))
    steps, samples, by_prosumer, shown = [], [], None, _spread_out(setup)
    # A step's matrices are so small that more threads only spin, which triples the time.
    with ExitStack() as files, threadpool_limits(1, "blas"):
        writers: dict[str, pq.ParquetWriter] = {}
        while model.steps_done < total:
            for _ in range(min(chunk, total - model.steps_done)):
                model.step()
                log.add(model.steps_done - 1, model.ac)
                stores.add()
                billing.add()
                prices = model.dso.price_columns()
                charges += _charges(model, prices)
                scarcity[model.steps_done - 1] = _scarcity_price(setup, prices)
                progress("Simulating", model.steps_done, total)
            steps.append(collector.get_model_vars_dataframe().astype({"ac_solved": "boolean"}))
            own = collector.get_prosumer_vars_dataframe()
            early = own["step"] < _SHOWN_DAYS * setup.steps_per_day
            if early.any():
                samples.append(own[early & own["prosumer"].isin(shown)])
            by_prosumer = (
                _add_up(own, setup) if by_prosumer is None else by_prosumer + _add_up(own, setup)
            )
            if folder is not None:
                nodes = collector.get_node_vars_dataframe()
                for name, frame in {"nodes": nodes, "prosumers": own}.items():
                    table = pa.Table.from_pandas(frame, preserve_index=False)
                    if name not in writers:
                        path, text = (
                            folder / f"{name}.parquet",
                            ["bus", "load", "phase", "prosumer"],
                        )
                        writer = pq.ParquetWriter(path, table.schema, use_dictionary=text)
                        writers[name] = files.enter_context(writer)
                    writers[name].write_table(table)
            collector.clear()
    by_step = pd.concat(steps, ignore_index=True).assign(scarcity_price=scarcity)
    if recording := setup.signals.recording:
        by_step["time"] = recording.evaluation.times[recording.evaluation.longest.start :][:total]
    sample, limits = (
        pd.concat(samples, ignore_index=True),
        log.summary(by_step, setup.steps_per_day),
    )
    share = charges[0] / charges[1] if charges[1] else math.nan
    stored = pd.DataFrame({"kwh": stores.change_kwh, "price": stores.own_price})
    result = Simulation(
        setup,
        by_step,
        by_prosumer,
        sample,
        limits,
        share,
        stored,
        stores.social_value,
        billing.totals(),
        log.elements(),
    ).recovering()
    if folder is not None:
        result.steps.to_parquet(folder / "steps.parquet", index=False)
    return result


def uncontrolled(policy: Policy) -> Policy | None:
    """The baseline of a policy: idle devices, billed at the same scarcity prices and rates."""
    if not {"scarcity", "rate_scale"} & set(policy.training):
        return None
    return replace(AffinePolicy.initial(policy.layout), training=policy.training)


def on_the_grid(result: Simulation, baseline: Simulation) -> dict[str, Any]:
    """What every summary leads with: whether the feeder holds, and the gain in real money."""
    return {"limits": result.limits, **with_interval("gain_per_day", real_gain(result, baseline))}


def real_gain(result: Simulation, baseline: Simulation) -> Estimate:
    """In currency a day. Its interval is by batch means, since stores link each day to the next."""
    per_day = result.setup.steps_per_day
    gain = (result.real_welfare - baseline.real_welfare) * per_day / len(result.steps)
    own, other = (
        run.setup.units.money(run.steps["utility"] - run.step_costs) for run in (result, baseline)
    )
    days = len(own) // per_day
    if days < _FEWEST_SPANS:
        return Estimate(gain, math.nan, math.nan)
    by_day = (own - other).to_numpy()[: days * per_day].reshape(days, per_day).sum(axis=1)
    spans = Estimate.of([span.mean() for span in np.array_split(by_day, min(days, _MOST_SPANS))])
    half = spans.high - spans.mean
    return Estimate(gain, gain - half, gain + half)


def assess(scenario: Scenario, policy: Policy, progress: Progress = silent) -> dict[str, Any]:
    """`on_the_grid` and both simulations' totals, for a job that keeps no simulation."""
    result = simulate(scenario, policy, progress=progress)
    idle = simulate(
        scenario, uncontrolled(policy), None, renamed(progress, "Simulating the baseline")
    )
    return on_the_grid(result, idle) | {"totals": result.totals(), "baseline": idle.totals()}


def bills(result: Simulation, baseline: Simulation) -> pd.DataFrame:
    """Each prosumer's bill, and its saving over a feeder on which nobody controls a device."""
    setup, own = result.setup, result.by_prosumer
    money = setup.units.money if setup.units.has_currency else lambda amount: amount
    idle_bill = baseline.by_prosumer["bill"].to_numpy() * (
        1 if baseline.has_true_bills else math.nan
    )
    # Both stores at one price, or a change of price alone would show as a saving.
    stored = result.stored["price"] * (result.stored["kwh"] - baseline.stored["kwh"])
    table = {
        "prosumer": setup.households.names,
        **setup.places.labels(setup.cost.bus),
        "energy_kwh": own["energy_kwh"].to_numpy(),
        "bill": money(own["bill"].to_numpy()),
        "uncontrolled_bill": money(idle_bill),
        "saving": money(idle_bill - own["bill"].to_numpy() + stored.to_numpy()),
        "stored_value": money(stored.to_numpy()),
        "utility_change": money((own["utility"] - baseline.by_prosumer["utility"]).to_numpy()),
    }
    reported = own.drop(columns=["bill", "utility", "energy_kwh"])
    return pd.DataFrame(table | {name: reported[name].to_numpy() for name in reported})


def _charges(model: MarketModel, prices: dict[str, np.ndarray]) -> tuple[float, float]:
    """The size of the last step's charges for voltage, and of those for energy."""
    market = model.dso.clearing
    voltage = prices["voltage_p"] * market.bus_p + prices["voltage_q"] * market.bus_q
    return np.abs(voltage).sum(), np.abs(prices["energy"] * market.bus_p).sum()


def _scarcity_price(setup: Setup, prices: dict[str, np.ndarray]) -> float:
    """The parts of the posted real price for voltage and congestion, where they are largest."""
    own = (prices["voltage_p"] + prices["congestion_p"])[setup.cost.bus]
    return float(own[np.abs(own).argmax()])


def _add_up(own: pd.DataFrame, setup: Setup) -> pd.DataFrame:
    count = len(setup.households)
    names = [n for n in own if n not in (*_NOT_AMOUNTS, "prosumer", "phase") and "." not in n]
    sums = {name: own[name].to_numpy().reshape(-1, count).sum(axis=0) for name in [*names, "p_pu"]}
    sums["energy_kwh"] = sums.pop("p_pu") * setup.units.base_kw * setup.step_hours
    return pd.DataFrame(sums)


def _spread_out(setup: Setup) -> list[str]:
    """Well-equipped prosumers near the substation, half way out and at the far end."""
    devices = setup.households.device_counts
    by_distance = setup.wiring.distance[setup.cost.bus].argsort(kind="stable")
    enough = sorted(devices)[-min(_SHOWN_PROSUMERS, len(devices))]
    chosen = by_distance[devices[by_distance] >= enough]
    picks = chosen[[len(chosen) // 6, len(chosen) // 2, -1]]
    return list(dict.fromkeys(setup.households.names[index] for index in picks))
