"""Refuse work that cannot fit in memory before it starts."""

import contextlib
import math
import os
from pathlib import Path
from typing import NamedTuple

from abm.common.errors import InputError
from abm.scenario.settings import Settings

_BYTES_PER_DEVICE = 20_000  # A simulated household with its agent, inputs and policy.
_BYTES_PER_MODEL, _BYTES_OF_A_FIT = 50_000, 330_000  # What `model-learning` keeps, and works in.
_BYTES_PER_STEP = 1_000  # The totals of a step, with and without control, and their copies.
_BYTES_PER_ROLLOUT = 40
_HUGE = 10**30  # TOML's whole numbers may be too large for a float.


class TooLargeError(InputError):
    """The work may be sound, but needs a larger machine."""


class Need(NamedTuple):
    bytes: float
    job: str
    cure: str


def available_bytes() -> float:
    """The machine's memory, or its container's or batch job's if less; infinite if unknown."""
    most = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        most = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            most = min(most, int(limit.read_text()))
    return most


def require_memory(needed_bytes: float, job: str, cure: str) -> None:
    available = available_bytes()
    if needed_bytes > 0.9 * available:
        raise TooLargeError(
            f"{job} needs about {needed_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


def require_fit(scenario: Settings, households: int, buses: int) -> None:
    """Refuse a scenario by the sum of its needs, and name the largest."""
    parts = needs(scenario, households, buses)
    require_memory(sum(part.bytes for part in parts), max(parts).job, max(parts).cure)


def require_learning_fit(scenario: Settings, households: int) -> None:
    """A learning run has a model for each seed, and keeps every prosumer's curves."""
    settings, rollouts = scenario.learning, min(scenario.learning.rollouts, _HUGE)
    learners = {settings.learner, *(group.learner for group in settings.groups.values())}
    fits = "model-learning" in learners
    per_device = _BYTES_PER_DEVICE + fits * _BYTES_PER_MODEL
    per_seed = len(scenario.devices) * per_device + 200 * settings.records
    once = rollouts * _BYTES_PER_ROLLOUT + fits * _BYTES_OF_A_FIT
    require_memory(
        households * (settings.seeds * per_seed + once),
        f"Learning with {households:,} households, {settings.seeds:,} seeds, "
        f"{settings.records:,} records and {rollouts:,} rollouts",
        "Lower learning.seeds, learning.records or learning.rollouts."
        + " Or set learning.learner=gradient-play, which keeps no model of the devices." * fits,
    )


def needs(scenario: Settings, households: int, buses: int) -> list[Need]:
    """What grows with the scenario's keys. The engines check their exact arrays again."""
    training, per_hour = scenario.training, 60 // scenario.step_minutes
    hours, days, batch, rollouts = (
        min(count or 1, _HUGE)
        for count in (
            training.horizon_hours,
            scenario.days,
            training.batch,
            scenario.evaluation.rollouts,
        )
    )
    devices = households * len(scenario.devices)
    hidden = training.hidden if training.policy == "neural" else 0
    # A step of one compiled rollout, or of one torch rollout with its graph.
    per_step = 3_000 + 24 * devices
    if training.engine == "torch":
        per_step = 100_000 + (500 + 12 * hidden) * devices + 120 * buses
    parts = [
        Need(
            devices * (_BYTES_PER_DEVICE + 600 * hidden),
            f"A scenario of {households:,} households",
            "Lower households.per_bus, or raise households.mean_load_kw.",
        ),
        Need(
            batch * (200 + 15 * devices),
            f"A batch of {batch:,} rollouts of {households:,} households",
            "Lower training.batch.",
        ),
        Need(
            rollouts * _BYTES_PER_ROLLOUT,
            f"An evaluation on {rollouts:,} rollouts",
            "Lower evaluation.rollouts.",
        ),
    ]
    sources = scenario.prices, scenario.demand, scenario.temperature, scenario.solar
    if any(source.file is not None for source in sources):
        return parts  # A recording bounds the rollouts and the days, and is checked when read.
    parts += [
        Need(
            hours * per_hour * per_step,
            f"A horizon of {hours:,} hours with {households:,} households on {buses:,} buses",
            "Lower training.horizon_hours, or raise step_minutes.",
        ),
        Need(
            days * 24 * per_hour * _BYTES_PER_STEP,
            f"A simulation of {days:,} days",
            "Lower days, or raise step_minutes.",
        ),
    ]
    if training.algorithm == "sga":
        longest_hours = -20 / math.log(training.discount)  # Its horizons are geometric.
        parts.append(
            Need(
                longest_hours * per_hour * per_step,
                f"Algorithm 1, with a mean horizon of {longest_hours / 20:,.0f} hours,",
                "Lower training.discount.",
            )
        )
    return parts


def _limit_files() -> list[Path]:
    """The memory limits of this process's control groups, and of those above them."""
    root, groups = Path("/sys/fs/cgroup"), {Path()}
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                groups |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    return [
        limit
        for group in groups
        for limit in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        )
    ]
