"""Traced formulas, their derivatives and their machine code, against numpy and torch."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from abm import ops
from abm.common.compiler.kernel import Kernel
from abm.common.compiler.machine import registers
from abm.common.compiler.tracing import Evaluation, Graph, degree, gradient, inputs_of

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: ops.minimum(a, b),
    lambda a, b: ops.clip(a, -0.5, 0.7) + abs(b),
    lambda a, b: ops.where((a > 0) & ~(b >= 1), a, b**2),
    lambda a, b: ops.where((a < -1) | (b <= 0), 1.0, a),
    lambda a, b: (a > b) * a,
    lambda a, b: ops.sqrt(a * a + 1) * ops.tanh(b),
    lambda a, b: ops.exp(-a * a) + ops.log(2 + ops.cos(b)),
    lambda a, b: ops.sin(a) + b % 0.75 + a // 2,
    lambda a, b: (1 + a * a) ** -1.5 + (1 + b * b) ** 0.3,
]
programs = st.lists(st.tuples(*[st.integers(0, 99)] * 3), min_size=1, max_size=8)


def run(program, x, y):
    values = [x, y]
    for operation, a, b in program:
        operands = values[a % len(values)], values[b % len(values)]
        values.append(OPERATIONS[operation % len(OPERATIONS)](*operands))
    return sum(values[2:], 0.1 * x * y)


def machine_code(outputs, inputs, dtype=np.float64):
    """The outputs for inputs by name, of the shape [16]."""
    kernel = Kernel(dtype, 16)
    rows, found = {name: kernel.array(name, 1) for name in inputs}, kernel.array("found", 1)
    value_of = Evaluation(lambda name: rows[name][0])
    for row, output in enumerate(outputs):
        found[row] = value_of(output)
    results = np.zeros((len(outputs), 16), dtype)
    arrays = {name: values[None].astype(dtype) for name, values in inputs.items()}
    kernel.compile().bind(**arrays, found=results)()
    return results


@settings(max_examples=25)
@given(programs)
def test_any_formula_and_its_gradient_compile_to_what_torch_gives(program):
    graph, (x, y) = Graph(), np.random.default_rng(0).normal(size=(2, 16))
    variables = graph.input("x"), graph.input("y")
    value = run(program, *variables)
    outputs = [value, *gradient([(value, 1.0)], variables)]
    leaves = torch.tensor(np.stack([x, y]), requires_grad=True)
    wanted = run(program, *leaves)
    # Torch has no derivative of a floor division, whose value is all that counts here.
    if not any(step[0] % len(OPERATIONS) == 11 for step in program):
        slopes = torch.autograd.grad(wanted.sum(), leaves)[0]
        assert_allclose(machine_code(outputs, {"x": x, "y": y})[1:], slopes, atol=1e-10, rtol=1e-10)
    assert_allclose(machine_code([value], {"x": x, "y": y})[0], wanted.detach(), atol=1e-10)
    assert_allclose(Evaluation({"x": x, "y": y}.__getitem__)(value), wanted.detach(), atol=1e-10)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-6), (np.float64, 1e-14)])
@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("exp", np.linspace(-30, 30, 16)),
        ("log", np.geomspace(1e-30, 1e30, 16)),
        ("tanh", np.array([-1e30, -500, *np.linspace(-9, 9, 12), 500, 1e30])),
        ("cos", np.linspace(-7, 13, 16)),
        ("sin", np.linspace(-7, 13, 16)),
    ],
)
def test_the_series_are_exact_to_rounding(name, points, dtype, tolerance):
    points = points.astype(dtype).astype(float)
    (found,) = machine_code([getattr(ops, name)(Graph().input("x"))], {"x": points}, dtype)
    floor = 0 if name == "exp" else tolerance
    assert_allclose(found, getattr(np, name)(points), rtol=tolerance, atol=floor)


@pytest.mark.parametrize("packs_flags", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_choices_are_numpys_however_truth_values_are_held(monkeypatch, packs_flags, dtype):
    def choices(a, b):
        yield from (ops.where(a < b, a, b), ops.where(a >= b, a, b), ops.where(a < 1, 1.0, a))
        yield from (ops.where(a > 0, b, 0.0), ops.where(a > 0, 0.0, b), ops.where(a > 0, b, 2.0))
        yield ops.where(~(a < b) & (b <= 1) | (a == 0), a, b)

    own = registers()._replace(packs_flags=packs_flags)
    monkeypatch.setattr("abm.common.compiler.values.registers", lambda: own)
    x, y = (each.ravel() for each in np.meshgrid(*[[-1, 0, np.inf, np.nan]] * 2))
    graph = Graph()
    outputs = list(choices(graph.input("x"), graph.input("y")))
    assert_allclose(machine_code(outputs, {"x": x, "y": y}, dtype), list(choices(x, y)), rtol=0)


@pytest.mark.skipif(not registers().slow_when_subnormal, reason="This processor keeps them.")
def test_subnormal_numbers_are_zero_in_a_single_precision_kernel_and_nowhere_else():
    x, tiny = Graph().input("x"), {"x": np.full(16, 1e-20)}
    assert not machine_code([x * x], tiny, np.float32).any()
    assert (tiny["x"].astype(np.float32) ** 2).all()
    assert machine_code([x * x], {"x": np.full(16, 1e-160)}).all()


def test_what_cancels_or_is_multiplied_by_zero_needs_no_input():
    graph = Graph()
    x, y = graph.input("x"), graph.input("y")
    assert inputs_of([x + 0 * ops.exp(y), (y - y) * x]) == ["x"]
    assert [degree(f, x) for f in (y, x * x * y + x, abs(x), 1 / x)] == [0, 2, np.inf, np.inf]


def test_loops_tables_and_conditions_follow_python():
    parent, kernel = np.array([0, 0, 1, 1, 0]), Kernel(np.float64, 2)
    load, above, turns = kernel.array("load", 1), kernel.table(parent), kernel.variable()
    for bus in kernel.loop(1, kernel.size(5), reverse=True):
        load[above[bus]] += load[bus]
    for _ in kernel.loop(0, 100):
        turns.value += 1
        kernel.leave_unless((turns.value < load[0]).any())
    with kernel.when(kernel.first < 1):
        load[4] = turns.value
    loads = np.array([[0.0, 0], [1, 1], [2, 3], [4, 5], [0.5, 0.5]])
    function = kernel.compile()
    function.bind(load=loads)()
    assert loads.tolist() == [[7.5, 9.5], [7, 9], [2, 3], [4, 5], [10, 10]]
    with pytest.raises(TypeError, match="cannot take float32"):
        function.bind(load=loads.astype(np.float32))()
