"""The Mesa model: its two paths, the experiments, and what a learner may know."""

import numpy as np
import pytest

import abm
from abm.learning.population import cohorts
from abm.study.learn.checkpoint import load_checkpoint, save_checkpoint

pytestmark = pytest.mark.usefixtures("hasty_responses")
EVERYTHING = {
    "update_chance": 0.7,
    "passive_share": 0.1,
    "turn_days": 1,
    "message_loss": 0.2,
    "delay_hours": 2,
    "meter_noise": 0.02,
    "groups": {
        "a": {"share": 0.2, "learner": "gradient-play"},
        "b": {"share": 0.15, "learner": "price-taking", "learning_rate": 0.05},
        "c": {"share": 0.15, "learner": "reinforce", "join_day": 1},
        "d": {"prosumers": ["8"], "learner": "best-response", "update_chance": 1},
        "e": {"share": 0.1, "learner": "actor-critic"},
    },
    "changes": {"2": {"tariff": "externality", "voltage_weight": 0.5}},
}


def weights(model):
    return model.policy.parameters["weights"]


def moved(model):
    return weights(model).any(axis=(1, 2))


@pytest.mark.parametrize("inputs", ["paper", "all devices", "recorded"])
def test_days_at_once_equal_agents_stepping_one_by_one(market, all_devices, price_file, inputs):
    changes = {"all devices": all_devices, "recorded": {"prices.file": str(price_file)}}
    scenario = market(changes.get(inputs, {}), **EVERYTHING)
    fast, slow = abm.LearningModel(scenario).run_days(5), abm.LearningModel(scenario, batched=False)
    for _ in range(5 * scenario.setup.steps_per_day):
        slow.step()
    assert len({id(p.learner) for p in slow.prosumers if p.learner}) == 13
    assert moved(fast).sum() >= 10
    np.testing.assert_allclose(weights(fast), weights(slow), atol=1e-7)
    np.testing.assert_allclose(fast.homes.total_bills, slow.homes.total_bills, rtol=1e-7)
    np.testing.assert_allclose(fast.dso.prices, slow.dso.prices, atol=1e-7)
    last = (model.datacollector.get_prosumer_vars_dataframe().tail(15) for model in (fast, slow))
    np.testing.assert_allclose(*(rows.select_dtypes("number") for rows in last), atol=1e-4)
    assert fast.steps == slow.steps == fast.steps_done


def test_steps_and_whole_days_can_be_mixed(market):
    mixed, whole = abm.LearningModel(market()), abm.LearningModel(market()).run_days(5)
    mixed.run(7).run_days(2).run(30).run_days(2)
    assert mixed.days_done == 5
    assert moved(whole).all()
    np.testing.assert_allclose(weights(mixed), weights(whole), atol=1e-9)


def test_the_first_day_is_the_plain_markets(market):
    class Plain(abm.MarketModel):
        purpose = "learning"

    scenario = market(learner="none")
    learning, plain = abm.LearningModel(scenario).run_days(1), Plain(scenario).run(24)
    np.testing.assert_allclose(learning.homes.total_bills, plain.homes.total_bills, rtol=1e-12)
    assert learning.dso.total_cost == pytest.approx(plain.dso.total_cost)


def test_the_default_learner_reaches_97_percent_of_the_equilibrium_in_100_days(market):
    scenario = market(days=100)
    model = abm.LearningModel(scenario)
    assert not weights(model).any()
    equilibrium = 138.7  # From an independent dense implementation.
    assert abm.evaluate(scenario, model.run().policy).welfare_gain.mean > 0.97 * equilibrium
    assert model.days_done == scenario.learning.days


@pytest.mark.parametrize(("learner", "days"), [("model-learning", 20), ("actor-critic", 120)])
@pytest.mark.parametrize("inputs", ["all devices", "recorded"])
def test_they_learn_with_any_device_and_recorded_prices(
    market, all_devices, price_file, inputs, learner, days
):
    changes = all_devices if inputs == "all devices" else {"prices.file": str(price_file)}
    scenario = market({**changes, "training.horizon_hours": 48}, learner=learner)
    policy = abm.LearningModel(scenario).run_days(days).policy
    assert abm.evaluate(scenario, policy, rollouts=16).welfare_gain.low > 10


@pytest.mark.parametrize("rate", [0, None])
def test_a_battery_that_is_held_at_empty_comes_back_to_work(market, rate):
    model = abm.LearningModel(market(learner="gradient-play", learning_rate=rate))
    model.prosumers["8"].learner.weights[:, 0, -1] = -3  # No noise reaches past this.
    biases = weights(model.run_days(30))[:, 0, -1] - weights(model)[:, 0, 0]  # At empty.
    assert (biases == -3).all() if rate == 0 else biases.min() > -0.7


def test_groups_join_late_learn_at_their_own_rate_or_never(market):
    groups = {
        "late": {"prosumers": ["2", "3"], "join_day": 3},
        "quick": {"prosumers": ["4"], "learning_rate": 0.5},
    }
    model = abm.LearningModel(market(learner="reinforce", passive_share=0.4, groups=groups))
    passive = np.array([prosumer.learner is None for prosumer in model.prosumers[:]])
    assert passive.sum() == 6
    largest = np.abs(weights(model.run_days(2))).max(axis=(1, 2))  # One step of Adam, by now.
    assert largest[2] > 0.3
    np.testing.assert_allclose(largest / largest[2], [0, 0, 1, *(0.01 * ~passive[3:])], atol=1e-12)
    model.run_days(1)
    assert model.prosumers["2"].devices["battery"]["p_kw"] == 0
    assert not moved(model)[:2].any()
    assert (moved(model.run_days(2)) == ~passive).all()


