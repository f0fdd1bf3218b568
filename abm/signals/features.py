"""What a policy sees of a recorded series. No feature looks past the declared look-ahead."""

import numpy as np
import pandas as pd

_SHARPNESS = 4.0  # Differences of a quarter of the spread are nearly saturated.
_LEAST_SPREAD = 0.01


def price_features(
    lmp: pd.Series, hour: np.ndarray, steps_per_hour: int, lookahead_hours: int
) -> dict[str, np.ndarray]:
    """The time of day, the price, and how other prices stand to it.

    Each comparison is scaled by the spread of the prices in view and squashed, so that a spike
    counts as one dear hour and not as hundreds.
    """

    def later(hours: int) -> pd.Series:
        return lmp.shift(-hours * steps_per_hour)

    past_day = lmp.rolling(24 * steps_per_hour, min_periods=1)
    spread = past_day.std(ddof=0) + _LEAST_SPREAD
    angle = np.pi / 12 * hour
    features = {
        "cos": np.cos(angle),
        "sin": np.sin(angle),
        "cos2": np.cos(2 * angle),
        "sin2": np.sin(2 * angle),
        "level": np.tanh(lmp - 1),
        "over_past_day": np.tanh((lmp - past_day.median()) / spread),
    }
    for hours in (1, 2, 3):
        features[f"back{hours}"] = np.tanh((later(-hours) - lmp) / spread)
    if lookahead_hours:
        ahead = pd.concat([later(hours) for hours in range(lookahead_hours + 1)], axis=1)
        spread = ahead.std(axis=1, ddof=0) + _LEAST_SPREAD
        for hours in range(1, lookahead_hours + 1):
            features[f"ahead{hours}"] = np.tanh(_SHARPNESS * (later(hours) - lmp) / spread)
    else:  # What followed this hour yesterday is the forecast.
        for hours in (1, 3, 6):
            features[f"yesterday{hours}"] = np.tanh((later(hours - 24) - later(-24)) / spread)
    return {f"lmp.{name}": np.nan_to_num(np.asarray(value)) for name, value in features.items()}


def features_with_price(
    lmp: np.ndarray, place: int, price: float, hour: float, steps_per_hour: int, lookahead: int
) -> dict[str, float]:
    """The features at one place in a series, with another price put there."""
    start = max(0, place - 24 * steps_per_hour)
    near = pd.Series(lmp[start : place + lookahead * steps_per_hour + 1], copy=True)
    near.iloc[place - start] = price
    features = price_features(near, np.full(len(near), hour), steps_per_hour, lookahead)
    return {name: float(row[place - start]) for name, row in features.items()}


def demand_features(demand: pd.Series, steps_per_hour: int) -> dict[str, np.ndarray]:
    """Demand over its mean, less one: now, over the last hour and over the last three."""
    features = {"demand.now": demand}
    for hours in (1, 3):
        features[f"demand.past{hours}"] = demand.shift().rolling(hours * steps_per_hour, 1).mean()
    return {name: np.nan_to_num(value.to_numpy() - 1) for name, value in features.items()}
