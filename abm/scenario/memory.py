"""Refuse work that cannot fit in memory before it starts."""

import contextlib
import math
import os
from pathlib import Path

from abm.common.errors import InputError


def available_bytes() -> float:
    """The machine's memory, or its container's if that is less; infinite if unknown."""
    most = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        most = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            most = min(most, int(Path(limit).read_text()))
    return most


def require_memory(needed_bytes: float, job: str, cure: str) -> None:
    available = available_bytes()
    if needed_bytes > 0.9 * available:
        raise InputError(
            f"{job} needs about {needed_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB. {cure}"
        )
