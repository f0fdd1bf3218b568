"""The picture of a three-phase feeder's power flow."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from abm.common.plotting import GREY, SERIES, literal, new_figure
from abm.grid.drawing import draw_feeder, label_profile
from abm.grid.layout import positions
from abm.grid.three_phase.survey import ThreePhaseSurvey


def phases_figure(survey: ThreePhaseSurvey) -> Figure:
    """The feeder coloured by its lowest phase, above the voltage profile of each phase."""
    feeder, ac = survey.feeder, survey.ac
    height = 4 if len(feeder.buses) <= 70 else 7
    figure, (top, bottom) = new_figure(2, size=(11, height + 3), height_ratios=(height, 2.6))
    if ac:
        draw_feeder(top, feeder, ac.voltage, "Voltage of the lowest phase (p.u.)")
    else:
        draw_feeder(top, feeder, feeder.load_mw * 1e3, "Load in the file (kW); no AC solution")
    ties = list(positions(feeder)[feeder.loops])
    top.add_collection(LineCollection(ties, colors=GREY, linewidths=0.8, linestyles=":", zorder=1))
    top.set_title(
        f"{literal(feeder.name)}: {len(feeder.buses):,} buses. A square is a source, and a larger "
        f"dot is a larger load.{' A dotted line closes a loop.' if ties else ''}",
        loc="left",
        fontsize=10,
    )
    if ac is None:
        bottom.set_axis_off()
        return figure

    depth, below = feeder.depth, np.flatnonzero(feeder.parent >= 0)
    above = feeder.parent[below]
    is_drawn, fed_by = np.isfinite(ac.phase_voltage), feeder.feeding_phases()
    for phase, colour in enumerate(SERIES[:3]):
        at, node = np.nonzero(is_drawn[below] & (fed_by[below] == phase))
        upper = np.where(fed_by[above[at], node] == phase, node, phase)
        starts = np.column_stack([depth[above[at]], ac.phase_voltage[above[at], upper]])
        ends = np.column_stack([depth[below[at]], ac.phase_voltage[below[at], node]])
        paths = list(np.stack([starts, ends], axis=1))
        label = f"Phase {'abc'[phase]}"
        bottom.add_collection(LineCollection(paths, colors=colour, linewidths=1.0, label=label))
    label_profile(bottom)
    return figure
