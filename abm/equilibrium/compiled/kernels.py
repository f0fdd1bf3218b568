"""Numba kernels that play a block of rollouts: households, then the feeder, then the adjoint."""

import inspect
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from abm.equilibrium.compiled.network import (
    Network,
    add,
    charge,
    charge_congestion,
    clear,
    kernel,
    peak,
)
from abm.signals.randomness import branch

register_jitable(branch)

STEP, HOUR, DAY = range(3)

# Numba's disk cache watches only a kernel's own file. An argument whose type is named after the
# other files' contents makes it notice them too.
_SOURCES = b"".join(Path(inspect.getfile(part)).read_bytes() for part in (Network, branch))
SOURCE_STAMP = np.zeros(0, [(f"crc{zlib.crc32(_SOURCES)}", np.int8)])


class Code(NamedTuple):
    """A `Program` as numbers and arrays."""

    forward: int
    backward: int
    lanes: int
    lead: int
    steps_per_hour: int
    streams: np.ndarray
    """For each row of `private`: its clock and its shift."""
    sizes: np.ndarray
    normal: np.ndarray
    """The quantiles that a 16-bit draw picks from."""
    source_stamp: np.ndarray = SOURCE_STAMP


class Block(NamedTuple):
    """The inputs of some rollouts, laid out as `program` describes."""

    public: np.ndarray
    first: int
    """Where the block begins in the rows of `public`."""
    steps: int
    constants: np.ndarray
    """Shape [prosumer, name, lane]."""
    keys: np.ndarray
    """Shape [prosumer, stream, lane]."""


class Scratch(NamedTuple):
    """One thread's memory. With one slot for all households, each is rolled out a second time."""

    private: np.ndarray
    """Shape [slot, stream, row]."""
    work: np.ndarray
    """Shape [slot + 1, quantity, row]; the last slot is for a prosumer's deviation."""
    buses: np.ndarray
    kept: np.ndarray
    peaks: np.ndarray
    tile: np.ndarray
    out: np.ndarray
    """Rows: C, the potential's cost, one bill, all utilities."""
    by_lane: np.ndarray


@kernel
def play(
    code: Any,
    net: Any,
    block: Any,
    scratch: Any,
    weights: Any,
    deviations: Any,
    totals: Any,
    payoffs: Any,
    gradient: Any,
) -> None:
    """Roll out the policies in `weights` [prosumer, weight].

    Adds the discounted welfare and potential of each lane to `totals`. If they are not empty, also
    adds each prosumer's payoff to `payoffs` and its gradient, summed over lanes, to `gradient`:
    those of its row of `deviations`, with the others unchanged, if that is not empty.
    """
    size, lanes = block.steps * code.lanes, code.lanes
    discount = block.public[0, block.first : block.first + size]
    money_lmp = block.public[2, block.first : block.first + size]
    energy = block.public[3, block.first : block.first + size]
    buses, out, kept_all = scratch.buses, scratch.out, len(scratch.private) == len(weights)
    for bus in range(len(net.parent)):
        buses[0, bus, :size] = net.branch[bus, 3]
        buses[1, bus, :size] = net.branch[bus, 4]
    out[3, :size] = 0
    for n in range(len(weights)):
        slot = n if kept_all else 0
        work = scratch.work[slot]
        _fill(code, block, n, scratch.private[slot])
        _run(code.forward, code, block, n, weights, scratch.private[slot], work, scratch.by_lane)
        add(buses[0, net.bus[n]], work[0, :size])
        add(buses[1, net.bus[n]], work[1, :size])
        add(out[3], work[2, :size])
    clear(net, money_lmp, energy, buses, scratch.kept, scratch.tile, out)
    for slot in range(len(scratch.peaks)):
        scratch.peaks[slot] = peak(scratch.kept[0, slot], scratch.kept[1, slot], size)

    for n in range(len(weights) if len(totals) > 1 or len(payoffs) or len(gradient) else 0):
        private, metered = scratch.private[n if kept_all else 0], scratch.work[n if kept_all else 0]
        if not kept_all:
            _fill(code, block, n, private)
            _run(code.forward, code, block, n, weights, private, metered, scratch.by_lane)
        own, policy = (scratch.work[-1], deviations) if len(deviations) else (metered, weights)
        if len(deviations):
            _run(code.forward, code, block, n, policy, private, own, scratch.by_lane)
        charge(net, n, money_lmp, buses, own, metered, out)
        if len(scratch.peaks) and net.weights[4]:
            charge_congestion(net, n, size, scratch.kept, scratch.peaks, own, metered, out[2])
        if len(payoffs):
            _add_discounted(payoffs[n], discount, own[2], out[2])
        if len(gradient):
            for row in (own[3], own[4]):
                for i in range(size):
                    row[i] *= -discount[i]
            scratch.by_lane[:] = 0
            _run(code.backward, code, block, n, policy, private, own, scratch.by_lane)
            for k in range(gradient.shape[1]):
                for lane in range(lanes):
                    gradient[n, k] += scratch.by_lane[k, lane]
    for k in range(len(totals)):
        _add_discounted(totals[k], discount, out[3], out[k])


