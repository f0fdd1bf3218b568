"""The penalties with which the DSO prices its limits. They are tuned along with a policy."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from abm.common import ops
from abm.common.errors import InputError
from abm.common.ops import Array

KNEE = 4
"""So many margins after it starts, a penalty turns from quadratic to linear."""

UNSOLVED_RISK = 0.1
"""Of `limit_risk`: a step with no solution is far worse than one out of band."""

_WIDENING = math.log(1.2) / math.log(3)  # Three times the price starts a fifth earlier.


class Penalty(NamedTuple):
    """Convex and smooth. Its slope is zero up to `margin` before a limit, and `weight` at it."""

    weight: float
    """The scarcity price at the limit, in reference prices."""
    margin: float

    def __call__(self, excess: Array) -> Array:
        """Of the amount by which the limit is passed, which is negative inside it."""
        margins = ops.maximum(excess / self.margin + 1, 0.0)
        curved = ops.minimum(margins, KNEE)
        return self.weight * self.margin * curved * (margins - curved / 2)


class Scarcity(NamedTuple):
    """A penalty for each kind of limit."""

    low_voltage: Penalty = Penalty(1.0, 0.01)
    """The margin is in per unit."""
    high_voltage: Penalty = Penalty(1.0, 0.01)
    loading: Penalty = Penalty(1.0, 0.1)
    """The margin is a share of the rating."""
    collapse: Penalty = Penalty(1.0, 0.3)
    """The margin is on the stability index, whose limit is 1."""

    @classmethod
    def untuned(cls, band: tuple[float, float]) -> "Scarcity":
        """Where tuning starts."""
        voltage = Penalty(1.0, (band[1] - band[0]) / 20)
        return cls(voltage, voltage)

    def scaled(self, kind: str, factor: float, band: tuple[float, float]) -> "Scarcity":
        """With one price multiplied. A higher one also starts further from its limit."""
        weight, margin = getattr(self, kind)
        widest = {"loading": 0.3, "collapse": 0.6}.get(kind, (band[1] - band[0]) / 4)
        margin = min(margin * factor**_WIDENING, widest)
        return self._replace(**{kind: Penalty(factor * weight, margin)})

    def as_record(self) -> dict[str, dict[str, float]]:
        return {name: penalty._asdict() for name, penalty in self._asdict().items()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Scarcity":
        try:
            penalties = [Penalty(**record[name]) for name in cls._fields]
            if all(
                0 <= weight < math.inf and 0 < margin < math.inf for weight, margin in penalties
            ):
                return cls(*penalties)
        except (KeyError, TypeError):
            pass
        raise InputError(
            f"The policy's scarcity prices are damaged: {record!r:.200}. Train it again."
        )
