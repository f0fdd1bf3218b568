"""A device, tariffs, a cost and policies from outside the package: compiled, in torch, in Mesa."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import abm
from abm import ops
from abm.equilibrium.compiled.engine import CompiledEngine
from abm.equilibrium.engines import TorchFallbackWarning, engine_for
from abm.equilibrium.torch_engine import TorchEngine
from abm.signals.randomness import Draws
from tests.equilibrium.test_engines import EVERYTHING, assert_same_play
from tests.helpers import AC, CONGESTED, QUICK, houses, random_policy


class Freezer(abm.Device, kind="test_freezer"):
    actions = ("chill",)
    daily_draws = ("door",)
    power_kw: abm.Size = abm.size(2.0, "kW.")

    def start(self, draw):
        return {"cold": 0.4 + 0.2 * draw}

    def observe(self, state, now):
        return {"cold": 2 * state["cold"] - 1, "evening": now.hour % 12 > 6}

    def step(self, state, action, now):
        duty = 0.5 + 0.5 * ops.tanh(action[0] + 1 - 2 * state["cold"])
        kept = ops.exp(-0.2 * (1 + now.draw("door")) * now.step_hours)
        cold = state["cold"] * kept + duty * (1 - kept)
        return abm.Outcome({"cold": cold}, duty * self.power_kw, utility=-((cold - 0.5) ** 2))


class DailyPeak(abm.RetailTariff, name="test-daily-peak"):
    """10 cents a kWh, and 1 for each kW of the day's highest import."""

    def start(self):
        return {"peak_kw": 0.0}

    def observe(self, state, now):
        return {"peak": state["peak_kw"] / 5}

    def charge(self, state, p_kw, q_kvar, now):
        before = ops.where(now.hour < now.step_hours, 0.0, state["peak_kw"])
        peak = ops.maximum(before, p_kw)
        return {"peak_kw": peak}, peak - before + 0.1 * p_kw * now.step_hours


class ShareOfPeak(abm.Tariff, name="test-share"):
    """Uses a total, a constant for each prosumer, and the grid at half the load."""

    def bill(self, p, q, market):
        weight = ops.like(1 + np.arange(len(market.dso.bus)) / 10, p)
        halved = market.cost_change(p / 2, q / 2)
        return weight * p * ops.tanh(ops.total(market.p) / 9) + 2 * halved


class Ageing(abm.Cost, name="test-ageing"):
    def congestion(self, branch):
        return 0.01 * branch.rating * ops.exp(2 * ops.minimum(branch.loading - 1, 1.0))

    def voltage(self, node):
        return node.is_customer * ops.absolute(node.voltage - 1) ** 3


class Gated(abm.Policy, kind="test-gated"):
    @classmethod
    def initial(cls, layout, hidden=16, seed=0):
        return cls(layout, {"weights": np.zeros(layout.shape), "gain": np.ones(layout.shape[:2])})

    def act(self, features):
        weights = self.parameters["weights"]
        raw = (weights[..., :-1] * features[..., None, :]).sum(-1) + weights[..., -1]
        return self.parameters["gain"] * ops.where(raw > 0, ops.tanh(raw), ops.clip(raw, -1, 0.0))


FREEZER = {"devices.test_freezer": {"share": 0.7, "power_kw": [1, 3]}}
AGEING = {"market.cost": "test-ageing", "market.limits_kva": CONGESTED["market.limits_kva"]}
CASES = {
    "device": (FREEZER, "affine"),
    "tariff with state": ({"market.tariff": "test-daily-peak", "step_minutes": 30}, "affine"),
    "network tariff": ({"market.tariff": "test-share", **AC}, "affine"),
    "cost": ({**AGEING, "market.tariff": "externality"}, "affine"),
    "cost in AC": ({**AGEING, **AC}, "affine"),
    "all three": ({**FREEZER, **AGEING, "market.tariff": "test-daily-peak"}, "neural"),
    "policy": ({}, "test-gated"),
}


