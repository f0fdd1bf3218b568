"""A learner has its own observations, meter and bills, and nothing else."""

import numpy as np
import pytest

import abm

pytestmark = pytest.mark.usefixtures("hasty_responses")
ROW = 6  # Of prosumer 8.
ALL = [
    "model-learning",
    "gradient-play",
    "price-taking",
    "best-response",
    "actor-critic",
    "reinforce",
]
# A neighbour with other sizes, losses and costs, who therefore also learns another policy.
OTHER = {
    "devices.battery.at.7": {"power_kw": 90, "charge_efficiency": 0.6, "degradation_cost": 0.2},
    "devices.heat_pump.at.7": {"power_kw": 70, "discomfort_cost": 900},
}


def learned(scenario):
    model = abm.LearningModel(scenario).run_days(4)
    return model.policy.parameters["weights"], model.homes.total_bills


@pytest.mark.parametrize("learner", ALL)
def test_a_neighbours_private_data_change_no_update_unless_they_change_a_bill(market, learner):
    own = {"devices.battery.share": 1, "devices.heat_pump": {"power_kw": 300}}
    both = {"both": {"prosumers": ["7", "8"], "learner": learner}}
    uniform = market({**own, "market.tariff": "uniform"}, learner="none", groups=both, turn_days=2)
    (weights, bills), (others, other_bills) = learned(uniform), learned(uniform.changed(OTHER))
    assert weights[ROW].any()
    assert not np.allclose(others[ROW - 1], weights[ROW - 1], atol=1e-3)
    assert other_bills[ROW] == bills[ROW]
    assert np.array_equal(others[ROW], weights[ROW])

    nodal = uniform.changed({"market.tariff": "nodal"})
    assert not np.array_equal(learned(nodal)[0][ROW], learned(nodal.changed(OTHER))[0][ROW])


def test_the_default_learner_reads_no_formula_of_its_devices(market, all_devices, monkeypatch):
    class Keeper(abm.Learner, name="keeper"):
        exploration = 0.3

        def learn(self, day):
            days.append(day)

    days, group = [], {"one": {"prosumers": ["8"], "learner": "keeper"}}
    abm.LearningModel(market(all_devices, learner="none", groups=group)).run_days(1)
    blind, knowing = (
        abm.LearningModel(market(all_devices, learner=name), batched=False).prosumers["8"].learner
        for name in ("model-learning", "gradient-play")
    )
    for device in blind.home.households.devices.values():
        monkeypatch.setattr(type(device), "step", lambda *_: 1 / 0)
    blind.learn(days[0])
    assert blind.weights.any()
    with pytest.raises(ZeroDivisionError):
        knowing.learn(days[0])


def test_a_learner_is_shown_its_own_day_and_no_more(market, diary):
    model = abm.LearningModel(market(learner="diary")).run(24)
    (day,), table = diary["8"], model.datacollector.get_prosumer_vars_dataframe()
    own = table[table["prosumer"] == "8"]
    np.testing.assert_allclose(day.bill, own["bill"])
    np.testing.assert_allclose(day.load, own[["p_pu", "q_pu"]])
    np.testing.assert_allclose(day.price, own[["price_p", "price_q"]])
    np.testing.assert_allclose(day.curvature, 2 * day.slope, atol=1e-9)  # Of z'(price + M z).
    assert set(day.inputs) >= {"lmp", "hour", "demand", "outdoor_c", "sun"}
    arrays = [*day, *day.inputs.values(), *day.devices.values(), *day.states["battery"].values()]
    arrays = [each for each in arrays if isinstance(each, np.ndarray)]
    assert all(15 not in array.shape and array.base is None for array in arrays)
    assert model.prosumers["8"].learner.home.households.demand_kw.tolist() == [3000]


def test_a_model_free_learner_is_shown_no_price(market, diary):
    class Blind(abm.Learner, name="blind"):
        reads_prices = False

        def learn(self, day):
            self.memory["sizes"] = day.price.size, day.bill.size

    scenario = market(learner="diary", groups={"b": {"prosumers": ["8"], "learner": "blind"}})
    assert abm.LearningModel(scenario).run_days(1).prosumers["8"].learner.memory["sizes"] == (0, 24)
