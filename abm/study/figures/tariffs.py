"""Tariffs side by side: limits, gains and the load that they lead to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from abm.common.plotting import BROKEN, literal, new_figure
from abm.study.figures.style import HEIGHT, LIMIT_LINE, WIDTH, Drawn, legend_on_top, power_unit
from abm.study.findings import limits, ranking
from abm.study.findings.comparison import baseline_tariff, candidates
from abm.study.findings.parts import Summary, rounded


def tariffs_figure(summary: Summary, markets: Sequence[Drawn], others: Sequence[Drawn]) -> Figure:
    """The upper panels are in the order of the ranking."""
    key = "gain_per_day" if summary["currency"] else "welfare_gain"
    ranked = ranking.in_order(candidates(summary, key))
    rows = {row["tariff"]: row for row in summary["tariffs"]}
    by_name = {market.name: market for market in markets}
    figure, (broken, gain, mean, peak) = new_figure(2, 2, (WIDTH, HEIGHT + 0.4))
    figure.get_layout_engine().set(hspace=0.07)  # type: ignore[union-attr, call-arg]
    listed = [*(by_name[one.name] for one in ranked), *others]
    _hours_broken(broken, summary, listed)

    for place, one in enumerate(ranked):
        low, high = rows[one.name][f"{key}_interval"]
        half = np.nan_to_num((high - low) / 2)
        gain.barh(place, one.gain, 0.7, xerr=half, color=by_name[one.name].colour, ecolor="0.2")
        note = ", breaks a limit" * one.standing.is_broken
        note += ", not converged" * (one.converged is False)
        _beside(
            gain, max(0, one.gain + half), place, rounded(one.gain) + note, one.standing.is_broken
        )
    unit = f"{summary['currency']} a day" if summary["currency"] else "model units"
    gain.set_title(
        literal(f"Gain over no control under {baseline_tariff(summary)} ({unit})"), size=10
    )
    gain.axvline(0, color="black", lw=0.8)
    left, right = gain.get_xlim()
    room = 1.1 if any(one.converged is False for one in ranked) else 0.55
    gain.set(xlim=(left, right + room * (right - left)), ylim=broken.get_ylim(), yticks=[])

    scale, unit = power_unit(markets[0].run.setup.units)
    for axis, how, title in ((mean, "mean", "Mean"), (peak, "max", "Highest")):
        for market in (*markets, *others):
            day = market.run.imports.groupby(market.run.steps["hour"]).agg(how)
            edges = np.append(day.index, 24)
            line = {**market.line, "baseline": None}
            axis.stairs(day * scale, edges, **line)
        axis.axhline(0, color="black", lw=0.8)
        axis.set(xlabel="Hour of the day", xticks=range(0, 25, 6), xlim=(0, 24))
        axis.set_title(f"{title} import ({unit}W)", size=10)
    legend_on_top(figure, mean.patches)
    return figure


def _hours_broken(axis: Any, summary: Summary, markets: Sequence[Drawn]) -> None:
    whole = 24 * summary["days"]
    validations = {row["tariff"]: row["solver_limits"] for row in summary["tariffs"]}
    for place, market in enumerate(markets):
        own = market.run.limits
        if own["broken_steps"] is None:
            _beside(axis, 0, place, "not checked", False)
            continue
        hours = limits.hours(own, own["broken_steps"])
        axis.barh(place, hours, 0.7, color=market.colour)
        text, is_broken = f"{hours:,g}" if hours else "none", hours > 0
        other = validations.get(market.name)
        if other and not other["held"] and own["broken_share"] <= other["risk"]:
            text, is_broken = (
                f"{text}, but {limits.share(other['broken_share'])} on other days",
                True,
            )
        _beside(axis, hours, place, text, is_broken)
    risk = summary["limit_risk"] * whole
    axis.axvline(risk, **LIMIT_LINE, zorder=1)
    axis.annotate(
        "accepted risk", (risk, -0.45), (3, 0), textcoords="offset points", size=8, va="bottom"
    )
    names = [literal(market.name) for market in markets]
    axis.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -1.1))
    axis.set_xlim(0, max(1.12 * axis.get_xlim()[1], 2 * risk))
    axis.set_title(f"Hours that break a limit, of {whole:,g}", size=10)
    axis.grid(False, axis="y")


def _beside(axis: Any, x: float, y: float, text: str, is_warning: bool) -> None:
    look = {"size": 9, "va": "center", "color": BROKEN if is_warning else "black"}
    box = {"color": "white", "pad": 1.5}
    axis.annotate(text, (x, y), (4, 0), textcoords="offset points", bbox=box, **look)
