"""Find the lowest voltage weight whose equilibrium keeps the voltages in a band."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from abm.common.errors import InputError
from abm.common.plotting import new_figure, tariff_colour
from abm.common.progress import Progress, renamed, silent
from abm.scenario.schema import Scenario
from abm.study.figures.limits import limit_figures
from abm.study.figures.style import LIMIT_LINE, Drawn, legend_above
from abm.study.findings.parts import model_name
from abm.study.findings.totals import total_cost
from abm.study.folder import result_folder
from abm.study.report import write_report
from abm.study.run import describe
from abm.study.simulation import Simulation, on_the_grid, simulate
from abm.study.trials import trials
from abm.study.who_pays import group_means

# In hundredths. The range need not narrow steadily with the weight, so bisection alone could miss.
_SCAN = (0, 25, 50, 75, 90, 97, 100)
_SHOWN = ("v_min", "v_max", "ac_v_min", "ac_v_max", "ac_failures")


def tune(
    scenario: Scenario,
    out: Path | None = None,
    *,
    ac: bool = False,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Path:
    """Scan upward to the first weight that holds `market.voltage_band`, then bisect to 0.01.

    With `ac`, or under AC prices, the AC voltages must hold it and every step must have a solution.
    """
    if not scenario.setup.cost.objective.has_voltage_weight:
        raise InputError(
            f"The {scenario.market.cost} cost has no voltage weight to tune. Use abm run, whose "
            "solver holds the limits itself, or set market.cost=paper."
        )
    ac = ac or not (scenario.setup.cost.network.is_linear or scenario.ac.engine == "off")
    if ac and scenario.ac.engine == "off":
        raise InputError("--ac needs the AC power flow. Set ac.engine=auto.")
    low, high = scenario.market.voltage_band
    tried: dict[int, dict[str, Any]] = {}
    runs: dict[int, Simulation] = {}

    def variant(hundredths: int) -> tuple[str, Scenario]:
        weight = hundredths / 100
        return f"w = {weight:g}", scenario.changed({"market.voltage_weight": weight})

    def holds(hundredths: int) -> bool:
        training, _, runs[hundredths] = place.result(*variant(hundredths))
        totals, prefix = runs[hundredths].totals(), "ac_" if ac else ""
        inside = low <= totals[f"{prefix}v_min"] and totals[f"{prefix}v_max"] <= high
        tried[hundredths] = {
            "voltage_weight": hundredths / 100,
            "in_band": bool(inside and not (ac and totals["ac_failures"])),
            "converged": training["converged"],
            **{key: totals[key] for key in _SHOWN},
            "broken_share": totals["limits"]["broken_share"],
            "total_cost": total_cost(totals),
        }
        return tried[hundredths]["in_band"]

    with result_folder("tune", out, overwrite) as draft:
        with trials(scheduler, evaluating=False, progress=progress) as place:
            for weight in _SCAN:
                place.expect(*variant(weight))
            passing = next(filter(holds, _SCAN), None)
            if passing is not None:
                failing = max((weight for weight in tried if weight < passing), default=passing)
                while passing - failing > 1:
                    middle = (passing + failing) // 2
                    for weight in (middle, (failing + middle) // 2, (middle + passing) // 2):
                        place.expect(*variant(weight))
                    passing, failing = (middle, failing) if holds(middle) else (passing, middle)
        # With no weight that holds, the highest that has a currency stands for the study.
        shown = _SCAN[-2] if passing is None else passing
        stage = renamed(progress, "Simulating the baseline")
        idle = simulate(variant(shown)[1], None, progress=stage)
        summary = describe(scenario) | on_the_grid(runs[shown], idle)
        summary |= {"shown_weight": shown / 100, "baseline": idle.totals()}
        own, unweighted = runs[shown], runs[0]
        summary |= {"totals": own.totals(), "unweighted": unweighted.totals()}
        bills = {"bill": own.bills, "change": own.bills - unweighted.bills}
        summary["groups"] = group_means(scenario.setup, bills)
        found = None if passing is None else passing / 100
        rows = [tried[weight] for weight in sorted(tried)]
        tuned = scenario if found is None else scenario.changed({"market.voltage_weight": found})
        draft.write_scenario(tuned)
        draft.write_table("trials", pd.DataFrame(rows))
        tariff, colour = summary["tariff"], tariff_colour(summary["tariff"])
        figure = _figure(pd.DataFrame(rows), (low, high), found, model_name(summary), colour)
        draft.write_figure("trials", figure)
        markets = [Drawn(f"{tariff} at w = {shown / 100:g}", own, colour)]
        markets += [Drawn(f"{tariff} at w = 0", unweighted, colour, "-.")] * bool(shown)
        for name, figure in limit_figures(markets, [Drawn.uncontrolled(tariff, idle)]):
            draft.write_figure(name, figure)
        judged_by = "AC" if ac else "linear"
        draft.write_summary(
            summary | {"voltage_weight": found, "judged_by": judged_by, "trials": rows}
        )
        write_report(draft.path, name=draft.target.resolve().name)
    return draft.target


def _figure(
    trials: pd.DataFrame, band: tuple[float, float], found: float | None, model: str, colour: str
) -> Figure:
    figure, (axis,) = new_figure()
    for prefix, label, look in (
        ("ac_", "AC, where solved", {"marker": "o"}),
        ("", model, {"marker": "s", "mfc": "white", "lw": 0.8}),
    ):
        if trials[f"{prefix}v_min"].notna().any():
            for end, name in (("min", label), ("max", None)):
                voltages = trials[f"{prefix}v_{end}"]
                axis.plot(trials["voltage_weight"], voltages, color=colour, label=name, **look)
    for limit, name in zip(band, ("Limit", None), strict=True):
        axis.axhline(limit, **LIMIT_LINE, label=name)
    if found is not None:
        axis.axvline(found, color="black", lw=0.8, label=f"w = {found:g}")
    axis.set(
        xlabel="Voltage weight w", ylabel="Lowest and highest voltage (p.u.)", xlim=(-0.03, 1.03)
    )
    legend_above(axis)
    return figure
