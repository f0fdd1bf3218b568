"""Compile one household's rollout, and its adjoint, for a block of rollouts side by side.

Both functions take the pointers in `ARRAYS`, then the numbers in `SIZES`. A row of an array holds
one quantity, step after step, with one value for each lane:

    weights    [actions * (features + 1)]  the affine policy
    sizes      [...]                       the household's sizes, as in `Program.sizes`
    constants  [name, lane]                what is drawn once for a rollout
    public     [name, step * lane]         inputs that all prosumers share
    private    [stream, step * lane]       the household's random numbers, after `lead` steps
    work       [row, step * lane]          p, q, hourly utility, adjoints of p and q, the states
    gradient   [weight, lane]              the adjoint adds to it
"""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils

from abm.devices.households import HouseholdStep
from abm.equilibrium.compiled.tracing import Traced, Tracer
from abm.scenario.setup import Setup
from abm.signals.exogenous import NOISE_HOURS
from abm.signals.randomness import Draws, Stream

ARRAYS = ("weights", "sizes", "constants", "public", "private", "work", "gradient")
SIZES = ("steps", "public_stride", "private_stride", "work_stride")
MARKET_ROWS = ("weight", "day", "money_lmp", "energy_price")
"""The first rows of `public`, which the kernels read too."""
FIRST_STATE_ROW = 5

_INDEX = ir.IntType(64)


class Program:
    """The compiled household of a scenario, and the order in which it expects its inputs.

    Attributes:
        sizes: Shape [prosumers, ...]. The level of each action's noise comes first.
        public, constants, streams: The inputs that the formulas read, in the order of their rows.
        forward, backward: The addresses of the two functions.
    """

    def __init__(self, setup: Setup, dtype: type, lanes: int, noise: dict[int, Stream]) -> None:
        self.setup, self.dtype, self.lanes = setup, dtype, lanes
        self.noise = noise
        self.lead = (NOISE_HOURS - 1) * setup.signals.steps_per_hour
        self.public: list[str] = list(MARKET_ROWS)
        self.constants: list[str] = []
        self.streams: list[Stream] = []
        self.state_count = 0
        self._sizes: list[np.ndarray] = []
        self._constant_names = set(setup.signals.constants(Draws(0, "training")))
        self._machine_code: list[binding.ExecutionEngine] = []
        self.forward = self._address(self._emit_forward)
        self.sizes: np.ndarray = np.stack(self._sizes, axis=1).astype(dtype)

    @cached_property
    def backward(self) -> int:
        return self._address(self._emit_backward)

    def _address(self, emit: Callable[["_Function"], None]) -> int:
        module = ir.Module()
        emit(_Function(self, module, emit.__name__))
        self._machine_code.append(_compile(str(module)))  # The code lives as long as this does.
        return self._machine_code[-1].get_function_address(emit.__name__)

    def _emit_forward(self, f: "_Function") -> None:
        start = _flat(f.homes.start(_Lazy(f.constant)))
        self.state_count, self._sizes = len(start), f.sizes
        cells = [f.cell(value) for value in start.values()]
        with cgutils.for_range(f.builder, f.argument["steps"]) as loop:
            state = [Traced(f.tracer, f.builder.load(cell)) for cell in cells]
            step = f.step(loop.index, dict(zip(start, state, strict=True)))[0]
            for row, value in (*enumerate(f.outputs(step)), *enumerate(state, FIRST_STATE_ROW)):
                f.tracer.store(value, *f.place("work", row, loop.index))
            after = _flat(step.states)
            for key, cell in zip(start, cells, strict=True):
                f.builder.store(f.tracer.code(after[key]), cell)
        f.builder.ret_void()

    def _emit_backward(self, f: "_Function") -> None:
        tracer, build = f.tracer, f.builder
        keys = list(_flat(f.homes.start(_Lazy(f.constant))))
        cells = [f.cell(0.0) for _ in keys]
        with cgutils.for_range(build, f.argument["steps"]) as loop:
            time = build.sub(build.sub(f.argument["steps"], _INDEX(1)), loop.index)
            rows = range(FIRST_STATE_ROW, FIRST_STATE_ROW + len(keys))
            state = [tracer.load(*f.place("work", row, time)).variable() for row in rows]
            step, weights = f.step(time, dict(zip(keys, state, strict=True)))
            seeds = [tracer.load(*f.place(*at, time)) for at in (("work", 3), ("work", 4))]
            seeds.append(tracer.load(*f.place("public", 0, time)))
            seeds += [Traced(tracer, build.load(cell)) for cell in cells]
            after = _flat(step.states)
            outputs = [*f.outputs(step), *(after[key] for key in keys)]
            adjoints = tracer.adjoints(zip(outputs, seeds, strict=True), state + weights)
            for cell, adjoint in zip(cells, adjoints, strict=False):
                build.store(tracer.code(adjoint), cell)
            for index, adjoint in enumerate(adjoints[len(keys) :]):
                place = f.argument["gradient"], _INDEX(index * self.lanes)
                tracer.store(tracer.load(*place) + adjoint, *place)
        build.ret_void()


