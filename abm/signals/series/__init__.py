"""Recorded prices, meter readings and weather, read from files as they were downloaded."""

from abm.signals.series.reader import read_series
from abm.signals.series.series import Gap, Series

__all__ = ["Gap", "Series", "read_series"]
