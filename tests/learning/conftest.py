import numpy as np
import pandas as pd
import pytest

import abm
from abm.learning.population import LEARNERS  # With the built-in ones registered.

SIZES = {"power_kw": 400, "capacity_kwh": 4000}
DEVICES = {
    "battery": {"share": 0.7, "charge_efficiency": 0.9, "degradation_cost": 0.01},
    "ev": {"share": 0.6, "trip_kwh": 700, "vehicle_to_grid": True, **SIZES},
    "heat_pump": {"share": 0.6, "power_kw": 300, "heat_loss_kw_per_c": 20, "discomfort_cost": 50},
    "pv": {"share": 0.6, "peak_kw": 500},
}


@pytest.fixture(autouse=True)
def forget_learners():
    before = dict(LEARNERS)
    yield
    LEARNERS.clear()
    LEARNERS.update(before)


@pytest.fixture
def hasty_responses(monkeypatch):
    monkeypatch.setattr(LEARNERS["best-response"], "iterations", 4)


@pytest.fixture(scope="session")
def market():
    """The paper's scenario with no AC plant, other keys by dotted name, and `learning`'s."""

    def make(changes=(), /, **learning):
        return abm.Scenario.load(None, {"ac.engine": "off", "learning": learning, **dict(changes)})

    return make


@pytest.fixture(scope="session")
def all_devices():
    return {"devices": DEVICES, "step_minutes": 30}


@pytest.fixture(scope="session")
def price_file(tmp_path_factory):
    times = pd.date_range("2024-01-01", periods=24 * 12, freq="h", tz="UTC")
    noise = np.random.default_rng(0).normal(0, 8, len(times))
    prices = 60 + 40 * np.sin(np.pi / 12 * np.arange(len(times))) + noise
    path = tmp_path_factory.mktemp("series") / "prices.csv"
    pd.DataFrame({"time": times, "price [EUR/MWh]": prices}).to_csv(path, index=False)
    return path


@pytest.fixture
def diary():
    """Register a learner, `diary`, that changes nothing and keeps the days that it is shown."""
    days = {}

    class Diary(abm.Learner, name="diary"):
        exploration = 0.3

        def learn(self, day):
            days.setdefault(self.home.households.names[0], []).append(day)

    return days
