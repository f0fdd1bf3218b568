"""The values of a kernel. Computing with them writes LLVM instructions."""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from abm.common.compiler.machine import registers
from abm.common.compiler.operators import Library, Operand

_ARITHMETIC = {"add": "fadd", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "at_most": "ole"}


class Vector(Operand):
    """One number, or one truth value, for each lane."""

    __slots__ = ("code", "library")

    def __init__(self, library: "Instructions", code: str) -> None:
        self.library, self.code = library, code

    def any(self) -> "Integer":
        """Whether this truth value holds in some lane, for `Kernel.when` and `Kernel.leave_if`."""
        emit, lanes = self.library.emit, self.library.lanes
        bits = emit(f"bitcast {self.library.flags} {self.code} to i{lanes}")
        return Integer(self.library, emit(f"icmp ne i{lanes} {bits}, 0"))


class Mask(Vector):
    """A truth value that is also held as a whole number of a lane's width, with all bits alike.

    Attributes:
        comparison: The plain truth value, if it compares two numbers, which are `compared`.
    """

    __slots__ = ("bits", "compared", "comparison")

    def __init__(
        self, library: "Instructions", bits: str, comparison: str = "", compared: Any = None
    ) -> None:
        super().__init__(library, library.emit(f"icmp slt {library.bits} {bits}, zeroinitializer"))
        self.bits, self.comparison, self.compared = bits, comparison, compared


def _instruction(name: str, reflected: bool = False) -> Any:
    def emit(self: "Integer", other: Any) -> "Integer":
        kind = Words if isinstance(self, Words) or isinstance(other, Words) else Integer
        library = self.library
        codes = [library.whole(x, kind) for x in ((other, self) if reflected else (self, other))]
        return kind(library, library.emit(f"{name} {kind.type(library)} {codes[0]}, {codes[1]}"))

    return emit


class Integer:
    """One 64-bit whole number, such as an index, or the truth of a comparison between two."""

    __array_ufunc__ = None

    def __init__(self, library: "Instructions", code: str) -> None:
        self.library, self.code = library, code

    @staticmethod
    def type(library: "Instructions") -> str:
        return "i64"

    __add__ = __radd__ = _instruction("add")
    __sub__, __rsub__ = _instruction("sub"), _instruction("sub", reflected=True)
    __mul__ = __rmul__ = _instruction("mul")
    __floordiv__, __mod__ = _instruction("udiv"), _instruction("urem")
    __and__, __xor__, __rshift__ = _instruction("and"), _instruction("xor"), _instruction("lshr")
    __lt__, __ge__ = _instruction("icmp slt"), _instruction("icmp sge")

    def at_most(self, most: Any) -> "Integer":
        library = self.library
        fits, other = self < most, library.whole(most, Integer)
        return Integer(
            library, library.emit(f"select i1 {fits.code}, i64 {self.code}, i64 {other}")
        )

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while it is written. Use Kernel.when.")


class Words(Integer):
    """One 64-bit whole number for each lane."""

    @staticmethod
    def type(library: "Instructions") -> str:
        return f"<{library.lanes} x i64>"


