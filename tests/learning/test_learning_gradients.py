"""What each prosumer works out alone, against autograd through the whole market."""

import numpy as np
import pytest
import torch

import abm
from abm.equilibrium.ascent import adam_round
from abm.equilibrium.engines import engine_for
from abm.equilibrium.solve import payoff_gradient
from abm.equilibrium.torch_engine import TorchEngine
from abm.signals.randomness import Draws

LEARNERS = "gradient-play", "model-learning"


def held_still(scenario, learner, weights, days, batched=True):
    """The model, and each day's gradient estimates [days, *weights.shape] at fixed weights."""
    found = np.zeros((days, *weights.shape))
    model = abm.LearningModel(scenario.changed({"learning.learner": learner}), batched=batched)
    for own, rows, _ in model.learners.seats:

        def note(day, own=own, rows=rows):
            found[day.day, rows] = own.gradient(day)

        own.weights, own.learn = weights[rows], note
    return model.run_days(days), found


def random_weights(scenario):
    return np.random.default_rng(1).normal(0, 0.15, scenario.setup.layout.shape)


def central_gradient(model, weights, days, objective, discount=1.0):
    """Of the potential or of welfare on the model's draws: in the weights, and in each action."""
    setup, engine = model.setup, TorchEngine(model.setup, torch.float64)
    steps = [model.world.inputs(step) for step in range(days * setup.steps_per_day)]
    inputs = {name: torch.tensor(np.array([now[name] for now in steps])) for name in steps[0]}
    noise = inputs.pop("noise")[:, None] * torch.tensor(model.learners.controls(0)[1])
    inputs = {name: rows.reshape(len(steps), 1, -1) for name, rows in inputs.items()}
    leaf, inputs["exploration"] = torch.tensor(weights).requires_grad_(), noise.requires_grad_()
    loads = engine.rollout(model.policy.with_parameters({"weights": leaf}), inputs)
    market = engine.clear(loads, inputs)
    cost = setup.tariff.potential(market) if objective == "potential" else market.cost
    own = loads.utility - loads.bill * (objective == "potential")
    hourly = own.sum((1, 2)) - cost.ravel()
    weight = torch.tensor(discount ** (np.arange(len(steps)) * setup.step_hours))
    (setup.step_hours * weight * hourly).sum().backward()
    return leaf.grad.numpy(), noise.grad.numpy()[:, 0] / weight.numpy()[:, None, None]


def assert_same(found, expected):
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("tariff", ["nodal", "uniform", "externality", "time-of-use"])
def test_gradient_play_is_the_gradient_of_the_potential(market, all_devices, tariff):
    changes = {**all_devices, "market": {"tariff": tariff, "price_slope": 0.5}}
    scenario = market(changes, discount=1)
    weights = random_weights(scenario)
    model, found = held_still(scenario, "gradient-play", weights, 2)
    assert_same(found.sum(0), central_gradient(model, weights, 2, "potential")[0])


@pytest.mark.parametrize(
    "keys",
    [
        {"tariff": "capacity", "prorate": True},
        {"tariff": "externality+capacity", "prorate": True},
        {"tariff": "time-of-use", "export_rate": 10},
        {"tariff": "externality", "network": "ac", "cost": "limits", "load": 1},
    ],
    ids=["a file", "a file on top", "an export rate", "limits in AC"],
)
def test_so_it_is_under_real_tariffs_and_limits(market, all_devices, keys):
    changes = {"feeder.load_scale": keys.pop("load")} if "load" in keys else {}
    scenario = market({**all_devices, **changes, "market": keys}, discount=1)
    weights = random_weights(scenario)
    model, found = held_still(scenario, "gradient-play", weights, 2)
    expected = central_gradient(model, weights, 2, "potential")[0]
    np.testing.assert_allclose(found.sum(0), expected, atol=1e-5 * np.abs(expected).max())


def test_a_fitted_model_gives_nearly_the_gradient_of_the_true_one(market, all_devices):
    scenario = market(all_devices)
    weights = random_weights(scenario)
    exact, fitted = (
        held_still(scenario, learner, weights, 80)[1][50:].mean(0)
        for learner in ("gradient-play", "model-learning")
    )
    for action, name in enumerate(scenario.setup.layout.actions):
        error = np.linalg.norm(fitted[:, action] - exact[:, action])
        assert error < 0.25 * np.linalg.norm(exact[:, action]), name


