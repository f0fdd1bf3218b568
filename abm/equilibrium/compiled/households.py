"""The kernels of a group of households: their rollouts, and the adjoint of those.

Both take a range of the group's members. The last axis of all rows is the lane.

    parameters  [prosumer, weight]      the policies
    levels      [prosumer, action]      of their exploration
    shared      [step, name]            the signals that all share
    profile ... [series, step]          the households' own series, over the whole period
    start       [1]                     the step of that period at which each lane starts
    discount    [step]                  each step's weight, times its hours
    loads       [tile, prosumer, part, step in the tile]
                                        p and q; for the adjoint, the bill's derivatives in them
    sums        [prosumer, part]        the discounted utility, and the household's own bill
    kept        [member, step, value]   for the adjoint: the states, and `Group.kept_actions`
    noise       [member, draw, name]    for it too: the normal draws, after `PAST_HOURS` zeros
    paused      [member, value]         what the forward pass needs to go on in the next window
    counted     [1]                     1 in the lanes that hold a rollout
    gradient    [prosumer, weight]      of the payoff, summed over those lanes
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from abm.common import ops
from abm.common.compiler.kernel import Kernel
from abm.common.compiler.machine import Function
from abm.common.compiler.tracing import Evaluation, Expression, gradient, is_zero
from abm.equilibrium.compiled.draws import PAST_HOURS, DailyDraws, DrawKernel, NormalDraws, by_name
from abm.equilibrium.compiled.household_formulas import Group, HouseholdFormulas
from abm.equilibrium.compiled.step_sums import StepSums

P, Q = range(2)
UTILITY, OWN_BILL = range(2)

_AHEAD = 8  # Steps.


@lru_cache(maxsize=8)
def household_kernels(
    formulas: HouseholdFormulas,
    noisy: tuple[int, ...],
    shared_streams: tuple[str, ...],
    steps_per_hour: int,
    dtype: type,
    lanes: int,
    tile: int,
) -> tuple[list[str], list[str], list["GroupKernels"]]:
    """The names of the shared signals and of the random streams that are read, and the kernels.

    They are kept, since the next tariff, stage or evaluation mostly has the same households.
    """
    groups = formulas.groups(noisy)
    read = [name.removeprefix("shared ") for group in groups for name in group.inputs("shared")]
    streams = [formulas.streams[name].name for group in groups for name in group.inputs("draw")]
    shared = list(dict.fromkeys(["day", *read]))
    roots = list(dict.fromkeys([*shared_streams, *streams]))
    shape = steps_per_hour, dtype, lanes, tile
    return shared, roots, [GroupKernels(formulas, group, shared, roots, *shape) for group in groups]


class GroupKernels:
    """`shared` and `roots` name the rows of those arrays."""

    def __init__(
        self,
        formulas: HouseholdFormulas,
        group: Group,
        shared: Sequence[str],
        roots: Sequence[str],
        steps_per_hour: int,
        dtype: type,
        lanes: int,
        tile: int,
    ) -> None:
        self.formulas, self.group, self.shared, self.roots = formulas, group, shared, roots
        self.steps_per_hour, self.dtype, self.lanes = steps_per_hour, dtype, lanes
        self.steps_in_tile = tile // lanes
        streams = [formulas.streams[name] for name in group.inputs("draw")]
        self.normal_streams = by_name(streams)
        self.daily_streams = [stream for stream in streams if stream.clock == "day"]
        lags = sum(1 - min(s.shift for s in each) for each in self.normal_streams.values())
        self.paused_values = len(group.states) + 2 + lags
        self.kept = [*(state.now for state in group.states), *group.kept_actions]

    @cached_property
    def forward(self) -> Function:
        code, group = _Code(self), self.group
        kernel = code.kernel
        sums, paused = kernel.array("sums", 2), kernel.array("paused", 2)
        for member in kernel.loop(kernel.first, kernel.last):
            home = _Home(code, member, group.outputs, direction=1)
            states = [kernel.variable(home.fixed(state.start)) for state in group.states]
            utility, bill = kernel.variable(), kernel.variable()
            normals = {
                name: NormalDraws(code.draws, streams, self.steps_per_hour, home.prosumer)
                for name, streams in self.normal_streams.items()
            }
            carried = [*states, utility, bill, *(x for n in normals.values() for x in n.lagged)]
            with kernel.when(code.draws.begin >= 1):
                for row, variable in enumerate(carried):
                    variable.value = paused[member, row]
            for hour in kernel.loop(0, PAST_HOURS):
                for row in range(len(normals)):
                    code.noise[member, hour, row] = 0
            for time in kernel.loop(code.draws.begin, code.draws.end):
                known = {s.now.name: now.value for s, now in zip(group.states, states, strict=True)}
                for row, (name, normal) in enumerate(normals.items()):
                    normal.advance(time)
                    place = time // normal.steps_per_draw + PAST_HOURS
                    code.noise[member, place, row] = normal.lagged[0].value
                    for stream in self.normal_streams[name]:
                        known[f"draw {stream.label}"] = normal.lagged[-stream.shift].value
                value_of = home.at(time, known)
                for row, node in enumerate(self.kept):
                    code.kept[member, time, row] = value_of(node)
                for state, variable in zip(group.states, states, strict=True):
                    variable.value = value_of(state.after)
                home.prefetch(time + _AHEAD)
                code.loads[home.place(time, P)] = value_of(group.p)
                code.loads[home.place(time, Q)] = value_of(group.q)
                utility.value += code.discount[time] * value_of(group.utility)
                bill.value += code.discount[time] * value_of(group.bill)
            sums[home.prosumer, UTILITY], sums[home.prosumer, OWN_BILL] = utility.value, bill.value
            with kernel.when(code.draws.end < code.draws.steps):
                for row, variable in enumerate(carried):
                    paused[member, row] = variable.value
        return kernel.compile()

    @cached_property
    def backward(self) -> Function | None:
        """None if the group has nothing to control."""
        group, graph = self.group, self.formulas.graph
        weights = [graph.input(name) for name in group.inputs("weight")]
        discount, later = graph.input("discount"), [f"later {s.now.name}" for s in group.states]
        seeds = [
            (group.p, -discount * graph.input("marginal p")),
            (group.q, -discount * graph.input("marginal q")),
            (group.utility, discount),
            (group.bill, -discount),
            *((s.after, graph.input(name)) for s, name in zip(group.states, later, strict=True)),
        ]
        slopes = gradient(seeds, [*(state.now for state in group.states), *weights])
        by_weight = {
            int(weight.name.split()[1]): slope
            for weight, slope in zip(weights, slopes[len(later) :], strict=True)
            if not is_zero(slope)
        }
        if not by_weight:
            return None

        code = _Code(self)
        kernel, sums = code.kernel, StepSums(code.kernel, list(by_weight.values()))
        result, counted = kernel.array("gradient", 2, table=True), kernel.array("counted", 1)
        # Last member first, so that what the forward pass kept is read in one unbroken run.
        for member in kernel.loop(kernel.first, kernel.last, reverse=True):
            home = _Home(code, member, slopes, direction=-1)
            carried = [kernel.variable() for _ in later]
            for time in sums.steps(code.draws.steps):
                known = {name: value.value for name, value in zip(later, carried, strict=True)}
                known |= self._recorded(code, member, time)
                home.prefetch(time - time.at_most(_AHEAD))
                known["discount"] = code.discount[time]
                known["marginal p"] = code.loads[home.place(time, P)]
                known["marginal q"] = code.loads[home.place(time, Q)]
                value_of = home.at(time, known)
                for row, node in enumerate(self.kept):
                    value_of.known[node.number] = code.kept[member, time, row]
                for variable, slope in zip(carried, slopes, strict=False):
                    variable.value = value_of(slope)
                sums.add(value_of)
            places = kernel.table(np.array(list(by_weight)))
            for entry in kernel.loop(0, len(by_weight)):
                total = ops.where(counted[0] > 0, sums.totals[entry], 0.0)
                result[home.prosumer, places[entry]] = total
        return kernel.compile()

    def _recorded(self, code: "_Code", member: Any, time: Any) -> dict[str, Any]:
        """The normal draws that the forward pass kept of a step."""
        known = {}
        for row, streams in enumerate(self.normal_streams.values()):
            for stream in streams:
                draw = time // self.steps_per_hour if stream.clock == "hour" else time
                place = draw + (PAST_HOURS + stream.shift)
                known[f"draw {stream.label}"] = code.noise[member, place, row]
        return known


class _Code:
    """One of the two kernels while it is being written, with the arrays that both use."""

    def __init__(self, kernels: GroupKernels) -> None:
        self.of, self.kernel = kernels, Kernel(kernels.dtype, kernels.lanes)
        kernel = self.kernel
        self.draws, self.members = (
            DrawKernel(kernel, kernels.roots),
            kernel.table(kernels.group.members),
        )
        self.loads = kernel.array("loads", 4)
        self.kept, self.noise = kernel.array("kept", 3), kernel.array("noise", 3)
        self.shared, self.discount = (
            kernel.array("shared", 2),
            kernel.array("discount", 1, table=True),
        )
        self.parameters, self.levels = (
            kernel.array(n, 2, table=True) for n in ("parameters", "levels")
        )


class _Home:
    """The inputs of one member. What stays the same all rollout is computed here, once."""

    def __init__(
        self, code: _Code, member: Any, outputs: Sequence[Expression], direction: int
    ) -> None:
        self._code, self._member, self.prosumer = code, member, code.members[member]
        self._formulas, self._streams = code.of.formulas, code.of.formulas.streams
        self._daily = DailyDraws(code.draws, code.of.daily_streams, self.prosumer, direction)
        self._profiles = {name: self._profile(name) for name in code.of.group.inputs("profile")}
        self.fixed = Evaluation(self._read_fixed)
        self.fixed.prepare(outputs, self._is_fixed)

    def place(self, time: Any, part: int) -> tuple[Any, ...]:
        """Of a step in `loads`."""
        in_tile = self._code.of.steps_in_tile
        return time // in_tile & self._code.draws.tile_mask, self.prosumer, part, time % in_tile

    def prefetch(self, time: Any) -> None:
        """The processor cannot foresee the next tile, and is late with what is kept of a step."""
        code = self._code
        for part in (P, Q):
            code.loads.prefetch(self.place(time, part))
        for row in range(len(code.of.kept)):
            code.kept.prefetch((self._member, time, row))
        for row, (stream, *_) in enumerate(code.of.normal_streams.values()):
            if stream.clock == "step":
                code.noise.prefetch((self._member, time + PAST_HOURS, row))

    def at(self, time: Any, known: dict[str, Any]) -> Evaluation:
        """The formulas at one step. Weights are read where they are used: registers are scarce."""
        code = self._code
        if self._daily.today:
            self._daily.move_to(code.shared[time, code.of.shared.index("day")])

        def read(name: str) -> Any:
            kind, _, key = name.partition(" ")
            if name in known:
                return known[name]
            if kind == "weight":
                return code.parameters[self.prosumer, int(key)]
            if kind == "profile":
                table, row, start = self._profiles[name]
                return table[row, start + time]
            if kind == "shared":
                return code.shared[time, code.of.shared.index(key)]
            return self._daily.today[self._streams[name]].value

        return Evaluation(read, self.fixed.known)

    def _profile(self, name: str) -> tuple[Any, Any, Any]:
        """Its table, the member's row in that, and each lane's first step."""
        kernel = self._code.kernel
        row = kernel.table(self._formulas.profile_rows[name])[self.prosumer]
        start = kernel.words(kernel.array("start", 1, np.float64)[0])
        return kernel.array(name, 2, np.float32, table=True), row, start

    def _is_fixed(self, name: str) -> bool:
        drawn_once = name in self._streams and self._streams[name].clock == "once"
        return drawn_once or name in self._formulas.sizes or name.startswith("noise ")

    def _read_fixed(self, name: str) -> Any:
        code = self._code
        if name in self._formulas.sizes:
            sizes = self._formulas.sizes[name][code.of.group.members]
            return code.kernel.table(sizes.astype(float))[self._member]
        if name.startswith("noise "):
            return code.levels[self.prosumer, int(name.split()[1])]
        return code.draws.uniform(code.draws.keys(self._streams[name].name, self.prosumer))
