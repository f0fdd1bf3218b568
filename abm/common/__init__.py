"""Helpers that know nothing of markets or grids."""
