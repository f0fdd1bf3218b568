"""Adam (Kingma and Ba, 2015) on numpy arrays, whose small updates cost far less than torch's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_MOMENTUM = 0.9
_MEMORY = 0.95  # Short: the first gradients are the largest by far, and would damp all later steps.


@dataclass
class Adam:
    """The running moments of one array's gradient."""

    mean: Any = 0.0
    square: Any = 0.0
    count: int = 0

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The next step uphill, for a learning rate of one."""
        self.count += 1
        self.mean = _MOMENTUM * self.mean + (1 - _MOMENTUM) * gradient
        self.square = _MEMORY * self.square + (1 - _MEMORY) * gradient**2
        spread = np.sqrt(self.square / (1 - _MEMORY**self.count))
        # The floor is tiny because a household's payoff on a large feeder's base is.
        return self.mean / (1 - _MOMENTUM**self.count) / (spread + 1e-20)
