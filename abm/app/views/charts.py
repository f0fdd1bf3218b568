"""Small time-series charts in SVG, which redraw far faster than matplotlib's.

The curves are stretched to fit their box, and the text around them is HTML, so a chart fills any
space without the server knowing its size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from abm.app.views.markup import heading

BLACK = "#111111"
_SIZE = 1000
_DASHES = {"dashed": "5 4", "level": "1 4", "linear": "7 3 1 3"}
_SAMPLES = {"band": "M1 1H15V9H1Z", "marks": "M4 1V9M8 1V9M12 1V9"}


class Series(NamedTuple):
    """Curves under one label: a line has one, a band and a range have their low and high."""

    label: str
    colour: str
    curves: Sequence[np.ndarray]
    style: Literal["line", "dashed", "linear", "band", "marks", "level", "goal", "dots"] = "line"
    """Marks stand along the foot wherever the curve is 1. A level, which is a limit, and a
    goal span the whole chart. Dots stress points of other series, and have no column."""


@dataclass(frozen=True)
class Chart:
    title: str
    unit: str
    x: np.ndarray
    x_range: tuple[float, float]
    series: Sequence[Series]
    x_label: str = "day"

    def columns(self) -> dict[str, np.ndarray]:
        """The data that it draws, by the heading of a CSV column."""
        columns = {}
        for label, _, curves, style in self.series:
            if style == "dots":
                continue
            unit = "" if style == "marks" else f" ({self.unit})"
            for end, curve in zip(
                [""] if len(curves) == 1 else [", low", ", high"], curves, strict=True
            ):
                columns[f"{self.title}: {label}{end}{unit}"] = np.broadcast_to(curve, self.x.shape)
        return columns

    def html(self) -> str:
        y_range = self._y_range()
        x_ticks, y_ticks = _ticks(self.x_range, 5), _ticks(y_range, 5)
        grid = "".join(f"M0 {_SIZE - at:.0f}H{_SIZE}" for at, _ in y_ticks)
        grid += "".join(f"M{at:.0f} 0V{_SIZE}" for at, _ in x_ticks)
        drawn = "".join(self._draw(series, y_range) for series in self.series)
        y_texts = "".join(f'<i style="bottom:{at / 10:.1f}%">{text}</i>' for at, text in y_ticks)
        x_texts = "".join(f'<i style="left:{at / 10:.1f}%">{text}</i>' for at, text in x_ticks)
        margin = max([4, *(len(text) for _, text in y_ticks)])
        return (
            f'{heading(self.title, self.unit)}<div class="legend">'
            f"{''.join(_key(each) for each in self.series if each.style != 'dots')}</div>"
            f'<div class="plot" style="margin-left:{margin + 0.5}ch">'
            f'<svg viewBox="0 0 {_SIZE} {_SIZE}" preserveAspectRatio="none" role="img" '
            f'aria-label="{escape(self.title)}"><path class="grid" d="{grid}"/>{drawn}</svg>'
            f'<div class="y">{y_texts}</div><div class="x">{x_texts}</div>'
            f'<em class="{"long" * (len(self.x_label) > 3)}">{escape(self.x_label)}</em></div>'
        )

    def _y_range(self) -> tuple[float, float]:
        curves = [np.ravel(c) for s in self.series if s.style != "marks" for c in s.curves]
        values = np.concatenate([[], *curves])
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
        if high - low < 1e-6 * max(abs(high), 1):
            reach = max(abs(high) / 10, 0.1)
            return low - reach, high + reach
        foot = 0.16 if any(series.style == "marks" for series in self.series) else 0.06
        return low - foot * (high - low), high + 0.06 * (high - low)

    def _draw(self, series: Series, y_range: tuple[float, float]) -> str:
        x = _place(self.x, self.x_range)
        ys = [_SIZE - _place(curve, y_range) for curve in series.curves]
        if series.style == "marks":
            path = "".join(f"M{at:.0f} {_SIZE}v-70" for at in x[series.curves[0] == 1])
        elif series.style in ("level", "goal"):
            path = "".join(f"M0 {y:.0f}H{_SIZE}" for y in ys)
        elif series.style == "band":
            edges = np.flatnonzero(np.diff(np.isfinite(ys[0] + ys[1]), prepend=0, append=0))
            path = "".join(
                _path(np.append(x[a:b], x[a:b][::-1]), np.append(ys[0][a:b], ys[1][a:b][::-1]))
                for a, b in edges.reshape(-1, 2)
            )
        elif series.style == "dots":
            points = ((at, up) for y in ys for at, up in zip(x, y, strict=True))
            path = "".join(f"M{at:.0f} {up:.0f}h0" for at, up in points if math.isfinite(up))
        else:
            path = "".join(_path(x, y) for y in ys)
        return f'<path data-series="{escape(series.label)}" {_paint(series)} d="{path}"/>'


def chart_table(charts: Sequence[Chart]) -> pd.DataFrame:
    """The data of charts that share their x axis."""
    columns = {charts[0].x_label: charts[0].x}
    for chart in charts:
        columns |= chart.columns()
    return pd.DataFrame(columns)


def _place(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return (values - limits[0]) * (_SIZE / (limits[1] - limits[0]))


def _ticks(limits: tuple[float, float], most: int) -> list[tuple[float, str]]:
    """The place and the text of each round value within the limits."""
    values = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(*limits)
    decimals = max(0, -math.floor(math.log10(values[1] - values[0]) + 1e-6))
    return [
        (at, f"{value:z,.{decimals}f}")
        for at, value in zip(_place(np.asarray(values), limits), values, strict=True)
        if -0.5 <= at <= _SIZE + 0.5
    ]


def _path(x: np.ndarray, y: np.ndarray) -> str:
    """A line that breaks at NaN. `h0` makes a lone point show as a dot."""
    parts, joined = [], False
    for across, up in zip(x.tolist(), y.tolist(), strict=True):
        if math.isfinite(up):
            parts.append(f"L{across:.0f} {up:.0f}" if joined else f"M{across:.0f} {up:.0f}h0")
        joined = math.isfinite(up)
    return "".join(parts)


def _paint(series: Series) -> str:
    paint = f'class="{series.style}" stroke="{series.colour}"'
    if series.style in _DASHES:
        paint += f' stroke-dasharray="{_DASHES[series.style]}"'
    return f'{paint} fill="{series.colour if series.style == "band" else "none"}"'


def _key(series: Series) -> str:
    shape = _SAMPLES.get(series.style, "M1 5H15")
    sample = f'<svg viewBox="0 0 16 10"><path {_paint(series)} d="{shape}"/></svg>'
    return f"<span>{sample}{escape(series.label)}</span>"
