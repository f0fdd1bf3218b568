"""Learning in AC, on three phases, under tariff files, with neural policies and a learning DSO."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm.equilibrium.engines import engine_for
from abm.learning.scarcity import HIGHEST_PRICE, LOWEST_PRICE, reviewed
from abm.market.scarcity import Penalty, Scarcity
from abm.signals.randomness import Draws
from abm.study.folder import read_summary
from abm.study.learn import risks

LIMITS = {"network": "ac", "cost": "limits", "tariff": "externality", "voltage_band": [0.9, 1.1]}
BAND, RISK, CLEAN = (0.9, 1.1), 0.005, dict.fromkeys(Scarcity._fields, 0.0)


def test_the_daily_log_counts_what_the_ac_plant_finds_noise_included():
    band = 0.94, 1.1
    changes = {"feeder.load_scale": 1, "market.voltage_band": band}
    model = abm.LearningModel(abm.Scenario.load(None, changes)).run(48)
    steps = model.datacollector.get_model_vars_dataframe()
    days, (low, high) = model.daily, steps[["customer_v_min", "customer_v_max"]].to_numpy().T
    broken = ((low < band[0]) | (high > band[1])).reshape(2, 24).mean(axis=1)
    assert 0 < broken[0] < 1
    np.testing.assert_allclose(days["broken_share"], broken)
    np.testing.assert_allclose(days["v_min"], low.reshape(2, 24).min(axis=1), atol=1e-5)
    assert 15 * days["mean_bill"].sum() == pytest.approx(model.dso.total_revenue)


def test_a_learning_dso_brings_the_papers_grid_within_its_limits(market):
    model = abm.LearningModel(market({"market": LIMITS}, dso_learns=True))
    days = model.run_days(600).daily
    assert days["low_voltage_price"].iloc[0] == 1
    assert days["broken_share"][:7].mean() > 0.5
    assert days["broken_share"][-150:].mean() < 0.02
    assert days["collapse_share"][-150:].mean() < 0.002 < 0.3 < days["collapse_share"][:7].mean()
    assert days["low_voltage_price"].iloc[-1] > 3
    assert days["loading_price"].iloc[-1] < 0.5  # No branch has a rating.
    assert model.policy.training["scarcity"]["low_voltage"]["weight"] > 3


def test_a_dso_with_no_limits_to_price_has_nothing_to_learn(market):
    with pytest.raises(abm.InputError, match=r"Set market\.cost=limits"):
        abm.LearningModel(market(dso_learns=True))


@given(st.floats(0, 1), st.floats(0, 1), st.floats(LOWEST_PRICE, HIGHEST_PRICE))
def test_a_price_rises_only_for_its_own_violations_and_stays_in_bounds(share, earlier, price):
    old = Scarcity(loading=Penalty(price, 0.1))
    new = reviewed(old, CLEAN | {"loading": share}, CLEAN | {"loading": earlier}, RISK, BAND)
    assert new.low_voltage.weight < old.low_voltage.weight
    assert LOWEST_PRICE * 0.999 < new.loading.weight < min(HIGHEST_PRICE, 1.5 * price) * 1.001
    if share == 0:
        assert new.loading.weight <= price
    elif share > max(RISK, earlier) and price < 0.5 * HIGHEST_PRICE:
        assert new.loading.weight > price


def test_homes_on_a_three_phase_street_learn_to_pay_less_and_the_books_add_up():
    changes = {"learning.message_loss": 0.05, "learning.wait_days": 0, "ac.engine": "off"}
    scenario = abm.Scenario.load("street", {**changes, "market.tariff": "externality+capacity"})
    learning, idle = (
        abm.LearningModel(scenario.changed({"learning.learner": name}), detail=False).run_days(40)
        for name in ("model-learning", "none")
    )
    assert learning.daily["mean_bill"][20:].sum() < 0.98 * idle.daily["mean_bill"][20:].sum()
    dso = learning.dso
    assert learning.homes.total_bills.sum() == pytest.approx(dso.total_revenue)
    assert dso.total_revenue + dso.unsettled == pytest.approx(dso.total_final)


def test_under_a_monthly_peak_charge_homes_end_better_off_than_with_no_control():
    changes = {"market.tariff": "capacity", "learning.learner": "gradient-play", "ac.engine": "off"}
    scenario = abm.Scenario.load("street", changes)
    policy = abm.LearningModel(scenario, detail=False).run_days(120).policy
    engine, draws = engine_for(scenario.setup, policy), Draws(0, "evaluation", 32)
    learned, idle = (
        engine.play(each, draws, ["payoffs"]).payoffs.sum(axis=1).mean()
        for each in (policy, type(policy).initial(policy.layout))
    )
    assert learned - idle > 0.015 * abs(idle)


def test_a_learning_model_bills_a_tariff_file_as_the_plain_market_does(market):
    class Plain(abm.MarketModel):
        purpose = "learning"

    scenario = market({"market": {"tariff": "uniform+capacity", "prorate": True}}, learner="none")
    learning, plain = abm.LearningModel(scenario).run_days(1), Plain(scenario).run(24)
    np.testing.assert_allclose(learning.homes.total_bills, plain.homes.total_bills, rtol=1e-9)
    np.testing.assert_allclose(learning.dso.prices, plain.dso.prices, rtol=1e-9)


def test_neural_policies_learn_in_both_layers_and_step_as_they_run(market):
    scenario = market({"training.hidden": 4}, policy="neural")
    model, stepped = abm.LearningModel(scenario), abm.LearningModel(scenario).run(72)
    start = model.policy.parameters["hidden"]
    for name, values in model.run_days(3).policy.parameters.items():
        np.testing.assert_allclose(stepped.policy.parameters[name], values, atol=1e-7)
    policy = model.run_days(97).policy
    assert policy.kind == "neural"
    assert np.abs(policy.parameters["hidden"] - start).max() > 0.1
    assert abm.evaluate(scenario, policy, rollouts=256).welfare_gain.mean > 0.95 * 138.7


def test_a_study_under_limits_reports_what_the_learning_put_the_grid_through(cli):
    keys = ["learning.days=14", "learning.seeds=1", "learning.records=2", "learning.rollouts=4"]
    keys += ["learning.dso_learns=true", "training.iterations=10", "training.rounds=1", "days=1"]
    keys += ["training.horizon_hours=24", "evaluation.rollouts=4", "evaluation.nash_gap=false"]
    printed = cli("learn", "paper-ac", *(w for key in keys for w in ("--set", key)), "--out", "run")
    assert printed.code == 0, printed.err
    days, first = pd.read_csv("run/days.csv"), read_summary(Path("run"))["while_learning"]["first"]
    assert days["day"].tolist() == list(range(1, 15))
    assert first["broken_share"] == pytest.approx(days["broken_share"].mean())
    idle = first["uncontrolled_broken_share"]
    assert idle == pytest.approx(days["uncontrolled_broken_share"].mean())
    assert 0.5 < idle != first["broken_share"]
    assert days["collapse_price"].iloc[[0, 7]].tolist() == [1, 1.5]
    text = " ".join(printed.out.split())
    assert text.index("While they learned") < text.index("Welfare gain after")


def test_a_price_that_can_rise_no_more_starts_sooner_and_the_study_says_when_that_fails(market):
    broken, old = CLEAN | {"loading": 0.5}, Scarcity(loading=Penalty(HIGHEST_PRICE, 0.1))
    new = reviewed(old, broken, broken, RISK, BAND).loading
    assert new.weight == HIGHEST_PRICE
    assert new.margin > 0.1
    deaf = market({"market": {**LIMITS, "tariff": "flat"}}, dso_learns=True, learner="none")
    days = abm.LearningModel(deaf).run_days(140).daily
    assert "pass on no such price" in risks.notes(days, RISK)[0]
    assert not risks.notes(days[:50], RISK)


def test_the_first_year_within_the_risk_may_start_with_a_few_bad_days():
    days = pd.DataFrame({"day": range(1, 501), "broken_share": [0.5] * 100 + [0.0] * 400})
    assert risks.first_year_within(days, RISK) == 98  # 3 halves in 365 are 0.41%, and 4 are 0.55%.
    assert risks.first_year_within(days[:450], RISK) is None