class _Function:
    """One of the two functions while it is being written."""

    def __init__(self, program: Program, module: ir.Module, name: str) -> None:
        self.program, setup = program, program.setup
        scalar = ir.FloatType() if program.dtype is np.float32 else ir.DoubleType()
        types = [scalar.as_pointer()] * len(ARRAYS) + [_INDEX] * len(SIZES)
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), types), name)
        for pointer in function.args[: len(ARRAYS)]:
            pointer.add_attribute("noalias")
        self.argument = dict(zip(ARRAYS + SIZES, function.args, strict=True))
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.tracer = Tracer(self.builder, scalar, program.lanes)
        self.sizes: list[np.ndarray] = []
        ones = np.ones(len(setup.households))
        self.noise_levels = {action: self._size(ones) for action in program.noise}
        self.per_kw = self._size(ones / setup.units.base_kw)
        self.per_currency = self._size(ones * setup.units.per_currency / setup.step_hours)
        self.homes = setup.households.converted(self._size_or_constant)

    def step(self, time: ir.Value, state: dict[tuple[str, str], Any]) -> tuple[HouseholdStep, list]:
        """Trace one step. Also returns the weights, as variables."""
        setup = self.program.setup
        drawn: Any = _Lazy(lambda name: self._input(name, time))
        now: Any = ChainMap(setup.signals.private(drawn), drawn)
        states: dict[str, dict[str, Any]] = {name: {} for name in self.homes.devices}
        for (device, key), value in state.items():
            states[device][key] = value
        features = [*setup.features(self.homes, states, now), 1.0]
        weights, actions = [], []
        for action in range(len(self.homes.actions)):
            places = range(action * len(features), (action + 1) * len(features))
            row = [self.tracer.broadcast(self.argument["weights"], i).variable() for i in places]
            noise = 0.0
            if action in self.program.noise:
                noise = self.noise_levels[action] * now[self.program.noise[action].label]
            # The states come last in the sum, since the next step waits for them.
            actions.append(
                sum((w * x for w, x in zip(row[::-1], features[::-1], strict=True)), noise)
            )
            weights += row
        return self.homes.step(states, actions, now), weights

    def outputs(self, step: HouseholdStep) -> list[Any]:
        return [
            step.p_kw * self.per_kw,
            step.q_kvar * self.per_kw,
            step.utility * self.per_currency,
        ]

    def cell(self, value: Any) -> ir.Value:
        """A place for a value that one step hands to the next."""
        return cgutils.alloca_once_value(self.builder, self.tracer.code(value))

    def place(self, array: str, row: int, time: ir.Value) -> tuple[ir.Value, ir.Value]:
        build = self.builder
        start = build.mul(self.argument[f"{array}_stride"], _INDEX(row))
        return self.argument[array], build.add(start, build.mul(time, _INDEX(self.program.lanes)))

    def constant(self, name: str) -> Traced:
        row = _row(self.program.constants, name)
        return self.tracer.load(self.argument["constants"], _INDEX(row * self.program.lanes))

    def _input(self, name: str, time: ir.Value) -> Traced:
        program, signals = self.program, self.program.setup.signals
        if name in program._constant_names:
            return self.constant(name)
        streams = (*signals.streams, *program.noise.values())
        stream = next((stream for stream in streams if stream.label == name), None)
        if stream is None:
            return self.tracer.load(*self.place("public", _row(program.public, name), time))
        offset = program.lead
        if stream.clock == "hour":  # An earlier hour's noise is the same row, further back.
            offset += stream.shift * signals.steps_per_hour
            stream = stream._replace(shift=0)
        time = self.builder.add(time, _INDEX(offset))
        return self.tracer.load(*self.place("private", _row(program.streams, stream), time))

    def _size(self, values: np.ndarray) -> Traced:
        self.sizes.append(values)
        return self.tracer.broadcast(self.argument["sizes"], len(self.sizes) - 1)

    def _size_or_constant(self, values: np.ndarray) -> Any:
        """A size that is 0 or 1 for all, as a lossless battery's, takes its code away with it."""
        if values[0] in (0, 1) and (values == values[0]).all():
            return float(values[0])
        return self._size(values)


class _Lazy(Mapping[str, Any]):
    """Inputs that are loaded when a formula first asks for them."""

    def __init__(self, load: Callable[[str], Any]) -> None:
        self._load, self._loaded = load, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaded)

    def __len__(self) -> int:
        return len(self._loaded)


def _row(rows: list[Any], item: Any) -> int:
    if item not in rows:
        rows.append(item)
    return rows.index(item)


def _flat(states: Mapping[str, Mapping[str, Any]]) -> dict[tuple[str, str], Any]:
    return {(name, key): value for name, state in states.items() for key, value in state.items()}


@lru_cache(maxsize=64)
def _compile(source: str) -> binding.ExecutionEngine:
    # LLVM is not thread-safe, and numba may be compiling in another thread.
    from numba.core.codegen import get_host_cpu_features
    from numba.core.compiler_lock import global_compiler_lock

    with global_compiler_lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(
            cpu=binding.get_host_cpu_name(), features=get_host_cpu_features(), opt=2, jit=True
        )
        module = binding.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(2))
        passes.getModulePassManager().run(module, passes)
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return engine
