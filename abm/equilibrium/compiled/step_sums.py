"""The sums over all steps of many values, such as a payoff's derivative in each weight."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from abm.common.compiler.kernel import Kernel
from abm.common.compiler.tracing import Evaluation, Expression, Traced

_STEPS = 8


class StepSums:
    """Most values are products of a few factors: an action's adjoint, and a feature.

    So a step only notes the factors. Every few steps their products are added up, with the sums
    held in registers.

    Attributes:
        totals: A row for each value.
    """

    def __init__(self, kernel: Kernel, values: Sequence[Expression]) -> None:
        self._kernel, self.totals = kernel, kernel.scratch(len(values))
        products = [_factors(value) for value in values]
        self._factors = list({id(x): x for factors in products for x in factors}.values())
        places = {id(factor): place for place, factor in enumerate(self._factors)}
        self._products = [[places[id(x)] for x in factors] for factors in products]
        self._noted = kernel.scratch(_STEPS, len(self._factors))

    def steps(self, count: Any) -> Iterator[Any]:
        """A loop from the last step to the first, in each of which `add` must be called."""
        kernel = self._kernel
        for row in kernel.loop(0, len(self._products)):
            self.totals[row] = 0
        for run in kernel.loop(0, (count + (_STEPS - 1)) // _STEPS, reverse=True):
            length = (count - run * _STEPS).at_most(_STEPS)
            for self._place in kernel.loop(0, length, reverse=True):
                yield run * _STEPS + self._place
            self._add_up(length)

    def add(self, value_of: Evaluation) -> None:
        for column, factor in enumerate(self._factors):
            self._noted[self._place, column] = value_of(factor)

    def _add_up(self, length: Any) -> None:
        kernel, products = self._kernel, self._products
        uses = Counter(factor for factors in products for factor in factors)
        # Rows that have their rarer factor in common need the fewest reads between them.
        order = sorted(
            range(len(products)), key=lambda row: min(products[row], key=uses.__getitem__)
        )
        at_once = max(1, kernel.vectors_held * 3 // 4)  # The other registers hold factors.
        for first in range(0, len(order), at_once):
            rows = order[first : first + at_once]
            sums = {row: kernel.variable(self.totals[row]) for row in rows}
            for place in kernel.loop(0, length, reverse=True):
                read = {
                    k: self._noted[place, k]
                    for k in sorted({k for row in sums for k in products[row]})
                }
                for row, total in sums.items():
                    one, *other = (read[k] for k in products[row])
                    total.value = (one * other[0] if other else one) + total.value
            for row, total in sums.items():
                self.totals[row] = total.value


def _factors(value: Expression) -> tuple[Expression, ...]:
    is_product = type(value) is Traced and value.operation == "multiply"
    return value.operands if is_product else (value,)
