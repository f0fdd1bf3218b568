"""The kernels of one kind of play, and the memory in which they play a block of rollouts."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from abm.common.compiler.machine import Call, Function, aligned
from abm.common.compiler.threads import Task
from abm.equilibrium.compiled.draws import FIRST_ROLLOUT, PAST_HOURS, STEPS
from abm.equilibrium.compiled.households import OWN_BILL, UTILITY, GroupKernels
from abm.equilibrium.compiled.market import FEEDER_ROWS, PUBLIC_ROWS, TILE
from abm.equilibrium.play import Excess, Play, Wanted
from abm.signals.randomness import Draws


class Program(NamedTuple):
    """The kernels for one set of wanted results."""

    wanted: frozenset[Wanted]
    deviates: bool
    lanes: int
    shared: list[str]
    """The names of the rows of shared signals."""
    roots: list[str]
    """The names of the random streams."""
    signals: Function
    groups: list[GroupKernels]
    market: Function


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
    lanes, wanted = program.lanes, program.wanted
    # Odd numbers keep the rows from evicting each other from the cache.
    tiles, in_tile, prosumers = math.ceil(steps * lanes / TILE) | 1, TILE // lanes, prosumers | 1
    steps = tiles * in_tile
    kept = "gradient" in wanted
    found = {
        "shared": (steps, len(program.shared), lanes),
        "public": (len(PUBLIC_ROWS), steps, lanes),
        "feeder": (len(FEEDER_ROWS), steps, lanes),
        "loads": (tiles, prosumers, 2, in_tile, lanes),
        "own": (tiles, prosumers * program.deviates, 2, in_tile, lanes),
        "bills": (tiles, prosumers * ("payoffs" in wanted), in_tile, lanes),
    }
    for number, kernels in enumerate(program.groups):
        members, states = len(kernels.group.members), len(kernels.group.states)
        found[f"states {number}"] = (members, steps if kept else 1, states, lanes)
        draws = steps + PAST_HOURS + 1 if kept else 1
        found[f"noise {number}"] = (members, draws, len(kernels.normal_streams), lanes)
    return found


def bytes_needed(program: Program, prosumers: int, steps: int, dtype: type) -> int:
    return sum(_bytes(shape, dtype) for shape in shapes(program, prosumers, steps).values())


class Block:
    """A program bound to one thread's memory, for rollouts of up to `capacity` steps."""

    def __init__(self, program: Program, inputs: Inputs, arena: Arena, steps: int) -> None:
        self.program, self.inputs, self.capacity = program, inputs, steps
        lanes, dtype, prosumers = program.lanes, inputs.metered.dtype.type, len(inputs.metered)
        self.rows = rows = arena.arrays(shapes(program, prosumers, steps), dtype)
        if not program.deviates:
            rows["own"] = rows["loads"]
        self.job, self.roots = np.zeros(2, np.int64), np.zeros(len(program.roots), np.uint64)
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
            kept = {name: _any_step(rows[f"{name} {number}"]) for name in ("states", "noise")}
            size = len(kernels.group.members)
            passes = zip(self._forward, self.sums, inputs[:2], ("loads", "own"), strict=False)
            for calls, sums, parameters, loads in passes:
                arrays = {**common, **kept, "parameters": parameters, "loads": rows[loads]}
                calls.append((kernels.forward.bind(**arrays, sums=sums), size))
            if "gradient" in program.wanted and kernels.backward:
                self._backward.append((kernels.backward.bind(**arrays), size))
        tiled = {name: _in_tiles(rows[name]) for name in ("public", "feeder")}
        for name in ("loads", "own", "bills"):
            tiled[name] = rows[name].reshape(*rows[name].shape[:-2], TILE)
        self._market = program.market.bind(**tiled)

    def prepare(self, draws: Draws, starts: np.ndarray, steps: int) -> None:
        """For up to `lanes` rollouts, with the start of one for each lane."""
        program, rows, lanes = self.program, self.rows, self.program.lanes
        self.job[STEPS], self.job[FIRST_ROLLOUT] = steps, draws.first
        self.roots[:] = [draws.root(name) for name in program.roots]
        self.start[0] = starts
        self.counted[0, : draws.count], self.counted[0, draws.count :] = 1, 0
        self._count, self._steps = draws.count, steps
        self._tiles = tiles = math.ceil(steps * lanes / TILE)
        if used := steps % (TILE // lanes):  # The rest of the last tile must hold no stale values.
            rows["public"][:, steps : tiles * TILE // lanes] = 0
            rows["loads"][tiles - 1, ..., used:, :] = rows["own"][tiles - 1, ..., used:, :] = 0
        for number in range(len(program.groups) if self._backward else 0):
            rows[f"noise {number}"][:, :PAST_HOURS] = 0

    def stages(self, threads: int, seat: int = 0) -> list[list[Task]]:
        """The four kernels in their order, each as one task for each thread from this seat on."""
        forward = [call for calls in self._forward for call in calls]
        shared = forward, [(self._market, self._tiles)], self._backward
        return [
            [[self._signals.invocation(seat=seat)]],
            *([_share(calls, k, threads, seat + k) for k in range(threads)] for calls in shared),
        ]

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


def _share(calls: list[tuple[Call, int]], thread: int, threads: int, seat: int) -> Task:
    """One thread's share of each call's range."""
    task = []
    for turn, (call, size) in enumerate(calls):
        share = (thread + turn) % threads  # So that no thread gets every odd one out.
        task.append(call.invocation(size * share // threads, size * (share + 1) // threads, seat))
    return task


def _bytes(shape: tuple[int, ...], dtype: type) -> int:
    return -(-math.prod(shape) * np.dtype(dtype).itemsize // 64) * 64


def _in_tiles(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(*rows.shape[:-2], rows.shape[-2] * rows.shape[-1] // TILE, TILE)


def _any_step(rows: np.ndarray) -> np.ndarray:
    """Rows with room for one step take every step in that place."""
    strides = (rows.strides[0], 0, *rows.strides[2:])
    return as_strided(rows, strides=strides) if rows.shape[1] == 1 else rows