def test_a_device_that_cannot_be_compiled_has_the_same_gradient(market, all_devices, monkeypatch):
    scenario = market(all_devices)
    weights = random_weights(scenario)
    compiled = [held_still(scenario, name, weights, 2)[1] for name in LEARNERS]
    for module in ("rollout", "derivatives"):
        monkeypatch.setattr(f"abm.learning.{module}.compiled_once", lambda *_: None)
    for name, expected in zip(LEARNERS, compiled, strict=True):
        found = held_still(scenario, name, weights, 2)[1]
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_so_it_is_agent_by_agent_and_on_the_solvers_own_rollout(market):
    scenario = market(discount=1, exploration=0)
    weights = random_weights(scenario)
    model, found = held_still(scenario, "gradient-play", weights, 1, batched=False)
    engine = TorchEngine(scenario.setup, torch.float64)
    play = engine.play(model.policy, Draws(0, "learning"), ["gradient"], discounts=np.ones(24))
    assert_same(found[0], play.gradient["weights"])


def test_each_action_is_credited_with_the_discounted_potential_after_it(market, diary):
    scenario = market(discount=0.9, exploration=0.2)
    weights = random_weights(scenario)
    weights[:, 0, 0] = -0.3  # The past of a charge that feeds on itself is damped, and not exact.
    model, found = held_still(scenario, "gradient-play", weights, 3)
    by_action = central_gradient(model, weights, 3, "potential", 0.9)[1]
    watcher = abm.LearningModel(scenario.changed({"learning.learner": "diary"}))
    for prosumer in watcher.prosumers:
        prosumer.learner.weights = weights[prosumer.index]
        prosumer.learner.noise = model.learners.controls(0).noise[prosumer.index]
    watcher.run_days(3)
    features = np.array([np.vstack([day.features for day in days]) for days in diary.values()])
    assert_same(found.sum(0), np.einsum("tna,ntf->naf", by_action, features))


def test_price_taking_is_the_gradient_of_social_welfare(market, all_devices):
    scenario = market(all_devices, discount=1)
    weights = random_weights(scenario)
    model, found = held_still(scenario, "price-taking", weights, 2)
    welfare = central_gradient(model, weights, 2, "welfare")[0]
    assert_same(found.sum(0), welfare)
    potential = central_gradient(model, weights, 2, "potential")[0]
    assert np.abs(potential - welfare).max() > 0.01 * np.abs(welfare).max()


def test_with_congestion_gradient_play_is_still_each_payoffs_gradient(market):
    limits = {"congestion_weight": 1, "limits_kva": {"5": 8000, "20": 5000}}
    scenario = market({"market": limits}, discount=1, exploration=0)
    weights = random_weights(scenario)
    model, found = held_still(scenario, "gradient-play", weights, 1)
    engine = TorchEngine(scenario.setup, torch.float64)
    play = engine.play(model.policy, Draws(0, "learning"), ["gradient"], discounts=np.ones(24))
    assert not scenario.setup.has_potential
    assert_same(found[0], play.gradient["weights"])


def test_the_model_free_estimates_agree_with_it_in_expectation(market):
    # A short horizon keeps REINFORCE's variance low enough for the test to have power.
    scenario = market(discount=0.8, exploration=0.25)
    weights = np.zeros(scenario.setup.layout.shape)
    weights[:, 0, 0] = -0.6
    exact = held_still(scenario, "gradient-play", weights, 700)[1][100:]
    size = np.linalg.norm(exact.mean(0))
    for learner in ("reinforce", "actor-critic"):
        error = held_still(scenario, learner, weights, 700)[1][100:] - exact
        assert np.linalg.norm(error.mean(0)) < 0.1 * size
        if learner == "reinforce":  # Unbiased: what is left is the size of its sampling error.
            blocks = error.reshape(30, -1, *weights.shape).mean(1)
            scores = blocks.mean(0) / (blocks.std(0, ddof=1) / np.sqrt(30))
            assert 0.7 < np.mean(scores**2) < 1.5


def test_a_best_response_takes_most_of_what_the_solver_finds_for_one_prosumer(market):
    scenario = market(learner="none", groups={"one": {"prosumers": ["8"]}})
    scenario = scenario.changed({"learning.groups.one.learner": "best-response"})
    model, row = abm.LearningModel(scenario).run_days(14), 6

    idle = type(model.policy).initial(scenario.setup.layout)
    engine = engine_for(scenario.setup, idle)
    gradient = payoff_gradient(engine, idle, 16, others=idle)
    best = adam_round(idle.parameters, gradient, 0.1, range(100), lambda *_: None, "")
    none, learned, solved = (
        engine.play(idle, Draws(0, "evaluation", 32), ["payoffs"], deviation=p).payoffs.mean(0)[row]
        for p in (idle, model.policy, idle.with_parameters(best))
    )
    assert learned - none > 0.95 * (solved - none) > 0


def test_an_unstable_model_of_a_device_leaves_no_trace():
    # Some first fits of an EV's state grow 1e30-fold in a day, which froze those homes for good.
    model = abm.LearningModel(abm.Scenario.load("street", {"ac.engine": "off"}), 101, detail=False)
    memory = model.run_days(12).learners.seats[0].learner.memory
    size = np.abs(memory["worth"]).max(axis=-1)
    assert size.max() < 1000 * np.median(size[size > 0])
