"""Compile a kernel for this processor, keep the result on disk if possible, and call it."""

import contextlib
import ctypes
import hashlib
import os
import threading
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
import platformdirs
from llvmlite import binding

_CACHE_LINE = 64
_MOST_CACHED = 4000
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)
_compiling = threading.Lock()


class Slot(NamedTuple):
    """One number that a kernel is handed."""

    source: Any
    """The name of an array to bind, a constant array, the shape of scratch rows, or a size."""
    axes: int
    dtype: np.dtype
    lanes: int | None = None
    axis: int | None = None
    """The stride that is wanted; None for the address."""


class Workspace(NamedTuple):
    """What fills a kernel's slots, and the scratch rows that some of those point to."""

    numbers: np.ndarray
    scratch: dict[int, np.ndarray]


class Registers(NamedTuple):
    """The processor's vector registers."""

    number: int
    bytes: int
    packs_flags: bool = False
    """Whether LLVM packs a vector of truth values into bytes, and unpacks it for each use."""
    slow_when_subnormal: bool = False


class Function:
    """A compiled kernel."""

    def __init__(self, source: str, slots: list[Slot], constants: np.ndarray) -> None:
        self._slots, self.constants = slots, constants
        self.code = load(source)
        self._named = [(k, slot) for k, slot in enumerate(slots) if isinstance(slot.source, str)]
        self._own = threading.local()

    def bind(self, **arrays: np.ndarray) -> "Call":
        """Fix the arrays that it works on. Those that it has no use for are ignored."""
        return Call(self, arrays)

    def workspace(self) -> Workspace:
        """With scratch rows of its own, and no arrays yet."""
        scratch = {
            id(slot.source): aligned(slot.source, slot.dtype)
            for slot in self._slots
            if isinstance(slot.source, tuple) and slot.axis is None
        }
        numbers = [_number(s, scratch.get(id(s.source), s.source)) for s in self._slots]
        return Workspace(np.array(numbers), scratch)

    def filled(self, arrays: dict[str, np.ndarray], empty: Workspace | None = None) -> Workspace:
        """A workspace with these arrays in it; by default the calling thread's."""
        if empty is None and not hasattr(self._own, "workspace"):
            self._own.workspace = self.workspace()
        empty = empty or self._own.workspace
        numbers = empty.numbers.copy()
        for place, slot in self._named:
            if slot.axis is None:
                _check(arrays[slot.source], slot)
            numbers[place] = _number(slot, arrays[slot.source])
        return empty._replace(numbers=numbers)


class Call:
    """A kernel with its arrays. Threads may call it at once: it releases Python's lock."""

    def __init__(self, function: Function, arrays: dict[str, np.ndarray]) -> None:
        self.function, self.arrays, self._own = function, arrays, threading.local()

    def __call__(self, first: int = 0, last: int = 0) -> None:
        own, function = self._own, self.function
        if not hasattr(own, "addresses"):
            own.workspace = function.filled(self.arrays)
            own.addresses = own.workspace.numbers.ctypes.data, function.constants.ctypes.data
        function.code(*own.addresses, first, last)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def cache_folder() -> Path:
    return Path(os.environ.get("ABM_CACHE_DIR") or platformdirs.user_cache_dir("prosumer-abm"))


def _number(slot: Slot, source: Any) -> np.int64:
    if not isinstance(source, np.ndarray):
        return np.int64(source if isinstance(source, int) else 0)
    return np.int64(source.ctypes.data if slot.axis is None else source.strides[slot.axis])


def _check(array: np.ndarray, slot: Slot) -> None:
    """Machine code trusts its arrays, so a wrong one must be caught here."""
    lanes = () if slot.lanes is None else (slot.lanes,)
    fits = array.dtype == slot.dtype and array.ndim == slot.axes + len(lanes)
    last = array[(0,) * (slot.axes - 1)] if fits and array.size else np.zeros(0)
    packed = last.flags.c_contiguous
    if not (fits and packed and array.shape[slot.axes :] == lanes):
        raise TypeError(f"The kernel cannot take {array.dtype} {array.shape} as '{slot.source}'.")


@cache
def _processor() -> tuple[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor.
        return binding.get_host_cpu_name(), ""


@cache
def registers() -> Registers:
    features = _processor()[1].split(",")
    if "+avx512f" in features:
        return Registers(32, 64, slow_when_subnormal=True)
    if "+avx" in features:
        return Registers(16, 32, packs_flags="+avx2" in features, slow_when_subnormal=True)
    return Registers(32 if "+neon" in features else 16, 16)


def _target() -> binding.TargetMachine:
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@lru_cache(maxsize=1024)
def load(source: str) -> Any:
    """The function `kernel` of this LLVM code, which takes two addresses and two numbers."""
    with _compiling:
        key = hashlib.sha256(f"{llvmlite.__version__} {_processor()} {source}".encode())
        path = cache_folder() / f"{key.hexdigest()[:40]}.kernel"
        machine_code = _read(path)
        if machine_code is None:
            machine_code = _compile(source)
            _keep(path, machine_code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
        engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    code: Any = _SIGNATURE(address)
    code.address = address
    code.engine = engine  # The machine code lives as long as its engine does.
    return code


def _compile(source: str) -> bytes:
    machine, module = _target(), binding.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(1)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _read(path: Path) -> bytes | None:
    """A kept kernel, unless it is missing or damaged."""
    with contextlib.suppress(OSError):
        kept = path.read_bytes()
        if hashlib.sha256(kept[32:]).digest() == kept[:32]:
            return kept[32:]
    return None


def _keep(path: Path, machine_code: bytes) -> None:
    """With no folder to write to, the next process compiles again."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        kept = list(path.parent.glob("*.kernel"))
        if len(kept) >= _MOST_CACHED:
            for old in sorted(kept, key=os.path.getmtime)[: _MOST_CACHED // 2]:
                old.unlink()
        path.write_bytes(hashlib.sha256(machine_code).digest() + machine_code)