@pytest.mark.parametrize("case", CASES)
def test_each_runs_compiled_and_agrees_with_torch_and_mesa(case):
    changes, kind = CASES[case]
    scenario = houses("lossy battery", changes, hours=27)
    setup, policy = scenario.setup, random_policy(scenario, kind=kind, scale=0.2)
    assert engine_for(setup, policy).name == "compiled"
    fast, slow = CompiledEngine(setup, policy, np.float64), TorchEngine(setup, torch.float64)
    draws = Draws(1, "training", 3)
    assert_same_play(*(e.play(policy, draws, EVERYTHING) for e in (fast, slow)), 1e-10)

    discounts = setup.discounts(draws)
    played = fast.play(policy, Draws(7, "simulation"), ["payoffs", "welfare"])
    collector = abm.MarketModel(scenario, policy, rng=7).run(len(discounts)).datacollector
    own = collector.get_prosumer_vars_dataframe()
    payoffs = discounts @ (own["utility"] - own["bill"]).to_numpy().reshape(len(discounts), -1)
    assert_allclose(played.payoffs[0], payoffs, atol=1e-9)
    welfare = discounts @ collector.get_model_vars_dataframe()["welfare"]
    assert played.welfare[0] == pytest.approx(welfare, abs=1e-9)


def test_a_bill_with_state_is_the_price_sheets_and_households_cut_their_peaks_under_it():
    changes = {"market.tariff": "test-daily-peak", "training.iterations": 100}
    scenario = houses("paper battery", changes, hours=72)
    policy, peaks = abm.solve_equilibrium(scenario), []
    assert policy.training["method"] == "potential"
    for played in (None, policy):
        model = abm.MarketModel(scenario, played).run(72)
        own = model.datacollector.get_prosumer_vars_dataframe().query("prosumer == '4'")
        load = own["p_pu"].to_numpy().reshape(3, 24) * model.setup.units.base_kw
        peaks.append(load.max(axis=1).clip(min=0).sum())
        bill = model.setup.units.money(model.prosumers["4"].total_bill)
        assert bill == pytest.approx(peaks[-1] + 0.1 * load.sum())
    assert peaks[1] < 0.85 * peaks[0]
    optimum = scenario.changed({**QUICK, "training.objective": "welfare"})
    abm.MarketModel(scenario, abm.solve_equilibrium(optimum)).step()  # It sees the same features.


def test_the_tariff_can_change_to_one_with_state_in_mid_run_unless_the_policy_misfits():
    scenario = houses("paper battery")
    model = abm.MarketModel(scenario).run(24)
    model.change_market(tariff="test-daily-peak")
    home = model.run(1).prosumers["4"]
    assert model.setup.units.money(home.bill.amount) == pytest.approx(1.1 * home.load_kw)
    with pytest.raises(abm.InputError, match="does not fit"):
        abm.MarketModel(scenario, random_policy(scenario)).change_market(tariff="test-daily-peak")
    learning = abm.LearningModel(scenario.changed({"market.tariff": "test-daily-peak"})).run_days(2)
    (on_the_peak,) = (k for k, name in enumerate(learning.setup.layout.features) if "peak" in name)
    assert learning.policy.parameters["weights"][..., on_the_peak].any()


class Clipped(abm.Tariff, name="test-untraceable"):
    def bill(self, p, q, market):
        return p.clip(0, 9) * market.lmp


class Herd(abm.Policy, kind="test-herd"):
    @classmethod
    def initial(cls, layout, hidden=16, seed=0):
        return cls(layout, {"weights": np.zeros(layout.shape[:2])})

    def act(self, features):
        return self.parameters["weights"] * features[..., :2].mean(-2)[..., None, :]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"market.tariff": "test-untraceable"}, r"the tariff 'test-untraceable' .* uses `\.clip`"),
        ({"training.policy": "test-herd"}, "depends on other prosumers"),
        ({"training": {"policy": "neural", "hidden": 400}}, "5,626 parameters"),
    ],
)
def test_what_cannot_be_traced_trains_in_torch_and_says_why_in_one_line(changes, reason):
    short = {"training": {"iterations": 2, "rounds": 1, "horizon_hours": 4, "batch": 2}}
    with pytest.warns(TorchFallbackWarning, match=reason):
        training = abm.solve_equilibrium(abm.Scenario().changed(short).changed(changes)).training
    assert training["engine"] == "torch"
    assert "\n" not in training["fallback"]


def test_a_cost_that_cannot_be_differentiated_is_refused_with_the_cure():
    class Branching(abm.Cost, name="test-branching"):
        def voltage(self, node):
            return max(node.deviation, 0)

    with pytest.raises(abm.InputError, match=r"branches on a value.*abm\.ops"):
        abm.MarketModel(abm.Scenario(market={"cost": "test-branching"})).step()
