"""Write a machine-code function in Python. Its loops are Python's, run once to record them:

    kernel = Kernel(np.float32, lanes=16)
    load, parent = kernel.array("load", 1), kernel.table(feeder.parent)
    for bus in kernel.loop(1, kernel.size(buses), reverse=True):
        load[parent[bus]] += load[bus]
    kernel.compile().bind(load=array)()

Every real value is a `Vector`: the same quantity in several cases side by side, one to a lane.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from abm.common.compiler.machine import Function, Slot, registers
from abm.common.compiler.values import Instructions, Integer, Vector, Words

# In single precision on x86, numbers below 1e-38 count as zero while a kernel runs. Adjoints fade
# into that range, where each operation takes many times as long.
_FLUSHING = (
    f"""%mode = alloca i32
    call void @llvm.x86.sse.stmxcsr(ptr %mode)
    %callers.mode = load i32, ptr %mode
    %flushing = or i32 %callers.mode, {0x8040}
    store i32 %flushing, ptr %mode
    call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    """store i32 %callers.mode, ptr %mode
    call void @llvm.x86.sse.ldmxcsr(ptr %mode)""",
    """declare void @llvm.x86.sse.stmxcsr(ptr)
    declare void @llvm.x86.sse.ldmxcsr(ptr)""",
)


class Memory:
    """A numpy array as a kernel sees it. Indexing reads or writes one vector.

    In *rows*, an index leaves out the last axis, which is the lane. In a *table* it names one
    entry: a whole number, or a real one in every lane. There the last index may be `Words`, for
    each lane to read an entry of its own.

    The entries along the last index lie end to end, so a constant there costs no register.
    """

    def __init__(self, kernel: "Kernel", slot: Slot, dtype: np.dtype, is_table: bool) -> None:
        self._kernel, self._is_table = kernel, is_table
        self._scalar = {"f4": "float", "f8": "double", "i8": "i64", "u8": "i64"}[dtype.str[1:]]
        self._address = kernel.slot(slot, "ptr")
        self._strides = [kernel.slot(slot._replace(axis=axis)) for axis in range(slot.axes - 1)]
        self._strides.append(str(dtype.itemsize * (slot.lanes or 1)))

    def __getitem__(self, index: Any) -> Any:
        kernel, scalar = self._kernel, self._scalar
        vector, last = f"<{kernel.lanes} x {scalar}>", np.index_exp[index][-1]
        if isinstance(last, Words):
            code = self._gather(self._at((*np.index_exp[index][:-1], 0)), last)
        elif not self._is_table:
            code = kernel.emit(f"load {vector}, ptr {self._at(index)}, align 4")
        else:
            code = kernel.emit(f"load {scalar}, ptr {self._at(index)}")
            if scalar == "i64":
                return Integer(kernel, code)
            code = kernel.splat(scalar, code)
        if scalar == "i64":
            return Words(kernel, code)
        return Vector(kernel, _converted(kernel, code, vector, kernel.vector))

    def __setitem__(self, index: Any, value: Any) -> None:
        """A table's entry takes the sum over the lanes."""
        kernel, kind, code = self._kernel, self._kernel.vector, self._kernel.code(value)
        stored = f"<{kernel.lanes} x {self._scalar}>"
        if self._is_table:
            kind, stored, code = kernel.scalar, self._scalar, _sum_of_lanes(kernel, code)
        code = _converted(kernel, code, kind, stored)
        kernel.lines.append(f"store {stored} {code}, ptr {self._at(index)}, align 4")

    def by_quarter(self, words: "Variable", quarter: Any) -> Vector:
        """Of a table, each lane's entry at the number in one 16-bit quarter of its word.

        The numbers are read from memory, which is faster than taking a register apart.
        """
        kernel, scalar, code = self._kernel, self._kernel.scalar, "poison"
        first = kernel.emit(f"getelementptr i16, ptr {words.address}, i64 {kernel.whole(quarter)}")
        for lane in range(kernel.lanes):
            at = kernel.emit(f"getelementptr i64, ptr {first}, i64 {lane}")
            place = kernel.emit(f"zext i16 {kernel.emit(f'load i16, ptr {at}')} to i64")
            entry = kernel.emit(f"load {scalar}, ptr {self._at(Integer(kernel, place))}")
            code = kernel.emit(
                f"insertelement {kernel.vector} {code}, {scalar} {entry}, i32 {lane}"
            )
        return Vector(kernel, code)

    def prefetch(self, index: Any) -> None:
        """Have a vector that is needed soon brought into the cache. It may lie past the end."""
        kernel, start = self._kernel, self._at(index)
        for offset in range(0, kernel.lanes * (4 if self._scalar == "float" else 8), 64):
            line = kernel.emit(f"getelementptr i8, ptr {start}, i64 {offset}")
            kernel.call("void", "prefetch.p0", ("ptr", line), *(("i32", k) for k in "021"))

    def _at(self, index: Any) -> str:
        kernel, address = self._kernel, self._address
        for place, stride in zip(np.index_exp[index], self._strides, strict=True):
            offset = kernel.emit(f"mul i64 {kernel.whole(place)}, {stride}")
            address = kernel.emit(f"getelementptr i8, ptr {address}, i64 {offset}")
        return address

    def _gather(self, start: str, places: Words) -> str:
        kernel, scalar, lanes = self._kernel, self._scalar, self._kernel.lanes
        vector, narrow = f"<{lanes} x {scalar}>", f"<{lanes} x i32>"
        short = kernel.emit(f"trunc {Words.type(kernel)} {places.code} to {narrow}")
        each = kernel.emit(f"getelementptr {scalar}, ptr {start}, {narrow} {short}")
        name = f"masked.gather.v{lanes}{'f32' if scalar == 'float' else 'f64'}.v{lanes}p0"
        everywhere = kernel.flags, kernel.splat("i1", "1")
        pointers = f"<{lanes} x ptr>", each
        return kernel.call(vector, name, pointers, ("i32", "4"), everywhere, (vector, "poison"))


