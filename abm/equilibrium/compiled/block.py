"""The kernels of one kind of play, and the memory in which they play a block of rollouts."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from abm.common.compiler import threads
from abm.common.compiler.machine import Call, Function, aligned
from abm.common.compiler.threads import Task
from abm.equilibrium.compiled.draws import BEGIN, FIRST_ROLLOUT, JOB, PAST_HOURS, STEPS, TILE_MASK
from abm.equilibrium.compiled.households import OWN_BILL, UTILITY, GroupKernels
from abm.equilibrium.compiled.market import FEEDER_ROWS, PUBLIC_ROWS
from abm.equilibrium.play import Excess, Play, Wanted
from abm.policies.trained import Policy
from abm.signals.randomness import Draws

_WINDOW = 128  # Tiles; a power of two.

_Calls = list[tuple[Call, int, int]]


class Program(NamedTuple):
    """The kernels for one set of wanted results."""

    wanted: frozenset[Wanted]
    deviates: bool
    lanes: int
    tile: int
    """The numbers in a vector of the market's kernel."""
    shared: list[str]
    """The names of the rows of shared signals."""
    roots: list[str]
    """The names of the random streams."""
    signals: Function
    groups: list[GroupKernels]
    market: Function
    in_windows: bool = False
    """Whether only the loads of a window of steps are held, which leaves none for a gradient."""


class Inputs(NamedTuple):
    """What all blocks of a play read. It is filled in place, since kernels are bound to it."""

    metered: np.ndarray
    """The policies' parameters; shape [prosumers, weights]."""
    own: np.ndarray
    """Those of the deviation."""
    levels: np.ndarray
    discount: np.ndarray
    recorded: np.ndarray
    profiles: Mapping[str, np.ndarray]
    by_name: tuple[Mapping[str, np.ndarray], ...]
    """Views of `metered` and of `own`, in the shapes of a policy's parameters."""

    @np.errstate(over="ignore")
    def fill(self, *policies: Policy | None) -> None:
        """With the parameters of the metered policy, and of the deviation."""
        for views, policy in zip(self.by_name, policies, strict=True):
            if policy is not None:
                for name, view in views.items():
                    view[...] = policy.parameters[name]


class Arena:
    """One thread's memory, which blocks of any shape take turns to use."""

    def __init__(self) -> None:
        self._memory = aligned((0,), np.uint8)
        self.blocks: dict[object, Block] = {}

    def arrays(self, shapes: Mapping[str, tuple[int, ...]], dtype: type) -> dict[str, np.ndarray]:
        sizes = {name: _bytes(shape, dtype) for name, shape in shapes.items()}
        if sum(sizes.values()) > len(self._memory):
            self.blocks.clear()
            del self._memory  # Before its successor is made.
            self._memory = aligned((sum(sizes.values()),), np.uint8)
        arrays, first = {}, 0
        for name, shape in shapes.items():
            values: np.ndarray = self._memory[first : first + sizes[name]].view(dtype)
            arrays[name], first = values[: math.prod(shape)].reshape(shape), first + sizes[name]
        return arrays


def shapes(program: Program, prosumers: int, steps: int) -> dict[str, tuple[int, ...]]:
    """Of a block's large arrays."""
    lanes, tile, wanted = program.lanes, program.tile, program.wanted
    # Odd numbers keep the rows from evicting each other from the cache.
    tiles, in_tile, prosumers = math.ceil(steps * lanes / tile) | 1, tile // lanes, prosumers | 1
    steps = tiles * in_tile
    kept, held = "gradient" in wanted, _WINDOW if program.in_windows else tiles
    found = {
        "shared": (steps, len(program.shared), lanes),
        "public": (len(PUBLIC_ROWS), steps, lanes),
        "feeder": (len(FEEDER_ROWS), steps, lanes),
        "loads": (held, prosumers, 2, in_tile, lanes),
        "own": (held, prosumers * program.deviates, 2, in_tile, lanes),
        "bills": (tiles, prosumers * ("payoffs" in wanted), in_tile, lanes),
    }
    for number, kernels in enumerate(program.groups):
        members = len(kernels.group.members)
        found[f"kept {number}"] = (members, steps if kept else 1, len(kernels.kept), lanes)
        draws = steps + PAST_HOURS + 1 if kept else 1
        found[f"noise {number}"] = (members, draws, len(kernels.normal_streams), lanes)
        passes = 1 + program.deviates
        found[f"paused {number}"] = (
            passes,
            members * program.in_windows,
            kernels.paused_values,
            lanes,
        )
    return found


