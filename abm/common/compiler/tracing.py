"""A formula as a graph: record it once, differentiate it, and evaluate it on any kind of array."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from abm.common import ops
from abm.common.compiler.operators import Library, Operand

Expression: TypeAlias = Any
"""A `Traced` value, or a plain number where the formula does not depend on its inputs."""

_PRIMITIVES: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "multiply": operator.mul,
    "negate": operator.neg,
    "divide": operator.truediv,
    "less": operator.lt,
    "at_most": operator.le,
    "and": operator.and_,
    "or": operator.or_,
    "not": lambda flag: not flag if isinstance(flag, bool) else ~flag,
    "where": ops.where,
    "sqrt": ops.sqrt,
    "exp": ops.exp,
    "log": ops.log,
    "tanh": ops.tanh,
    "cos": ops.cos,
    "floor": ops.floor,
}
_LOGICAL = frozenset(["and", "or", "not"])
_FLAGS = _LOGICAL | {"less", "at_most"}
_FLAT = _FLAGS | {"floor"}


class Traced(Operand):
    """One value in a graph: an input, or an operation on earlier values and plain numbers."""

    __slots__ = ("library", "name", "number", "operands", "operation")

    def __init__(self, graph: "Graph", operation: str, operands: tuple, name: str = "") -> None:
        self.library, self.operation, self.operands, self.name = graph, operation, operands, name
        self.number = len(graph.nodes)
        graph.nodes.append(self)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"it uses `.{name}` of an array, which abm.ops does not have")

    def __array_function__(self, function: Any, *_: Any) -> Any:
        raise TypeError(f"it uses numpy's `{function.__name__}`, in place of abm.ops")

    def __getitem__(self, index: Any) -> Any:
        raise TypeError("it picks entries of an array")


class Graph(Library):
    """Records each operation once, and none whose result is plain to see, such as a sum with 0.

    Attributes:
        arrays: By input name, the constant arrays that a formula has used.
        totals: By input name, the value of which that input is the `ops.total`.
    """

    def __init__(self) -> None:
        self.nodes: list[Traced] = []
        self.arrays: dict[str, np.ndarray] = {}
        self.totals: dict[str, Traced] = {}
        self._known: dict[Any, Traced] = {}

    def input(self, name: str) -> Traced:
        if name not in self._known:
            self._known[name] = Traced(self, "input", (), name)
        return self._known[name]

    def total(self, value: Traced) -> Traced:
        self.totals[f"total {value.number}"] = value
        return self.input(f"total {value.number}")

    def apply(self, operation: str, *operands: Any) -> Expression:
        flags = len(operands) if operation in _LOGICAL else int(operation == "where")
        values = tuple(self._operand(x, place < flags) for place, x in enumerate(operands))
        simpler = _simplified(operation, *values)
        if simpler is not None:
            return simpler
        key = (operation, *[(x.number,) if type(x) is Traced else x for x in values])
        if key not in self._known:
            self._known[key] = Traced(self, operation, values)
        return self._known[key]

    def _operand(self, value: Any, as_flag: bool) -> Expression:
        if isinstance(value, np.ndarray) and value.size > 1:
            name = f"array {len(self.arrays)}"
            self.arrays[name], value = value.astype(float), self.input(name)
        if type(value) is not Traced:
            number = value.item() if isinstance(value, np.ndarray) else value
            return bool(number) if as_flag else float(number)
        if (value.operation in _FLAGS) == as_flag:
            return value
        return value != 0 if as_flag else self.where(value, 1.0, 0.0)


def _simplified(operation: str, *operands: Expression) -> Expression | None:
    """The result, if it takes no new operation."""
    first, last = operands[0], operands[-1]
    if not any(type(operand) is Traced for operand in operands):
        return _PRIMITIVES[operation](*operands)
    if operation == "where":
        if type(first) is bool:
            return operands[1] if first else last
        return last if operands[1] is last or (is_zero(operands[1]) and is_zero(last)) else None
    if operation == "negate" and first.operation == "negate":
        return first.operands[0]
    for one, other in ((first, last), (last, first)):
        if type(other) is Traced:
            if operation == "add" and other.operation == "negate" and other.operands[0] is one:
                return 0.0
        elif (operation, other) in (("add", 0), ("multiply", 1), ("and", True), ("or", False)):
            return one
        elif (operation, other) in (("multiply", 0), ("and", False), ("or", True)):
            return other
    return None


def is_zero(expression: Expression) -> bool:
    return not isinstance(expression, Operand) and expression == 0


def nodes_of(outputs: Iterable[Expression]) -> list[Traced]:
    """The values that the outputs depend on, themselves included, each after its operands."""
    found: dict[int, Traced] = {}
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if type(node) is Traced and node.number not in found:
            found[node.number] = node
            waiting += node.operands
    return [found[number] for number in sorted(found)]


def inputs_of(outputs: Iterable[Expression]) -> list[str]:
    return [node.name for node in nodes_of(outputs) if node.name]


def structure(outputs: Sequence[Expression]) -> tuple[Any, ...]:
    """A value that two traces have in common only if their outputs are the same formulas."""
    nodes = nodes_of(outputs)
    places = {node.number: (place,) for place, node in enumerate(nodes)}

    def named(values: Iterable[Expression]) -> tuple[Any, ...]:
        return tuple(places[x.number] if type(x) is Traced else float(x) for x in values)

    return *((node.operation, node.name, named(node.operands)) for node in nodes), named(outputs)


def degree(output: Expression, variable: Traced) -> float:
    """Of the output as a polynomial in the variable; infinite if it is none."""
    degrees = {variable.number: 1.0}
    for node in nodes_of([output]):
        each = [degrees[x.number] for x in node.operands if type(x) is Traced]
        combine: Any = {"multiply": sum, "add": max, "negate": max}.get(node.operation)
        if node.operation == "where" and not each[0]:
            combine = max
        degrees.setdefault(node.number, combine(each) if combine else any(each) and math.inf)
    return degrees[output.number] if type(output) is Traced else 0


def gradient(
    seeds: Iterable[tuple[Expression, Expression]], variables: Sequence[Traced]
) -> list[Expression]:
    """The gradient, in the variables, of the sum of each output times its seed (reverse mode)."""
    pairs = [(output, seed) for output, seed in seeds if type(output) is Traced]
    nodes, varying = nodes_of(output for output, _ in pairs), {v.number for v in variables}
    for node in nodes:
        moves = any(type(x) is Traced and x.number in varying for x in node.operands)
        if moves and node.operation not in _FLAT:
            varying.add(node.number)
    adjoints: dict[int, Expression] = {}
    for output, seed in pairs:
        adjoints[output.number] = adjoints.get(output.number, 0.0) + seed
    for node in reversed(nodes):
        if node.number in adjoints and node.number in varying:
            for place, operand in enumerate(node.operands):
                if type(operand) is Traced and operand.number in varying:
                    share = _share(node, place, adjoints[node.number])
                    adjoints[operand.number] = adjoints.get(operand.number, 0.0) + share
    return [adjoints.get(variable.number, 0.0) for variable in variables]


def _share(node: Traced, place: int, adjoint: Expression) -> Expression:
    """What the adjoint of a value adds to that of its operand at this place."""
    graph, operands = node.library, node.operands
    match node.operation:
        case "add":
            return adjoint
        case "negate":
            return -adjoint
        case "multiply":
            return adjoint * operands[1 - place]
        case "divide":
            return (-adjoint * node if place else adjoint) / operands[1]
        case "where":
            return graph.where(operands[0], *((adjoint, 0.0) if place == 1 else (0.0, adjoint)))
        case "sqrt":
            return adjoint * (0.5 / node)
        case "exp":
            return adjoint * node
        case "log":
            return adjoint / operands[0]
        case "tanh":
            return adjoint * (1 - node * node)
        case "cos":
            return -adjoint * graph.sin(operands[0])
    raise NotImplementedError(node.operation)


class Evaluation:
    """The values of a graph's nodes, each computed when it is first asked for.

    The inputs may be numbers, numpy arrays, torch tensors or a kernel's values. Given traced
    values, the result is the formula with those put in.
    """

    def __init__(self, read: Callable[[str], Any], known: Mapping[int, Any] | None = None) -> None:
        self._read, self.known = read, dict(known or {})

    def __call__(self, output: Expression) -> Any:
        if type(output) is not Traced:
            return output
        known, waiting = self.known, [output]
        while waiting:
            node = waiting[-1]
            missing = [x for x in node.operands if type(x) is Traced and x.number not in known]
            if missing and node.number not in known:
                waiting.append(missing[0])
                continue
            waiting.pop()
            if node.number not in known:
                known[node.number] = self._read(node.name) if node.name else self._compute(node)
        return known[output.number]

    def prepare(self, outputs: Iterable[Expression], is_given: Callable[[str], bool]) -> None:
        """Compute all of the outputs' nodes that need only the inputs which are given."""
        for node in nodes_of(outputs):
            operands = (x.number in self.known for x in node.operands if type(x) is Traced)
            if is_given(node.name) if node.name else all(operands):
                self(node)

    def _compute(self, node: Traced) -> Any:
        values = [self.known[x.number] if type(x) is Traced else x for x in node.operands]
        for value in values:
            if isinstance(value, Operand):
                return value.library.apply(node.operation, *values)
        return _PRIMITIVES[node.operation](*values)
