"""Compile the formula of one step, to run it through many steps for many cases side by side."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from abm.common.compiler.kernel import Kernel
from abm.common.compiler.tracing import Evaluation, Expression, inputs_of

_LANES = 8


class Scan:
    """In double precision. An input is a series, unless it is constant or carried.

    Args:
        constants: The names of the inputs that are the same in all steps.
        carried: By the name of an input, its value in the next step.
    """

    def __init__(
        self,
        outputs: Sequence[Expression],
        constants: Collection[str],
        carried: Mapping[str, Expression],
    ) -> None:
        read = [name for name in inputs_of([*outputs, *carried.values()]) if name not in carried]
        self._outputs = len(outputs)
        self._fixed = [*carried, *(name for name in read if name in constants)]
        self._series = [name for name in read if name not in constants]
        kernel = Kernel(np.float64, _LANES)
        fixed, series = kernel.array("fixed", 2), kernel.array("series", 3)
        results = kernel.array("results", 3)

        def value(name: str) -> Expression:
            if name in carried:
                return variables[name].value
            if name in constants:
                return fixed[self._fixed.index(name), tile]
            return series[self._series.index(name), step, tile]

        for tile in kernel.loop(0, kernel.first):
            variables = {name: kernel.variable(fixed[k, tile]) for k, name in enumerate(carried)}
            for step in kernel.loop(0, kernel.last):
                value_of = Evaluation(value)
                for row, output in enumerate(outputs):
                    results[row, step, tile] = value_of(output)
                following = {name: value_of(after) for name, after in carried.items()}
                for name, after in following.items():
                    variables[name].value = after
        self._function = kernel.compile()

    def __call__(self, inputs: Mapping[str, np.ndarray], steps: int, cases: int) -> np.ndarray:
        """The outputs, of shape [outputs, steps, cases].

        A series broadcasts to [steps, cases]; a constant or a first value to [cases].
        """
        tiles = -(-cases // _LANES)

        def packed(names: Sequence[str], *shape: int) -> np.ndarray:
            rows = np.zeros((len(names), *shape, tiles * _LANES))
            for row, name in zip(rows, names, strict=True):
                row[..., :cases] = inputs[name]
            return rows.reshape(len(names), *shape, tiles, _LANES)

        results = np.empty((self._outputs, steps, tiles, _LANES))
        self._function.bind(
            fixed=packed(self._fixed), series=packed(self._series, steps), results=results
        )(tiles, steps)
        return results.reshape(self._outputs, steps, tiles * _LANES)[..., :cases]