def bytes_needed(program: Program, prosumers: int, steps: int, dtype: type) -> int:
    return sum(_bytes(shape, dtype) for shape in shapes(program, prosumers, steps).values())


class Block:
    """A program bound to one thread's memory, for rollouts of up to `capacity` steps."""

    def __init__(self, program: Program, inputs: Inputs, arena: Arena, steps: int) -> None:
        self.program, self.inputs, self.capacity = program, inputs, steps
        lanes, dtype, prosumers = program.lanes, inputs.metered.dtype.type, len(inputs.metered)
        self.rows = rows = arena.arrays(shapes(program, prosumers, steps), dtype)
        self._in_tile, self._window = program.tile // lanes, len(rows["loads"])
        if not program.deviates:
            rows["own"] = rows["loads"]
        self.job, self.roots = np.zeros(len(JOB), np.int64), np.zeros(len(program.roots), np.uint64)
        self.job[TILE_MASK] = _WINDOW - 1 if program.in_windows else -1
        self.start, self.counted = np.zeros((1, lanes)), np.zeros((1, lanes), dtype)
        self.sums = aligned((1 + program.deviates, prosumers, 2, lanes), dtype)
        self.gradient = np.zeros_like(
            inputs.metered if "gradient" in program.wanted else rows["own"][:0]
        )
        common = {
            "job": self.job,
            "roots": self.roots.view(np.int64),
            "start": self.start,
            "counted": self.counted,
            "shared": rows["shared"],
            "public": rows["public"],
            "gradient": self.gradient,
            "levels": inputs.levels,
            "discount": inputs.discount,
            "recorded": inputs.recorded,
            **inputs.profiles,
        }
        self._signals = program.signals.bind(**common)
        self._forward: list[list[tuple[Call, int]]] = [[] for _ in self.sums]
        self._backward: list[tuple[Call, int]] = []
        for number, kernels in enumerate(program.groups):
            kept = {name: _any_step(rows[f"{name} {number}"]) for name in ("kept", "noise")}
            size = len(kernels.group.members)
            for turn, calls in enumerate(self._forward):
                arrays = {**common, **kept, "parameters": inputs[turn], "sums": self.sums[turn]}
                arrays["loads"] = rows[("loads", "own")[turn]]
                paused = rows[f"paused {number}"][turn]
                calls.append((kernels.forward.bind(**arrays, paused=paused), size))
            if "gradient" in program.wanted and kernels.backward:
                self._backward.append((kernels.backward.bind(**arrays), size))
        tiled = {name: _in_tiles(rows[name], program.tile) for name in ("public", "feeder")}
        for name in ("loads", "own", "bills"):
            tiled[name] = rows[name].reshape(*rows[name].shape[:-2], program.tile)
        self._market = program.market.bind(**tiled, job=self.job)
        self._stages: dict[int, list[list[Task]]] = {}
        self._source, self._count = (-1, ""), 0

    def prepare(self, draws: Draws, starts: np.ndarray, steps: int) -> None:
        """For up to `lanes` rollouts, with the start of one for each lane."""
        self.job[FIRST_ROLLOUT], self.start[0] = draws.first, starts
        if self._source != (draws.seed, draws.purpose):
            self.roots[:] = [draws.root(name) for name in self.program.roots]
        if self._count != draws.count:
            self.counted[0, : draws.count], self.counted[0, draws.count :] = 1, 0
        self._source, self._count = (draws.seed, draws.purpose), draws.count
        self.job[STEPS] = self._steps = steps
        self._tiles = -(-steps // self._in_tile)
        self._open_window(0)

    @cached_property
    def task(self) -> Task:
        """The whole play on one thread, if it is not in windows."""
        return Task(call for (calls,) in self._shares(1) for call in calls)

    def run(self, cores: int) -> None:
        """The whole play, with each kernel shared among so many threads."""
        if cores not in self._stages:
            self._stages[cores] = [list(map(Task, stage)) for stage in self._shares(cores)]
        signals, forward, market, backward = self._stages[cores]
        threads.run(signals)
        for first in range(0, self._tiles, self._window):
            self._open_window(first)
            threads.run(forward)
            threads.run(market)
        threads.run(backward)

    def _shares(self, cores: int) -> list[list[_Calls]]:
        """Of each of the four kernels, what each thread calls."""

        def share(groups: list[tuple[Call, int]], thread: int) -> _Calls:
            # In turns, so that no thread gets every odd one out.
            places = ((thread + turn) % cores for turn in range(len(groups)))
            return [
                (call, size * place // cores, size * (place + 1) // cores)
                for (call, size), place in zip(groups, places, strict=True)
            ]

        return [
            [[(self._signals, 0, 0)]],
            # A member's passes stay on one thread: the last one's states must be those kept.
            [[call for each in self._forward for call in share(each, k)] for k in range(cores)],
            [[(self._market, k, cores)] for k in range(cores)],
            [share(self._backward, k) for k in range(cores)],
        ]

    def _open_window(self, first: int) -> None:
        """From this tile on."""
        rows, last = self.rows, min(first + self._window, self._tiles)
        end = min(last * self._in_tile, self._steps)
        self.job[BEGIN:TILE_MASK] = first * self._in_tile, end, first, last - first
        if used := end % self._in_tile:  # The rest of the last tile must hold no stale values.
            rows["public"][:, end : last * self._in_tile] = 0
            for name in ("loads", "own")[: len(self._forward)]:
                rows[name][(last - 1) % self._window, ..., used:, :] = 0

    def results(self) -> Play:
        """Once all stages have run. The rollouts' summed gradient is in `gradient`."""
        count, steps = self._count, self._steps
        wanted, discount, found = self.program.wanted, self.inputs.discount[:steps], Play()
        feeder = dict(zip(FEEDER_ROWS, self.rows["feeder"][:, :steps, :count], strict=True))

        def discounted(values: np.ndarray) -> np.ndarray:
            return np.einsum("t,...tl->...l", discount, values, dtype=float)

        if wanted & {"welfare", "potential"}:
            sums = self.sums[0, ..., :count].sum(axis=0, dtype=float)
        if "welfare" in wanted:
            found = found._replace(welfare=sums[UTILITY] - discounted(feeder["welfare"]))
        if "potential" in wanted:
            own = sums[UTILITY] - sums[OWN_BILL]
            found = found._replace(potential=own - discounted(feeder["potential"]))
        if "payoffs" in wanted:
            sums = self.sums[-1, ..., :count].astype(float)
            tiled = self.rows["bills"][: self._tiles, : len(sums)]
            weight = np.zeros(tiled.shape[::2])
            weight.flat[:steps] = discount
            bills = sums[:, OWN_BILL] + np.einsum("ts,tnsl->nl", weight, tiled[..., :count])
            found = found._replace(payoffs=(sums[:, UTILITY] - bills).T)
        if "limits" in wanted:
            found = found._replace(limits=np.stack([feeder[n].T for n in Excess._fields], axis=-1))
        return found


def _bytes(shape: tuple[int, ...], dtype: type) -> int:
    return -(-math.prod(shape) * np.dtype(dtype).itemsize // 64) * 64


def _in_tiles(rows: np.ndarray, tile: int) -> np.ndarray:
    return rows.reshape(*rows.shape[:-2], rows.shape[-2] * rows.shape[-1] // tile, tile)


def _any_step(rows: np.ndarray) -> np.ndarray:
    """Rows with room for one step take every step in that place."""
    strides = (rows.strides[0], 0, *rows.strides[2:])
    return as_strided(rows, strides=strides) if rows.shape[1] == 1 else rows
