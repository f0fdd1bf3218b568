"""Learning curves."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from abm.common.plotting import BROKEN, GREY, LIMIT, SERIES, UNCONTROLLED, literal, new_figure
from abm.sim.daily_log import KINDS
from abm.study.findings.limits import KINDS as KIND_NAMES
from abm.study.learn.references import Phase

_MOST_LINES = 150
_LEARNED, _OPTIMUM, _EQUILIBRIUM, _AMONG = SERIES[3], SERIES[0], SERIES[1], SERIES[2]
_AMOUNT = "{x:,.10g}"
_WIDE = 20  # A figure whose extremes are so many times its usual values gets a logarithmic axis.


def curves(table: pd.DataFrame, phases: Sequence[Phase]) -> Figure:
    """The mean over the seeds and their range. Each phase has lines of its own."""
    figure, axes = new_figure(2, 2, (10, 6.6), sharex=True)
    welfare, potential, gap, distance = axes
    learned = "Learned" + _of_seeds(table)
    for (_, rows), phase in zip(table.groupby("phase"), phases, strict=True):
        for axis, column in zip(
            axes, ("welfare_gain", "potential", "nash_gap", "distance"), strict=True
        ):
            _band(axis, rows, column, _LEARNED, learned)
        lines = [
            (welfare, "equilibrium_gain", _EQUILIBRIUM, "-", "Equilibrium"),
            (welfare, "optimum_gain", _OPTIMUM, ":", "Social optimum"),
            (potential, "equilibrium_potential", _EQUILIBRIUM, "-", None),
        ]
        if not phase.learning.all():
            among = "Equilibrium among those who learn"
            lines.append((welfare, "learners_equilibrium_gain", _AMONG, "--", among))
            if phase.learning.any():
                _band(gap, rows, "learners_nash_gap", _AMONG, "Of those who learn")
        for axis, column, color, style, label in lines:
            axis.plot(rows["day"].agg(["min", "max"]), [rows[column].iloc[0]] * 2, style,
                      color=color, label=label, linewidth=1.6)  # fmt: skip
    welfare.set(title="Welfare gain", ylabel="Model units")
    potential.set(title="Potential, above no control", ylabel="Model units")
    gap.set(title="Nash gap (lower estimate)", ylabel="Model units")
    distance.set(title="Distance from the equilibrium's loads", ylabel="No control = 1")
    distance.set_ylim(0, 1.05 * table["distance"].fillna(1).max())
    if table["nash_gap"].max() > 10 * max(table["nash_gap"].min(), 0):
        gap.set_yscale("log", nonpositive="mask")
    if gaps := [line for line in gap.lines if line.get_color() == _AMONG]:
        gap.legend(handles=gaps[:1], frameon=False, fontsize="small")
    for axis, column, reason in (
        (potential, "potential", "This market has no potential"),
        (gap, "nash_gap", "Not measured"),
        (distance, "distance", "The equilibrium is no control"),
    ):
        if table[column].isna().all():
            axis.text(0.5, 0.5, reason, transform=axis.transAxes, ha="center", color=GREY)
            axis.set_yticks([])
    _finish(figure, axes, phases, axes[2:], axes[:1])
    return figure


def bills(table: pd.DataFrame, phases: Sequence[Phase]) -> Figure:
    """A line for each prosumer, or for an even sample of many, as a mean over the seeds."""
    figure, axes = new_figure(1, 2, (10, 4.2), sharex=True)
    units = [phase.scenario.setup.units for phase in phases]
    in_money = all(unit.has_currency for unit in units)
    columns = ["money_per_day" if in_money else "bill_per_day", "payoff_gain_share"]
    every = -(-table["prosumer"].nunique() // _MOST_LINES)
    for number, ((group, learner), rows) in enumerate(table.groupby(["group", "learner"])):
        label = {"rest": learner, "passive": "never learn"}.get(group, f"{group}: {learner}")
        for _, part in rows.groupby("phase"):
            means = part.groupby(["day", "prosumer"])[columns].mean()
            for axis, column in zip(axes, columns, strict=True):
                axis.plot(
                    means[column].unstack().iloc[:, ::every],
                    color=SERIES[number % len(SERIES)],
                    label=literal(label),
                    linewidth=1,
                    alpha=0.75,
                )
    unit = literal(units[0].currency) if in_money else "Model units"
    axes[0].set(title="Each prosumer's bills as paid", ylabel=f"{unit} per day")
    axes[1].set(title="Its payoff, above that with no control", ylabel="Share of that payoff")
    _fit_spikes(axes[0], table[columns[0]], _AMOUNT)
    _fit_spikes(axes[1], table[columns[1]], lambda x, _: f"{100 * x:,.10g}%")
    _finish(figure, axes, phases, axes, axes[:1])
    return figure


def risks(days: pd.DataFrame, curves: pd.DataFrame, phases: Sequence[Phase]) -> Figure:
    """The feeder and the bills as they were on each day, with the learners' noise."""
    scenario = phases[-1].scenario
    market, label = scenario.market, "While learning" + _of_seeds(days)
    in_money = days["mean_bill_money"].notna().all()
    panels = {
        "broken_share": days["broken_share"].notna().any(),
        "voltage": days["v_min"].notna().any(),
        "loading": days["max_loading"].notna().any(),
        "bill": True,
        "largest_bill": True,
        "prices": scenario.learning.dso_learns,
    }
    shown = [name for name, is_shown in panels.items() if is_shown]
    rows = -(-len(shown) // 2)
    figure, axes = new_figure(rows, 2, (10, 1 + 2.3 * rows))
    for spare in axes[len(shown) :]:
        spare.remove()
    axis = dict(zip(shown, axes, strict=False))
    if own := axis.get("broken_share"):
        length = 7 if days["day"].max() <= 365 else 28
        spans = days.assign(day=days["day"].sub(1).floordiv(length).add(0.5).mul(length))
        spans = spans.groupby(["seed", "day"], as_index=False).mean()
        idle = spans.groupby("day")["uncontrolled_broken_share"].first()
        _band(own, spans, "broken_share", _LEARNED, label)
        own.plot(idle, "--", color=UNCONTROLLED, linewidth=1, label="No control")
        if (policy := curves.groupby("day")["broken_share"].mean()).notna().any():
            dots = {"color": _LEARNED, "markeredgecolor": "0.15", "markersize": 3.5, "zorder": 4}
            own.plot(policy, "o", label="That day's policies, with no noise", **dots)
            own.axhline(market.limit_risk, color=LIMIT, linestyle=":", label="Limit")
        own.set(title=f"Steps that break a limit, in spans of {length} days")
        own.set_yscale("symlog", linthresh=0.01)
        own.set_ylim(0, 1.1)
        own.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    for name, columns, limits, title in (
        ("voltage", ("v_min", "v_max"), market.voltage_band, "Each day's extreme voltages, p.u."),
        ("loading", ("max_loading",), (1,), "Each day's highest loading"),
    ):
        if own := axis.get(name):
            for column, limit in zip(columns, limits, strict=True):
                _band(own, days, column, _LEARNED, label, 0.8)
                own.axhline(limit, color=LIMIT, linestyle=":", label="Limit")
            own.set(title=title)
    if own := axis.get("loading"):
        own.yaxis.set_major_formatter(PercentFormatter(1))
    unit = literal(scenario.setup.units.currency) if in_money else "model units"
    for name, column, title in (
        ("bill", "mean_bill", "Mean bill of a home"),
        ("largest_bill", "largest_bill", "Largest bill of any home"),
    ):
        column += "_money" * int(in_money)
        _band(axis[name], days, column, _LEARNED, label, 0.8)
        _fit_spikes(axis[name], days[column], _AMOUNT)
        axis[name].set(title=f"{title}, {unit} a day")
        if (unsolved := days.loc[days["collapse_share"] > 0, "day"].unique()).size:
            marks = {"transform": axis[name].get_xaxis_transform(), "color": BROKEN}
            axis[name].plot(unsolved, 0 * unsolved + 0.02, "|", label="No AC solution", **marks)
    if own := axis.get("prices"):
        first = days[days["seed"] == days["seed"].min()].set_index("day")
        for kind, color in zip(KINDS, (SERIES[0], SERIES[2], SERIES[4], SERIES[5]), strict=True):
            own.plot(first[f"{kind}_price"], color=color, label=KIND_NAMES[kind])
        own.set(title="Scarcity prices of the first seed, in reference prices", yscale="log")
        own.legend(framealpha=0.9, fontsize="x-small", ncols=2)
    axes = list(axis.values())
    _finish(figure, axes, phases, axes[-2:], [a for name, a in axis.items() if name != "prices"])
    return figure


def _fit_spikes(axis: Any, values: pd.Series, ticks: Any) -> None:
    """A day of scarcity can cost a thousand usual ones, which must still be seen."""
    usual = values.abs().median()
    if values.abs().max() > _WIDE * usual > 0:
        axis.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(usual)))
    axis.yaxis.set_major_formatter(ticks)


