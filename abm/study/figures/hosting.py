"""Hosting capacity by tariff."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from abm.common.plotting import literal, new_figure, tariff_colours
from abm.study.figures.style import LIMIT_LINE, WIDTH, legend_on_top
from abm.study.findings.parts import Summary


def hosting_figure(summary: Summary, trials: pd.DataFrame) -> Figure:
    figure, (capacity, broken) = new_figure(1, 2, size=(WIDTH, 4.2))
    rows = sorted(summary["tariffs"], key=lambda row: -row["capacity"])
    colours, handles, names = tariff_colours(row["tariff"] for row in rows), [], []
    for index, row in enumerate(rows):
        name, own = row["tariff"], trials[trials["tariff"] == row["tariff"]]
        shares = [100 * search["capacity"] for search in row["by_placement"]]
        capacity.barh(index, 100 * row["capacity"], 0.6, color=colours[name])
        places = index + np.linspace(-0.25, 0.25, len(shares) + 2)[1:-1]
        capacity.plot(shares, places, "o", color="black", mfc="white", ms=5, clip_on=False)
        is_settled = all(search["converged"] for search in row["by_placement"])
        names.append(
            literal(f"{name}\n{row['capacity']:.0%}{', not converged' * (not is_settled)}")
        )
        for _, course in own.sort_values("share").groupby("placement"):
            points = 100 * course["share"], 100 * course["broken_share"]
            look = {"color": colours[name], "ms": 4, "lw": 1, "clip_on": False}
            lines = broken.plot(*points, "o-", label=literal(name), **look)
        handles += lines
    owners = literal(f"Homes with {summary['device']} (%)")
    capacity.set(xlim=(0, 100), xlabel=owners, yticks=range(len(rows)), yticklabels=names)
    capacity.invert_yaxis()
    capacity.grid(False, axis="y")
    capacity.set_title("The largest share that holds the limits", size=10)
    handles.append(broken.axhline(100 * summary["limit_risk"], **LIMIT_LINE, label="Accepted risk"))
    broken.set(xlim=(0, 100), ylim=(0, None), xlabel=owners)
    broken.set_title("Steps that break a limit (%)", size=10)
    legend_on_top(figure, handles)
    return figure
