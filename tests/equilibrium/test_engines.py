"""The Mesa model, the torch rollout and the kernels against each other; the potential identity."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import abm
from abm.common.compiler import machine, threads
from abm.equilibrium.compiled import block, household_formulas, market
from abm.equilibrium.compiled import engine as compiled
from abm.equilibrium.compiled.engine import CompiledEngine
from abm.equilibrium.compiled.households import household_kernels
from abm.equilibrium.torch_engine import TorchEngine
from abm.signals.randomness import Draws
from benchmarks.plain_torch import PlainMarket
from tests.helpers import AC, CONGESTED, DEVICES, LIMITS, hourly, houses, random_policy, wavy_prices

SLOPED = {"market.price_slope": 500}
RECORDED = {
    "prices": {"file": wavy_prices(), "lookahead_hours": 3},
    "demand.file": hourly(1 + np.random.default_rng(1).random(480)),
    "step_minutes": 30,
}
OWN_SERIES = {
    "prices": {"file": wavy_prices(), "lookahead_hours": 3},
    "demand.assign": "each",
    "weather.latitude": 48,
    "devices.pv.direction_deg": [-90, 90],
    "training": {"features": "full", "held_out_days": 3},
}
LONG_RUN = {"training.discount": 1, "training.horizon_hours": 48, "devices.ev.typical": True}
# Each set of devices that somebody owns has kernels of its own, which take time to compile.
TWO_SETS = {f"devices.{name}.share": 1 for name in ("ev", "van", "heat_pump", "pv")}
CASES = {
    **{name: (name, {}) for name in DEVICES},
    "quarter hours": ("mixed", {**TWO_SETS, "step_minutes": 15, "training.horizon_hours": 26}),
    "recorded": ("mixed", {**TWO_SETS, **RECORDED}),
    "long run": ("mixed", {**TWO_SETS, **LONG_RUN, "market.tariff": "time-of-use"}),
    "own series": ("mixed", {**TWO_SETS, **OWN_SERIES, "devices.pv.share": 0.5}),
    "sloped nodal": ("mixed", SLOPED),
    "congested externality": ("mixed", {**SLOPED, **CONGESTED, "market.tariff": "externality"}),
    **{
        name: ("mixed", {**SLOPED, **CONGESTED, "market.tariff": name})
        for name in ("uniform", "flat", "time-of-use")
    },
    "congested nodal": ("mixed", CONGESTED),
    "ac externality": ("mixed", {**SLOPED, **CONGESTED, **AC, "market.tariff": "externality"}),
    "ac nodal": ("lossy battery", AC),
    "limits externality": ("mixed", {**AC, **LIMITS, "market.tariff": "externality"}),
    "limits nodal": ("lossy battery", {**AC, **LIMITS}),
    "linear limits": ("lossy battery", {**LIMITS, "market.tariff": "externality"}),
}
WITH_POTENTIAL = [
    name for name in CASES if name not in ("congested nodal", "ac nodal", "limits nodal")
]
EVERYTHING = ["potential", "payoffs", "gradient", "welfare", "limits"]
VALUES = ["potential", "payoffs", "welfare"]


def exact(scenario):
    return TorchEngine(scenario.setup, torch.float64)


def fast_engine(scenario, kind="affine"):
    return CompiledEngine(scenario.setup, random_policy(scenario, kind=kind), np.float64)


def assert_same_play(found, wanted, tolerance):
    gradients = [(found.gradient[name], values) for name, values in wanted.gradient.items()]
    for a, b in (*zip(found[:4], wanted[:4], strict=True), *gradients):
        assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(np.nan_to_num(b)).max(initial=0))


@pytest.mark.parametrize(
    ("case", "kind"), [*((case, "affine") for case in CASES), ("mixed", "neural")]
)
def test_mesa_and_torch_give_the_same_loads_prices_and_bills(case, kind):
    scenario = houses(*CASES[case])
    setup, policy, engine = scenario.setup, random_policy(scenario, kind=kind), exact(scenario)
    steps = setup.steps_per_day + 9
    model = abm.MarketModel(scenario, policy, rng=7).run(steps)
    inputs = engine.sample(Draws(7, "simulation"), steps)
    loads = engine.rollout(policy, inputs)
    market = engine.clear(loads, inputs)
    prices, bus = setup.tariff.prices(market), setup.cost.bus
    wanted = {
        "p_pu": loads.p,
        "q_pu": loads.q,
        "price_p": prices.p[..., bus],
        "price_q": prices.q[..., bus],
        "bill": setup.tariff.bill(loads.p, loads.q, market) * setup.step_hours,
        "utility": loads.utility * setup.step_hours,
    }
    if setup.long_run:  # The solver's utility also counts what is stored.
        start, stored = abm.MarketModel(scenario, rng=7).homes.states, setup.households.stored_kwh
        change = [stored(s, setup.long_run.outdoor_c) for s in (model.homes.states, start)]
        utility = model.datacollector.get_prosumer_vars_dataframe()["utility"].to_numpy()
        added = wanted.pop("utility").sum((0, 1)).numpy() - utility.reshape(steps, -1).sum(0)
        assert_allclose(added, setup.long_run.social_price * np.subtract(*change), atol=1e-9)
    table = model.datacollector.get_prosumer_vars_dataframe()
    for name, values in wanted.items():
        assert_allclose(table[name], values.flatten(), atol=1e-9, rtol=0, err_msg=name)


def own_and_potential_change(case, kind):
    scenario = houses(*CASES[case])
    engine, draws = exact(scenario), Draws(3, "training", 3)
    policy, other = (random_policy(scenario, seed, kind=kind) for seed in (0, 1))
    mover = int(np.argmax(scenario.setup.households.device_counts * (scenario.setup.cost.bus > 5)))
    mixed = {name: values.copy() for name, values in policy.parameters.items()}
    for name, values in mixed.items():
        values[mover] = other.parameters[name][mover]
    before, after = (engine.play(p, draws, VALUES) for p in (policy, policy.with_parameters(mixed)))
    own = (after.payoffs - before.payoffs)[:, mover]
    alone = engine.play(policy, draws, ["payoffs"], deviation=other).payoffs
    assert_allclose(alone[:, mover], after.payoffs[:, mover], atol=1e-9, rtol=0)
    assert np.abs(own).max() > 1e-3
    return own, after.potential - before.potential


@pytest.mark.parametrize(
    ("case", "kind"), [*((c, "affine") for c in WITH_POTENTIAL), ("mixed", "neural")]
)
def test_a_change_of_policy_moves_own_value_and_potential_alike(case, kind):
    assert_allclose(*own_and_potential_change(case, kind), atol=1e-9, rtol=0)


def test_the_identity_holds_on_the_papers_own_rollouts():
    scenario, draws = abm.Scenario(), Draws(0, "evaluation", 2)
    policy = random_policy(scenario)
    weights = policy.parameters["weights"].copy()
    weights[6] *= -1
    before, after = (
        exact(scenario).play(p, draws, VALUES)
        for p in (policy, policy.with_parameters({"weights": weights}))
    )
    own = (after.payoffs - before.payoffs)[:, 6]
    assert_allclose(own, after.potential - before.potential, atol=1e-9, rtol=0)
    assert np.abs(own - (after.welfare - before.welfare)).min() > 1e-3


def test_no_potential_is_claimed_for_nodal_prices_with_congestion():
    assert np.isnan(own_and_potential_change("congested nodal", "affine")[1]).all()


@pytest.mark.parametrize("case", CASES)
def test_the_kernels_match_torch(case):
    scenario = houses(*CASES[case])
    if not scenario.setup.cost.network.is_linear:  # Each step takes a flow for each prosumer.
        scenario = scenario.changed({"training.horizon_hours": 4})
    fast, slow = fast_engine(scenario), exact(scenario)
    policy, other, draws = (
        random_policy(scenario),
        random_policy(scenario, 1),
        Draws(2, "training", 19),
    )
    assert_same_play(
        fast.play(policy, draws, EVERYTHING), slow.play(policy, draws, EVERYTHING), 1e-11
    )
    options = {"deviation": other, "noise": np.full(scenario.setup.layout.shape[:2], 0.2)}
    one = draws.part(4, 1)
    assert_same_play(*(e.play(policy, one, EVERYTHING[1:], **options) for e in (fast, slow)), 1e-11)


@pytest.mark.parametrize("devices", DEVICES)
@pytest.mark.parametrize("bias", [0.0, 1.0, -1.0, 50.0, -50.0])
def test_the_kernels_match_torch_on_and_beyond_the_clipping_boundaries(devices, bias):
    # Zero is on the bound of a PV's curtailment and at the kink of a battery's losses; 1 is on the
    # rim of the inverter's disc; 50 keeps stores full or empty.
    scenario = houses(devices, hours=14)
    policy, draws = random_policy(scenario, scale=0), Draws(0, "training", 3)
    policy.parameters["weights"][:, 0, -1] = bias
    engines = fast_engine(scenario), exact(scenario)
    fast, slow = (engine.play(policy, draws, EVERYTHING) for engine in engines)
    assert np.isfinite(slow.gradient["weights"]).all()
    assert bias or slow.gradient["weights"][:, 0].any()
    assert_allclose(fast.gradient["weights"], slow.gradient["weights"], atol=1e-9)
    assert_allclose(fast.payoffs, slow.payoffs, atol=1e-9)


@pytest.mark.parametrize("case", ["mixed", "congested externality"])
def test_the_gradient_matches_finite_differences_of_the_potential(case):
    scenario = houses(*CASES[case])
    engine, draws = fast_engine(scenario), Draws(0, "training", 4)
    policy, direction = random_policy(scenario), random_policy(scenario, 5).parameters["weights"]
    up, down = (
        engine.play(
            policy.with_parameters({"weights": policy.parameters["weights"] + step * direction}),
            draws,
            ["potential"],
        ).potential.mean()
        for step in (1e-7, -1e-7)
    )
    gradient = engine.play(policy, draws, ["gradient"]).gradient["weights"]
    assert (gradient * direction).sum() == pytest.approx((up - down) / 2e-7, rel=1e-5)


def test_single_precision_and_threads_change_nothing_that_matters(monkeypatch):
    scenario, draws = abm.Scenario(), Draws(0, "training", 40)
    policy = random_policy(scenario, scale=0.2)
    usual = CompiledEngine(scenario.setup, policy).play(policy, draws, EVERYTHING)
    assert_same_play(usual, fast_engine(scenario).play(policy, draws, EVERYTHING), 1e-4)
    monkeypatch.setattr(compiled, "_SMALL_BYTES", 0)
    monkeypatch.setattr(compiled, "_WORTH_SHARING", 0)
    monkeypatch.setenv("ABM_THREADS", "3")
    assert_same_play(
        CompiledEngine(scenario.setup, policy).play(policy, draws, EVERYTHING), usual, 0
    )


@pytest.mark.parametrize("order", [list, reversed])
def test_a_deviations_gradient_does_not_depend_on_which_thread_is_first(monkeypatch, order):
    scenario, draws = abm.Scenario(training={"horizon_hours": 24}), Draws(0, "training", 16)
    policy, other = (random_policy(scenario, seed) for seed in (0, 1))
    wanted = fast_engine(scenario).play(policy, draws, ["gradient"], deviation=other)
    run = threads.run
    monkeypatch.setattr(threads, "run", lambda tasks: [run([task]) for task in order(tasks)])
    monkeypatch.setattr(compiled, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(compiled, "_WORTH_SHARING", 0)
    monkeypatch.setenv("ABM_THREADS", "2")
    found = fast_engine(scenario).play(policy, draws, ["gradient"], deviation=other)
    assert (found.gradient["weights"] == wanted.gradient["weights"]).all()


@pytest.mark.parametrize("engine", ["auto", "torch"])
def test_the_autograd_function_matches_an_independent_torch_implementation(engine):
    scenario = abm.Scenario(training={"horizon_hours": 60, "engine": engine})
    setup, weights = scenario.setup, random_policy(scenario, scale=0.2).parameters["weights"]
    ours, theirs = (
        torch.tensor(weights, dtype=torch.float32, requires_grad=True) for _ in range(2)
    )
    value = abm.Potential(scenario, rollouts=5)(ours, batch=2)
    (3 * value).backward()

    plain, inputs = PlainMarket(setup), TorchEngine(setup).sample(Draws(0, "training", 5, 10), 60)
    parts = ["cos", "sin", "noise0", "noise1", "noise2"]
    alpha = torch.cat(
        [torch.stack([inputs[f"{s}.{k}"] for k in parts], -1) for s in ("lmp", "demand")], 2
    )
    wanted = plain.potential(
        plain.from_scaled(theirs), alpha, inputs["battery.start"][0] * plain.capacity, 0.99
    )
    (3 * wanted).backward()
    assert value.item() == pytest.approx(wanted.item(), rel=1e-5)
    assert_allclose(ours.grad, theirs.grad, atol=1e-4 * theirs.grad.abs().max())


def test_fresh_kernels_and_cached_ones_give_the_same_bits(tmp_path):
    code = (
        "import abm; s = abm.Scenario(training={'iterations': 20, 'rounds': 1});"
        "print(abm.solve_equilibrium(s).parameters['weights'].tobytes().hex())"
    )
    environment = {**os.environ, "ABM_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2)
    )
    assert any(tmp_path.rglob("*.kernel"))
    assert fresh == cached


def test_with_no_writable_cache_or_a_damaged_one_kernels_compile_in_memory(tmp_path, monkeypatch):
    def trained():
        machine.load.cache_clear()
        household_kernels.cache_clear()
        scenario = abm.Scenario(training={"iterations": 5, "rounds": 1, "horizon_hours": 24})
        return abm.solve_equilibrium(scenario).parameters["weights"]

    monkeypatch.setenv("ABM_CACHE_DIR", str(tmp_path / "kernels"))
    wanted = trained()
    for kept in (tmp_path / "kernels").iterdir():
        kept.write_bytes(kept.read_bytes()[:-9])
    assert (trained() == wanted).all()
    (tmp_path / "file").touch()  # Not even root can make a folder in a file.
    monkeypatch.setenv("ABM_CACHE_DIR", str(tmp_path / "file" / "kernels"))
    assert (trained() == wanted).all()


def test_a_block_too_large_for_memory_is_played_with_fewer_lanes(monkeypatch):
    scenario, draws = houses("lossy battery"), Draws(0, "training", 21)
    policy = random_policy(scenario)
    wanted = fast_engine(scenario).play(policy, draws, EVERYTHING)
    monkeypatch.setattr(compiled, "_MOST_BYTES", 150_000)
    engine = fast_engine(scenario)
    assert_same_play(engine.play(policy, draws, EVERYTHING), wanted, 1e-12)
    assert {each.program.lanes for each in engine._arenas[0].blocks.values()} == {2}


@pytest.mark.parametrize("cores", ["1", "3"])
def test_a_long_play_in_windows_gives_the_same_bits(monkeypatch, cores):
    scenario, draws = houses(*CASES["mixed"]), Draws(0, "training", 21)
    policy, other = (random_policy(scenario, seed) for seed in (0, 1))
    noise = np.full(scenario.setup.layout.shape[:2], 0.1)

    def played(engine):
        options = {"deviation": other, "noise": noise, "discounts": np.ones(45)}
        return engine.play(policy, draws, ["welfare", "payoffs"], **options)

    wanted = played(whole := fast_engine(scenario))
    (played_whole,) = whole._arenas[0].blocks.values()
    size = block.bytes_needed(played_whole.program, len(policy), 45, whole.dtype)
    monkeypatch.setattr(compiled, "_MOST_BYTES", size - 1)
    monkeypatch.setattr(compiled, "_WORTH_SHARING", 0)
    monkeypatch.setattr(compiled, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(block, "_WINDOW", 1)
    monkeypatch.setenv("ABM_THREADS", cores)
    assert_same_play(played(engine := fast_engine(scenario)), wanted, 0)
    assert [(p.lanes, p.in_windows) for p in engine._fitted.values()] == [(16, True)]


def test_the_narrow_tiles_of_a_huge_feeder_give_the_same(monkeypatch):
    scenario, draws = houses("lossy battery"), Draws(0, "training", 5)
    policy = random_policy(scenario)
    wanted = fast_engine(scenario).play(policy, draws, EVERYTHING)
    monkeypatch.setattr(market, "_CACHED_CONNECTIONS", 0)
    assert_same_play(fast_engine(scenario).play(policy, draws, EVERYTHING), wanted, 1e-12)


@pytest.mark.parametrize(
    ("change", "is_shared"),
    [
        ({"market.tariff": "flat"}, True),
        ({"devices.battery.hours": 3}, False),
        ({"demand.amplitude": 0.3}, False),
        ({"devices.battery.projection": "exact"}, False),
    ],
)
def test_scenarios_share_kernels_only_if_their_households_are_the_same(change, is_shared):
    first, draws = abm.Scenario(training={"horizon_hours": 8}), Draws(0, "training", 3)
    second, policy = first.changed(change), random_policy(first)
    engines = fast_engine(first), fast_engine(second)
    *_, found = (engine.play(policy, draws, EVERYTHING) for engine in engines)
    assert_same_play(found, exact(second).play(policy, draws, EVERYTHING), 1e-11)
    (one,), (other,) = (engine._programs.values() for engine in engines)
    assert (one.groups is other.groups) == is_shared


@pytest.mark.parametrize("most", [0, 500])
def test_a_gradient_over_days_matches_torch_with_actions_kept_or_not(monkeypatch, most):
    monkeypatch.setattr(household_formulas, "_MOST_KEEPING_ACTIONS", most)
    scenario, draws = houses("ev", hours=100), Draws(0, "training", 16)
    policy, engine = random_policy(scenario), fast_engine(scenario)
    assert any(group.kept_actions for group in engine._households.groups(())) == bool(most)
    plays = (e.play(policy, draws, ["gradient"]) for e in (engine, exact(scenario)))
    assert_same_play(*plays, 1e-11)


def test_rare_mixes_of_devices_share_one_kernel(monkeypatch):
    monkeypatch.setattr(household_formulas, "_MOST_GROUPS", 2)
    monkeypatch.setattr(compiled, "household_kernels", household_kernels.__wrapped__)
    scenario, draws = houses(hours=6), Draws(0, "training", 3)
    policy, engine = random_policy(scenario), fast_engine(scenario)
    assert len(engine._households.groups(())) == 3
    assert_same_play(*(e.play(policy, draws, EVERYTHING) for e in (engine, exact(scenario))), 1e-11)


@pytest.mark.parametrize("case", ["limits externality", "limits nodal"])
def test_the_approximations_of_training_match_torch_too(case):
    scenario, draws = houses(*CASES[case], hours=8), Draws(0, "training", 3)
    setup, (policy, other) = (
        scenario.setup.for_training(),
        (random_policy(scenario, s) for s in (0, 1)),
    )
    engines = CompiledEngine(setup, policy, np.float64), TorchEngine(setup, torch.float64)
    plays = (e.play(policy, draws, ["payoffs", "gradient"], deviation=other) for e in engines)
    assert_same_play(*plays, 1e-10)