@kernel
def ascend(
    code: Any, net: Any, blocks: Any, steps: Any, first: Any, scratch: Any, policy: Any, move: Any
) -> None:
    """Plain gradient ascent in place, on one single-lane block after another.

    `policy` is the weights, room for them in the kernels' precision, and room for their gradient.
    `move` [prosumer, action, feature, feature] takes a gradient to the change of the weights.
    """
    weights, single, gradient = policy
    nothing = gradient[:0]
    width = move.shape[2]
    for k in range(len(steps)):
        for n in range(len(weights)):
            for j in range(weights.shape[1]):
                single[n, j], gradient[n, j] = weights[n, j], 0
        block = Block(blocks.public, first[k], steps[k], blocks.constants[k], blocks.keys[k])
        play(code, net, block, scratch, single, single[:0], nothing, nothing, gradient)
        for n in range(len(weights)):
            for action in range(move.shape[1]):
                for j in range(width):
                    change = 0.0
                    for i in range(width):
                        change += move[n, action, j, i] * gradient[n, action * width + i]
                    weights[n, action * width + j] += change


@kernel
def _add_discounted(total: Any, discount: Any, gain: Any, cost: Any) -> None:
    lanes = np.uint64(len(total))
    for step in range(np.uint64(len(discount)) // lanes):
        for lane in range(lanes):
            i = step * lanes + lane
            total[lane] += np.float64(discount[i]) * (np.float64(gain[i]) - np.float64(cost[i]))


@kernel
def _fill(code: Any, block: Any, n: int, private: Any) -> None:
    """Prosumer n's random numbers, as `abm.signals.randomness` addresses them."""
    lanes, steps = code.lanes, block.steps
    for stream in range(len(code.streams)):
        clock, shift = code.streams[stream]
        row, keys = private[stream, code.lead * lanes :], block.keys[n, stream]
        if clock == DAY:
            _fill_daily(row, keys, block.public[1, block.first :], shift, steps)
        elif clock == STEP:
            _fill_normal(row, keys, code.normal, steps, 1)
        else:
            repeat = code.steps_per_hour
            _fill_normal(row, keys, code.normal, (steps + repeat - 1) // repeat, repeat)
            row[:lanes] = 0
            for step in range(steps if repeat > 1 else 0):
                for lane in range(lanes if step % repeat else 0):
                    row[step * lanes + lane] = row[(step - 1) * lanes + lane]


@kernel
def _fill_normal(row: Any, keys: Any, normal: Any, count: int, spacing: int) -> None:
    """Writes whole words of four draws, so the row needs room for three more than `count`."""
    lanes = np.uint64(len(keys))
    stride, sixteen = lanes * np.uint64(spacing), np.uint64(16)
    for group in range(np.uint64((count + 3) // 4)):
        for lane in range(lanes):
            word, place = branch(keys[lane], group), np.uint64(4) * group * stride + lane
            for _ in range(4):
                row[place] = normal[np.uint16(word)]
                word, place = word >> sixteen, place + stride


@kernel
def _fill_daily(row: Any, keys: Any, day: Any, shift: int, steps: int) -> None:
    lanes = np.uint64(len(keys))
    for lane in range(lanes):
        today, value = day[lane] - 1, 0.0
        for step in range(np.uint64(steps)):
            i = step * lanes + lane
            if day[i] != today:
                today, index = day[i], np.uint64(day[i] + shift)
                word = branch(keys[lane], index >> np.uint64(2))
                value = (np.uint16(word >> np.uint64(16) * (index & np.uint64(3))) + 0.5) / 65536
            row[i] = value


@kernel
def _run(
    address: int, code: Any, block: Any, n: int, weights: Any, private: Any, work: Any, out: Any
) -> None:
    public = block.public[0, block.first :]
    arrays = (weights[n], code.sizes[n], block.constants[n], public, private, work, out)
    sizes = (block.steps, block.public.shape[1], private.shape[1], work.shape[1])
    _call(address, arrays, sizes)  # type: ignore[call-arg]


@intrinsic
def _call(typing_context: Any, address: Any, arrays: Any, sizes: Any) -> Any:
    """Call the machine code at an address with the arrays' pointers, then the sizes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], i)).data
            for i, kind in enumerate(arrays)
        ]
        arguments += [builder.extract_value(values[2], i) for i in range(len(sizes))]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(address, arrays, sizes), emit