@pytest.mark.parametrize("count", [1, 2, 7, 15, 100])
def test_shares_that_add_up_to_one_take_everyone_once(market, count):
    settings = market(groups={name: {"share": 1 / 3} for name in "abc"}).learning
    found = cohorts(settings, [str(name) for name in range(count)], 0)
    assert sorted(np.concatenate([cohort.rows for cohort in found])) == list(range(count))
    assert all(c.name != "rest" and abs(len(c.rows) - count / 3) < 1 for c in found)


def test_asynchronous_updates_come_at_the_chance_that_is_set(market):
    class Counter(abm.Learner, name="counter"):
        def learn(self, day):
            self.weights[0, -1] += 1

    counts = weights(abm.LearningModel(market(learner="counter", update_chance=0.3)).run_days(60))
    assert counts[:, 0, -1].mean() == pytest.approx(18, abs=3)
    assert counts[:, 0, -1].std() > 1


def test_best_responses_come_in_turns(market):
    group = {"three": {"prosumers": ["2", "5", "8"], "learner": "best-response"}}
    model = abm.LearningModel(market(learner="none", turn_days=2, groups=group))
    movers = []
    for _ in range(8):
        before = weights(model)
        movers.append(np.flatnonzero((weights(model.run_days(1)) != before).any((1, 2))).tolist())
    assert movers == [[], [0], [], [3], [], [6], [], [0]]


def test_the_market_changes_on_its_day(market, diary):
    changes = {"1": {"tariff": "flat", "voltage_weight": 0.5}}
    abm.LearningModel(market(learner="diary", changes=changes)).run_days(2)
    before, after = diary["8"]
    assert before.price[:, 1].min() > 0
    np.testing.assert_allclose(after.bill, 0.5 * after.load[:, 0])


def test_a_prosumer_given_a_policy_follows_it_and_stops_learning(market):
    model = abm.LearningModel(market())
    model.prosumers["8"].policy = abm.Idle()
    assert np.flatnonzero(~moved(model.run_days(3))).tolist() == [6]
    assert model.prosumers["8"].devices["battery"]["q_kvar"] == 0


def test_a_checkpoint_and_a_fork_go_on_exactly(market, all_devices, tmp_path):
    scenario = market(all_devices, **{**EVERYTHING, "turn_days": 3})
    model = abm.LearningModel(scenario).run_days(3)
    save_checkpoint(tmp_path / "state", model.state())
    resumed, fork = abm.LearningModel(scenario), model.fork()
    resumed.restore(load_checkpoint(tmp_path / "state"))
    model.run_days(2)
    assert moved(model)[6]
    for other in (resumed.run_days(2), fork.run_days(2)):
        assert np.array_equal(weights(other), weights(model))
        assert np.array_equal(other.homes.total_bills, model.homes.total_bills)


@pytest.mark.parametrize(
    ("learning", "message"),
    [
        ({"learner": "actor_critic"}, "learning.learner.*Did you mean 'actor-critic'"),
        ({"groups": {"a": {"share": 0.5, "learner": "x"}}}, "learning.groups.a: there is no"),
        ({"groups": {"a": {"prosumers": ["99"]}}}, "no prosumer '99'"),
        ({"groups": {"a": {"prosumers": ["8"]}, "b": {"prosumers": ["8"]}}}, "Keep it in one"),
        ({"groups": {"a": {"prosumers": ["8"]}}, "passive_share": 1}, "needs 15.*leave 14"),
        ({"groups": {"a": {"join_day": 3}}}, "either `share` or `prosumers`"),
        ({"groups": {"a": {"share": 0.6}}, "passive_share": 0.6}, "add up to 1.2"),
        ({"changes": {"soon": {"tariff": "flat"}}}, "'soon' is no day"),
        ({"changes": {"5": {"tariff": "flatt"}}}, "Did you mean 'flat'"),
        ({"message_loss": 1}, "learning.message_loss"),
        ({"exploration": 0}, "needs noise"),
    ],
)
def test_bad_settings_name_their_cure(market, learning, message):
    with pytest.raises(abm.InputError, match=message):
        abm.LearningModel(market(**learning))


@pytest.mark.parametrize(
    ("result", "message"), [(np.full((2, 12), np.nan), "diverged on day 0"), ([1], "shape")]
)
def test_a_learner_that_goes_wrong_is_named(market, result, message):
    class Broken(abm.Learner, name="broken"):
        def learn(self, day):
            self.weights = result

    with pytest.raises(abm.InputError, match=message):
        abm.LearningModel(market(learner="broken")).run_days(1)


def test_a_scenario_of_version_1_keeps_its_default_learner():
    assert abm.Scenario(format_version=1).learning.learner == "actor-critic"
    assert abm.Scenario(format_version=1, learning={"learner": "none"}).learning.learner == "none"
    assert abm.Scenario().learning.learner == "model-learning"
