"""The figures of studies. Their colours are those of `common.plotting`."""

from abm.study.figures.run import overview, prosumers
from abm.study.figures.style import legend_above, power_unit

__all__ = ["legend_above", "overview", "power_unit", "prosumers"]
