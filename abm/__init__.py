"""Nodal pricing on distribution feeders."""

__version__ = "0.1.0"
