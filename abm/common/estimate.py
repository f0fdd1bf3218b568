"""A mean with its confidence interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Estimate:
    """The mean of independent samples and its 95% interval (NaN for a single sample)."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: ArrayLike) -> "Estimate":
        from scipy.special import stdtrit

        values = np.asarray(samples, dtype=float)
        mean, count = float(values.mean()), values.size
        if count < 2:
            return cls(mean, math.nan, math.nan)
        half = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count))
        return cls(mean, mean - half, mean + half)

    def __str__(self) -> str:
        half = self.high - self.mean
        if math.isnan(half):
            return f"{self.mean:,.0f}" if abs(self.mean) >= 999.5 else f"{self.mean:.4g}"
        digits = min(8, max(0, 1 - math.floor(math.log10(half)))) if half > 0 else 2
        if not round(self.mean, digits) and not round(half, digits):
            return "0"
        return f"{self.mean:z,.{digits}f} ± {half:,.{digits}f}"


def with_interval(name: str, estimate: Estimate | None) -> dict[str, Any]:
    """An estimate as two keys of a summary."""
    if estimate is None:
        return {name: None, f"{name}_interval": None}
    return {name: estimate.mean, f"{name}_interval": [estimate.low, estimate.high]}