class Instructions(Library):
    """The body of one LLVM function, and the arithmetic of its values."""

    def __init__(self, dtype: type, lanes: int) -> None:
        self.dtype, self.lanes = np.dtype(dtype), lanes
        self.is_single = self.dtype.itemsize == 4
        self.scalar = "float" if self.is_single else "double"
        self.vector, self.flags = f"<{lanes} x {self.scalar}>", f"<{lanes} x i1>"
        self.suffix = f"v{lanes}f{8 * self.dtype.itemsize}"
        self.bits = f"<{lanes} x i{8 * self.dtype.itemsize}>"
        own, size = registers(), lanes * self.dtype.itemsize
        self.vectors_held = own.number // math.ceil(size / own.bytes)
        self._uses_masks = own.packs_flags and size >= own.bytes
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        # Read from memory, so that scenarios which differ only in numbers share their code.
        self.constants: dict[float, int] = {}

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def call(self, result: str, function: str, *arguments: tuple[str, str]) -> str:
        """Call one of LLVM's own functions with (type, code) pairs."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.add(f"declare {result} @llvm.{function}({types})")
        text = f"call {result} @llvm.{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    def splat(self, kind: str, code: str) -> str:
        vector = f"<{self.lanes} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {code}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {mask}")

    def code(self, value: Any) -> str:
        """Of a vector, or of a plain number in every lane."""
        if isinstance(value, Vector):
            return value.code
        if value in (0, 1, -1):
            return self.literal(value).code
        place = self.constants.setdefault(float(value), len(self.constants))
        address = self.emit(f"getelementptr {self.scalar}, ptr %constants, i64 {place}")
        return self.splat(self.scalar, self.emit(f"load {self.scalar}, ptr {address}"))

    def literal(self, number: float) -> Vector:
        (bits,) = struct.unpack("<Q", struct.pack("<d", self.dtype.type(number)))
        return Vector(self, self.splat(self.scalar, f"0x{bits:016X}"))

    def whole(self, value: Any, kind: type[Integer] = Integer) -> str:
        """The code of a whole number, as an `Integer` or in every lane of `Words`."""
        code = value.code if isinstance(value, Integer) else str(np.array(value).astype(np.int64))
        return self.splat("i64", code) if kind is Words and type(value) is not Words else code

    def lane_numbers(self) -> Words:
        return Words(self, f"<{', '.join(f'i64 {lane}' for lane in range(self.lanes))}>")

    def real(self, value: Integer) -> Vector:
        """A whole number below 2^31 as a vector."""
        narrow = f"<{self.lanes} x i32>"
        short = self.emit(f"trunc {Words.type(self)} {self.whole(value, Words)} to {narrow}")
        return Vector(self, self.emit(f"sitofp {narrow} {short} to {self.vector}"))

    def words(self, value: Vector) -> Words:
        """A vector of whole numbers as `Words`."""
        return Words(self, self.emit(f"fptosi {self.vector} {value.code} to {Words.type(self)}"))

    def apply(self, operation: str, *operands: Any) -> Any:
        if operation in ("and", "or", "not"):
            return self._logic("xor" if operation == "not" else operation, *(*operands, True)[:2])
        if operation == "where" and isinstance(operands[0], Mask):
            return self._masked(*operands)
        if operation in ("exp", "log", "tanh", "cos"):
            return getattr(self, f"_{operation}")(*operands)
        vector, codes = self.vector, [self.code(x) for x in operands[operation == "where" :]]
        if operation in _ARITHMETIC:
            text = f"{_ARITHMETIC[operation]} contract nsz {vector} {codes[0]}, {codes[1]}"
        elif operation in _COMPARISONS:
            text = f"fcmp {_COMPARISONS[operation]} {vector} {codes[0]}, {codes[1]}"
            if self._uses_masks:
                return self._mask(self.emit(text), operands)
        elif operation == "negate":
            text = f"fneg contract nsz {vector} {codes[0]}"
        elif operation == "where":
            flag = self._flag(operands[0])
            text = f"select nsz {self.flags} {flag}, {vector} {codes[0]}, {vector} {codes[1]}"
        else:
            return Vector(self, self.call(vector, f"{operation}.{self.suffix}", (vector, codes[0])))
        return Vector(self, self.emit(text))

    def _flag(self, value: Any) -> str:
        return value.code if isinstance(value, Vector) else self.splat("i1", str(int(value)))

    def _logic(self, name: str, one: Any, other: Any) -> Vector:
        if not self._uses_masks:
            codes = self._flag(one), self._flag(other)
            return Vector(self, self.emit(f"{name} {self.flags} {codes[0]}, {codes[1]}"))
        first, second = (
            x.bits if isinstance(x, Mask) else self._widened(self._flag(x)) for x in (one, other)
        )
        return Mask(self, self.emit(f"{name} {self.bits} {first}, {second}"))

    def _widened(self, flag: str) -> str:
        return self.emit(f"sext {self.flags} {flag} to {self.bits}")

    def _mask(self, comparison: str, operands: Sequence[Any]) -> Mask:
        """The fence costs nothing, and keeps LLVM from making the mask narrow again."""
        real = self.emit(f"bitcast {self.bits} {self._widened(comparison)} to {self.vector}")
        fenced = self.call(self.vector, f"arithmetic.fence.{self.suffix}", (self.vector, real))
        bits = self.emit(f"bitcast {self.vector} {fenced} to {self.bits}")
        return Mask(self, bits, comparison, _identities(operands))

    def _masked(self, mask: Mask, yes: Any, no: Any) -> Vector:
        if mask.compared == _identities((yes, no)):  # LLVM must see a minimum to be one.
            return self.where(Vector(self, mask.comparison), yes, no)
        for kept, other in ((yes, no), (no, yes)):
            if not isinstance(other, Vector) and other == 0:
                bits = self.emit(f"bitcast {self.vector} {self.code(kept)} to {self.bits}")
                bits = self.emit(f"and {self.bits} {(mask if kept is yes else ~mask).bits}, {bits}")
                return Vector(self, self.emit(f"bitcast {self.bits} {bits} to {self.vector}"))
        return self.where(Vector(self, mask.code), yes, no)

    # LLVM would call the C library once for each lane. These series are exact to rounding.

    def _series(self, x: Vector, coefficient: Any, terms: tuple[int, int]) -> Vector:
        """A polynomial by Horner's rule, with so many terms in single and in double precision."""
        *lower, total = (self.literal(coefficient(k)) for k in range(terms[not self.is_single]))
        for number in reversed(lower):
            total = total * x + number
        return total

    def _bits(self) -> tuple[str, int, int]:
        """A vector's type as whole numbers, the bits of a fraction, and an exponent's bias."""
        fraction, bias = (23, 127) if self.is_single else (52, 1023)
        return f"i{8 * self.dtype.itemsize}", fraction, bias

    def _exp(self, x: Vector) -> Vector:
        kind, fraction, bias = self._bits()
        whole, most = f"<{self.lanes} x {kind}>", self.literal((bias - 1) * math.log(2))
        x = self.where(x > most, most, self.where(x < -most, -most, x))
        doublings = self.floor(x * self.literal(1 / math.log(2)) + self.literal(0.5))
        rest = x - doublings * self.literal(math.log(2))
        exponent = self.emit(f"fptosi {self.vector} {(doublings + bias).code} to {whole}")
        bits = self.emit(f"shl {whole} {exponent}, {self.splat(kind, str(fraction))}")
        power = Vector(self, self.emit(f"bitcast {whole} {bits} to {self.vector}"))
        return self._series(rest, lambda k: 1 / math.factorial(k), (7, 14)) * power

    def _log(self, x: Vector) -> Vector:
        kind, fraction, bias = self._bits()
        whole, scaled = f"<{self.lanes} x {kind}>", x * self.literal(math.sqrt(2))
        bits = self.emit(f"bitcast {self.vector} {scaled.code} to {whole}")
        exponent = self.emit(f"lshr {whole} {bits}, {self.splat(kind, str(fraction))}")
        bits = self.emit(f"shl {whole} {exponent}, {self.splat(kind, str(fraction))}")
        power = Vector(self, self.emit(f"bitcast {whole} {bits} to {self.vector}"))
        doublings = Vector(self, self.emit(f"sitofp {whole} {exponent} to {self.vector}")) - bias
        ratio = self.apply("divide", x - power, x + power)
        near_one = ratio * self._series(ratio * ratio, lambda k: 2 / (2 * k + 1), (5, 11))
        undefined = self.where(x < 0, self.literal(math.nan), self.literal(-math.inf))
        return self.where(x > 0, near_one + doublings * self.literal(math.log(2)), undefined)

    def _tanh(self, x: Vector) -> Vector:
        return 1 - self.apply("divide", self.literal(2), self._exp(x + x) + 1)

    def _cos(self, x: Vector) -> Vector:
        turns = self.floor(x * self.literal(0.5 / math.pi) + self.literal(0.5))
        x = x - turns * self.literal(2 * math.pi)
        return self._series(x * x, lambda k: (-1) ** k / math.factorial(2 * k), (10, 15))


def _identities(values: Sequence[Any]) -> set[Any]:
    return {value.code if isinstance(value, Vector) else value for value in values}
