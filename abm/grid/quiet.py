"""Silence for pandapower, whose warnings and log lines are about its own internals."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def quietly() -> Iterator[None]:
    """Hide warnings, and the logs of pandapower and SimBench, inside the block."""
    loggers = [logging.getLogger(name) for name in ("pandapower", "simbench")]
    # Their modules set their own levels, so the records are stopped on their way to the root.
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        for logger, state in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = state
