"""Values that write LLVM code, and its reverse-mode derivative, as a formula computes with them.

A `Traced` stands for one SIMD register: the same quantity in several rollouts. Running a device's
Python formula on such values once yields its machine code, so no formula has a second copy.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

from llvmlite import ir

_FLAGS = ("contract", "nsz", "arcp")

Link = tuple[Any, Callable[[Any], Any]]
"""An operand, and the map from the result's adjoint to the operand's share of it."""


class Tracer:
    """Emits code for one function, and records the operations that depend on its variables."""

    def __init__(self, builder: ir.IRBuilder, scalar: ir.Type, lanes: int) -> None:
        self.builder, self.scalar, self.lanes = builder, scalar, lanes
        self.type = ir.VectorType(scalar, lanes) if lanes > 1 else scalar
        self._tape: list[Traced] = []
        self._recording = True

    def load(self, array: ir.Value, index: ir.Value) -> "Traced":
        """One value for each lane, from consecutive places."""
        return Traced(self, self.builder.load(self._address(array, index), align=4))

    def store(self, value: Any, array: ir.Value, index: ir.Value) -> None:
        self.builder.store(self.code(value), self._address(array, index), align=4)

    def broadcast(self, array: ir.Value, index: int) -> "Traced":
        """The same value in every lane."""
        build, int32 = self.builder, ir.IntType(32)
        value = build.load(build.gep(array, [ir.IntType(64)(index)]))
        if self.lanes > 1:
            first = build.insert_element(self.type(ir.Undefined), value, int32(0))
            value = build.shuffle_vector(first, first, _constant(int32, self.lanes, 0))
        return Traced(self, value)

    def code(self, value: Any) -> ir.Value:
        if isinstance(value, Traced):
            return value.code
        return _constant(self.scalar, self.lanes, float(value))

    def node(self, code: ir.Value, *links: Link) -> "Traced":
        live = [link for link in links if isinstance(link[0], Traced) and link[0].varies]
        result = Traced(self, code)
        if live and self._recording:
            result.varies, result.links = True, live
            self._tape.append(result)
        return result

    def adjoints(self, seeds: Iterable[tuple[Any, Any]], variables: list["Traced"]) -> list[Any]:
        """Emit the gradient, in the variables, of the sum of each output times its seed."""
        self._recording = False
        sums: dict[int, Any] = {}
        for output, seed in seeds:
            sums[id(output)] = sums.get(id(output), 0.0) + seed
        for result in reversed(self._tape):
            adjoint = sums.get(id(result))
            for operand, share in result.links if adjoint is not None else ():
                sums[id(operand)] = sums.get(id(operand), 0.0) + share(adjoint)
        return [sums.get(id(variable), 0.0) for variable in variables]

    # What `abm.common.ops` asks of an array library.

    def where(self, condition: Any, yes: Any, no: Any) -> Any:
        if not isinstance(condition, Traced):
            return yes if condition else no
        return self.node(
            self.builder.select(condition.code, self.code(yes), self.code(no)),
            (yes, lambda adjoint: self.where(condition, adjoint, 0.0)),
            (no, lambda adjoint: self.where(condition, 0.0, adjoint)),
        )

    def sqrt(self, value: "Traced") -> "Traced":
        module = self.builder.module
        vector = f"v{self.lanes}" if self.lanes > 1 else ""
        name = f"llvm.sqrt.{vector}{self.scalar.intrinsic_name}"
        signature = ir.FunctionType(self.type, [self.type])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        code = self.builder.call(function, [value.code])
        return self.node(code, (value, lambda adjoint: adjoint * (0.5 * (1 / Traced(self, code)))))

    def _address(self, array: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(array, [index]), self.type.as_pointer())


class Traced:
    """A number or a truth value in each lane. Sums with 0 and products with 0 or 1 emit no code."""

    __array_ufunc__ = None  # Makes numpy's scalars defer to the operators here.

    def __init__(self, library: Tracer, code: ir.Value) -> None:
        self.library, self.code = library, code
        self.varies = False
        self.links: list[Link] = []

    def variable(self) -> "Traced":
        """Mark the value as one that `Tracer.adjoints` may be asked about."""
        self.varies = True
        return self

    def __add__(self, other: Any) -> Any:
        if _equals(other, 0):
            return self
        return self._arithmetic("fadd", other, (self, _same), (other, _same))

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> "Traced":
        code = self.library.builder.fneg(self.code)
        return self.library.node(code, (self, lambda adjoint: -adjoint))

    def __mul__(self, other: Any) -> Any:
        if _equals(other, 0) or _equals(other, 1):
            return self if other else 0.0
        return self._arithmetic(
            "fmul", other, (self, lambda a: a * other), (other, lambda a: a * self)
        )

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Any:
        tracer = self.library
        code = tracer.builder.fdiv(tracer.code(1.0), self.code, flags=_FLAGS)
        inverse = Traced(tracer, code)
        return tracer.node(code, (self, lambda a: -a * (inverse * inverse))) * other

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Any) -> "Traced":
        return self._compare("<", other)

    def __le__(self, other: Any) -> "Traced":
        return self._compare("<=", other)

    def __gt__(self, other: Any) -> "Traced":
        return self._compare(">", other)

    def __ge__(self, other: Any) -> "Traced":
        return self._compare(">=", other)

    def __and__(self, other: Any) -> Any:
        if not isinstance(other, Traced):
            return self if other else False
        return Traced(self.library, self.library.builder.and_(self.code, other.code))

    def __or__(self, other: Any) -> Any:
        if not isinstance(other, Traced):
            return True if other else self
        return Traced(self.library, self.library.builder.or_(self.code, other.code))

    __rand__, __ror__ = __and__, __or__

    def __bool__(self) -> bool:
        raise TypeError("A formula cannot branch on a value with `if`. Use ops.where.")

    def _arithmetic(self, instruction: str, other: Any, *links: Link) -> "Traced":
        tracer = self.library
        emit = getattr(tracer.builder, instruction)
        return tracer.node(emit(self.code, tracer.code(other), flags=_FLAGS), *links)

    def _compare(self, relation: str, other: Any) -> "Traced":
        tracer = self.library
        return Traced(tracer, tracer.builder.fcmp_ordered(relation, self.code, tracer.code(other)))


@lru_cache(maxsize=256)
def _constant(scalar: ir.Type, lanes: int, value: float) -> ir.Constant:
    return ir.VectorType(scalar, lanes)([value] * lanes) if lanes > 1 else scalar(value)


def _same(adjoint: Any) -> Any:
    return adjoint


def _equals(value: Any, number: float) -> bool:
    return not isinstance(value, Traced) and value == number
