"""Loss, delay and meter noise, and the DSO's books."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abm

STEPS = np.arange(2000)


@settings(max_examples=15)
@given(
    loss=st.sampled_from([0, 0.1, 0.5, 0.95]),
    delay=st.sampled_from([0, 0.5, 3, 40]),
    noise=st.sampled_from([0, 0.1]),
    tariff=st.sampled_from(["nodal", "uniform", "externality", "flat"]),
    seed=st.integers(0, 1000),
)
def test_the_books_balance_at_every_step(market, loss, delay, noise, tariff, seed):
    link = {"message_loss": loss, "delay_hours": delay, "meter_noise": noise}
    model = abm.LearningModel(market({"market.tariff": tariff}, **link), seed).run_days(2)
    for _ in range(26):
        model.step()
        paid = sum(prosumer.total_bill for prosumer in model.prosumers)
        assert paid == pytest.approx(model.dso.total_revenue, rel=1e-12)
        assert paid + model.dso.unsettled == pytest.approx(model.dso.total_final, rel=1e-12)


def test_in_the_end_each_prosumer_has_paid_for_its_true_load(market):
    """A uniform price does not depend on the estimates, so the true bills are known."""
    link = {"message_loss": 0.5, "delay_hours": 3}
    model = abm.LearningModel(market({"market.tariff": "uniform"}, **link)).run(60)

    def owed():
        loads = model.datacollector.get_prosumer_vars_dataframe()["p_pu"].to_numpy()
        lmp = model.datacollector.get_model_vars_dataframe()["lmp"].to_numpy()
        return 0.25 * lmp @ loads.reshape(-1, 15) - model.homes.total_bills

    assert np.abs(owed()).max() > 1e-3
    assert owed().sum() == pytest.approx(model.dso.unsettled)
    model.channel.loss = model.channel.longest_delay = 0
    model.run(24)
    np.testing.assert_allclose(owed(), 0, atol=1e-12)
    assert model.dso.unsettled == 0


def test_a_missing_reading_is_priced_as_the_last_one_known_for_that_hour(market):
    model = abm.LearningModel(market(message_loss=0.4, delay_hours=5))
    steps = np.arange(96)
    arrival, true, priced = steps[:, None] + model.channel.reading_lag(steps), [], []
    for _ in steps:
        model.step()
        true.append(model.homes.readings.p)
        priced.append(model.dso.clearing.p)
    mean = model.setup.households.demand_kw / model.setup.units.base_kw
    for step, who in np.ndindex(96, 15):
        known = [s for s in range(step % 24, step, 24) if arrival[s, who] < step // 24 * 24]
        estimate = true[known[-1]][who] if known else mean[who]
        assert priced[step][who] == (true[step][who] if arrival[step, who] == step else estimate)
    assert model.dso.estimated == (arrival > steps[:, None]).sum()


def test_a_final_bill_is_for_the_true_load_with_the_others_as_they_were_priced(market, diary):
    model = abm.LearningModel(market(learner="diary", delay_hours=1)).run(12)
    true, priced = model.homes.readings, model.dso.clearing
    model.run(36)
    assert 0 < (true.p != priced.p).sum() < 15
    for row, (day,) in enumerate(diary.values()):
        p, q = priced.p.copy(), priced.q.copy()
        p[row], q[row] = true.p[row], true.q[row]
        prices, bus = model.setup.cost.clear(p, q, priced.lmp).prices, model.setup.cost.bus[row]
        np.testing.assert_allclose(day.price[11], [prices.p[bus], prices.q[bus]])
        assert day.bill[11] == pytest.approx(p[row] * prices.p[bus] + q[row] * prices.q[bus])


def test_messages_are_lost_and_late_as_often_as_is_set(market):
    lossy = abm.LearningModel(market(message_loss=0.3)).channel
    assert (lossy.reading_lag(STEPS) > 0).mean() == pytest.approx(0.3, abs=0.01)
    assert (lossy.reading_lag(STEPS) > 1).mean() == pytest.approx(0.09, abs=0.01)
    assert np.isinf(lossy.bill_lag(STEPS)).mean() == pytest.approx(0.3, abs=0.01)
    slow = abm.LearningModel(market({"step_minutes": 15}, delay_hours=1)).channel
    shares = np.bincount(slow.bill_lag(STEPS).astype(int).ravel()) / (15 * len(STEPS))
    np.testing.assert_allclose(shares, [0.2] * 5, atol=0.01)


def test_meter_noise_has_the_size_that_is_set_and_is_seeded(market):
    scenario, zero = market(meter_noise=0.05), np.zeros((len(STEPS), 15, 2))
    one, same, other = (
        abm.LearningModel(scenario, k).channel.measure(STEPS, zero) for k in (1, 1, 2)
    )
    homes = scenario.setup.households
    kva = one.std(axis=(0, 2)) * scenario.setup.units.base_kw
    np.testing.assert_allclose(kva, 0.05 * np.hypot(homes.demand_kw, homes.demand_kvar), rtol=0.05)
    assert np.array_equal(one, same)
    assert not np.array_equal(one, other)


def test_a_learner_sees_no_bill_before_it_arrives(market, diary):
    link = {"message_loss": 0.3, "delay_hours": 4}
    model = abm.LearningModel(market(learner="diary", wait_days=0, **link)).run_days(1)
    steps = np.arange(24)
    arrival = steps[:, None] + model.channel.reading_lag(steps) + model.channel.bill_lag(steps)
    for row, (day,) in enumerate(diary.values()):
        assert (day.received == (arrival[:, row] < 24)).all()
        assert ((day.bill != 0) == day.received).all()
        assert not day.posted[~day.received].any()


def test_by_default_it_waits_for_late_bills(market, diary):
    abm.LearningModel(market(learner="diary", delay_hours=20)).run_days(4)
    assert [day.day for day in diary["8"]] == [0, 1]
    assert all(day.received.all() for day in diary["8"])