class Variable:
    """A vector or an integer that a loop carries from one turn to the next."""

    def __init__(self, kernel: "Kernel", value: Any) -> None:
        self._kernel, self._kind = kernel, type(value) if isinstance(value, Integer) else Vector
        self._type = value.type(kernel) if isinstance(value, Integer) else kernel.vector
        self.address = f"%variable{len(kernel.prologue)}"
        kernel.prologue.append(f"{self.address} = alloca {self._type}")
        self.value = value

    @property
    def value(self) -> Any:
        code = self._kernel.emit(f"load {self._type}, ptr {self.address}")
        return self._kind(self._kernel, code)

    @value.setter
    def value(self, value: Any) -> None:
        code = value.code if isinstance(value, Integer) else self._kernel.code(value)
        self._kernel.lines.append(f"store {self._type} {code}, ptr {self.address}")


class Kernel(Instructions):
    """A function of two whole numbers, `first` and `last`, and of the arrays bound to it."""

    def __init__(self, dtype: type, lanes: int) -> None:
        super().__init__(dtype, lanes)
        self.first, self.last = Integer(self, "%first"), Integer(self, "%last")
        self.prologue: list[str] = []
        self._slots: list[Slot] = []
        self._exits: list[str] = []

    def array(self, name: str, axes: int, dtype: Any = None, table: bool = False) -> Memory:
        """The array that `bind` gets under this name, with so many indices."""
        slot = Slot(name, axes, np.dtype(dtype or self.dtype), None if table else self.lanes)
        return Memory(self, slot, slot.dtype, table)

    def table(self, values: np.ndarray) -> Memory:
        """Constant numbers, real or whole."""
        dtype = self.dtype if values.dtype.kind in "fb" else np.dtype(np.int64)
        slot = Slot(np.ascontiguousarray(values, dtype), values.ndim, dtype)
        return Memory(self, slot, dtype, True)

    def scratch(self, *shape: int) -> Memory:
        """Rows of the kernel's own, of which each thread has a copy."""
        slot = Slot((*shape, self.lanes), len(shape), self.dtype, self.lanes)
        return Memory(self, slot, self.dtype, False)

    def size(self, number: int) -> Integer:
        """A whole number that is kept out of the code, which then serves any such number."""
        return Integer(self, self.slot(Slot(int(number), 0, np.dtype(np.int64))))

    def variable(self, value: Any = 0.0) -> Variable:
        return Variable(self, value)

    def loop(self, start: Any, stop: Any, reverse: bool = False) -> Iterator[Integer]:
        """Like `range`. The body is run once, and must not be left with `break` or `return`."""
        start, stop = (Integer(self, self.whole(end)) for end in (start, stop))
        counter, name = self.variable(start), f"loop{len(self.lines)}"
        self.lines += [f"br label %{name}", f"{name}:"]
        turn = counter.value
        self._branch(turn < stop, f"{name}.body", f"{name}.end")
        self._exits.append(f"{name}.end")
        yield stop - 1 - (turn - start) if reverse else turn
        counter.value = turn + 1
        self.lines += [f"br label %{name}", f"{self._exits.pop()}:"]

    def leave_unless(self, condition: Integer) -> None:
        """Break out of the innermost loop if the condition does not hold."""
        self._branch(condition, f"stay{len(self.lines)}", self._exits[-1])

    @contextmanager
    def when(self, condition: Integer) -> Iterator[None]:
        """Like `if`. What is computed inside can be used outside only through memory."""
        name = f"when{len(self.lines)}"
        self._branch(condition, name, f"{name}.end")
        yield
        self.lines += [f"br label %{name}.end", f"{name}.end:"]

    def compile(self) -> Function:
        head = (
            "define void @kernel(ptr noalias %slots, ptr noalias %constants, i64 %first, i64 %last)"
        )
        flushes = self.is_single and registers().slow_when_subnormal
        enter, leave, declared = _FLUSHING if flushes else ("", "", "")
        body = [f"{head} nounwind #0 {{", *self.prologue, enter, *self.lines, leave, "ret void }"]
        # Vectors that spill to an unaligned stack would straddle cache lines.
        wide = 'attributes #0 = { alignstack=64 "stackrealign" "min-legal-vector-width"="512" }'
        source = "\n".join([*body, wide, declared, *sorted(self.declarations)])
        return Function(source, self._slots, np.array([*self.constants, 0], self.dtype))

    def slot(self, slot: Slot, kind: str = "i64") -> str:
        """The code of a number that the caller fills in: an address, a stride or a size."""
        name = f"%slot{len(self._slots)}"
        self.prologue.append(f"{name}.at = getelementptr i64, ptr %slots, i64 {len(self._slots)}")
        self.prologue.append(f"{name} = load {kind}, ptr {name}.at")
        self._slots.append(slot)
        return name

    def _branch(self, condition: Integer, yes: str, no: str) -> None:
        self.lines += [f"br i1 {condition.code}, label %{yes}, label %{no}", f"{yes}:"]


def _converted(kernel: Kernel, code: str, kind: str, wanted: str) -> str:
    if kind == wanted:
        return code
    return kernel.emit(f"{'fpext' if 'double' in wanted else 'fptrunc'} {kind} {code} to {wanted}")


def _sum_of_lanes(kernel: Kernel, code: str) -> str:
    width, scalar = kernel.lanes, kernel.scalar
    while width > 1:
        vector, width, halves = f"<{width} x {scalar}>", width // 2, []
        for first in (0, width):
            picks = ", ".join(f"i32 {first + lane}" for lane in range(width))
            mask = f"<{width} x i32> <{picks}>"
            halves.append(kernel.emit(f"shufflevector {vector} {code}, {vector} poison, {mask}"))
        code = kernel.emit(f"fadd <{width} x {scalar}> {halves[0]}, {halves[1]}")
    return kernel.emit(f"extractelement <1 x {scalar}> {code}, i32 0")