def _of_seeds(table: pd.DataFrame) -> str:
    count = table["seed"].nunique()
    return f": mean and range of {count} seeds" if count > 1 else ""


def _band(
    axis: Any, rows: pd.DataFrame, column: str, color: str, label: str, width: float = 1.5
) -> None:
    over_seeds = rows.groupby("day")[column].agg(["mean", "min", "max"])
    axis.plot(over_seeds["mean"], color=color, label=label, zorder=3, linewidth=width)
    low, high = over_seeds["min"], over_seeds["max"]
    axis.fill_between(over_seeds.index, low, high, color=color, alpha=0.25, linewidth=0)


def _finish(
    figure: Figure, axes: list[Any], phases: Sequence[Phase], labelled: list[Any], named: list[Any]
) -> None:
    """One legend for the `named` axes, and a mark wherever the comparison changes."""
    once = {
        label: line
        for axis in named
        for line, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    style: dict[str, Any] = {
        "ncols": 5 if len(once) == 5 else 4,
        "frameon": False,
        "fontsize": "small",
    }
    figure.legend(once.values(), once.keys(), loc="outside upper center", **style)
    for axis in axes:
        axis.set_title(axis.get_title(), fontsize="medium", pad=16 if phases[1:] else 6)
        axis.set_xlim(0, phases[-1].last_day)
        for phase in phases[1:]:
            axis.axvline(phase.first_day, color=GREY, linewidth=0.8)
            axis.annotate(
                literal(phase.event),
                (phase.first_day, 1),
                xycoords=("data", "axes fraction"),
                xytext=(0, 2),
                textcoords="offset points",
                ha="center",
                color=GREY,
                fontsize="small",
            )
    for axis in labelled:
        axis.set_xlabel("Simulated days")
