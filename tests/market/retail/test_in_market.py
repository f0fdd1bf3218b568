"""Tariff files, export rates and users' tariffs in scenarios."""

import json

import numpy as np
import pandas as pd
import pytest

import abm
from abm.equilibrium.engines import engine_for
from abm.equilibrium.torch_engine import TorchEngine
from abm.market.tariffs import TARIFFS
from abm.policies.trained import AffinePolicy
from abm.scenario import tariff_names, toml
from abm.signals.randomness import Draws
from abm.study.inputs import Inputs, unpack

LINES = "from,to,r_ohm,x_ohm,p_kw,q_kvar,kv\n0,1,0.1,0.05,1,0.2,0.4\n1,2,0.1,0.05,0.6,0.1,0.4\n"
SHEET = """format = 1
currency = "EUR"
[energy]
tiers = [{ up_to = 40, rate = 0.2 }, { rate = 0.3 }]
periods = [{ days = "weekdays", hours = [17, 21], rate = 0.45 }]
[export]
lmp_factor = 0.9
[demand]
steps = [{ from_kw = 0, amount = 5 }, { from_kw = 2, amount = 9 }, { from_kw = 5, amount = 20 }]
[fixed]
amount = 9
"""
QUICK = {"horizon_hours": 48, "iterations": 5, "rounds": 1, "batch": 16, "discount": 1}


@pytest.fixture
def small(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES)
    (tmp_path / "mine.toml").write_text(SHEET)
    return abm.Scenario(
        days=3,
        feeder={"source": str(tmp_path / "lines.csv")},
        devices={"battery": {"typical": True, "share": 0.5}, "pv": {}},
        training=QUICK,
        evaluation={"rollouts": 16, "nash_gap": False},
    )


@pytest.fixture
def registry():
    before = dict(TARIFFS)
    yield
    TARIFFS.clear()
    TARIFFS.update(before)


def table_of(model):
    own, units = model.datacollector.get_prosumer_vars_dataframe(), model.setup.units
    return own.assign(
        kw=own["p_pu"] * units.base_kw,
        money=units.money(own["bill"]),
        per_kwh=units.per_mwh(own["price_p"]) / 1000,
    )


def random_policy(layout):
    idle = AffinePolicy.initial(layout)
    weights = 0.2 * np.random.default_rng(0).normal(size=layout.shape)
    return idle.with_parameters({"weights": weights})


@pytest.mark.parametrize("prorate", [False, True])
def test_a_simulations_bills_are_those_of_abm_bill(small, cli, tmp_path, prorate):
    # From 29 March, across the start of summer time and the end of a month.
    calendar = {"start": "2025-03-20", "days": 18, "timezone": "Europe/Berlin"}
    changes = {"calendar": calendar, "training.data_share": 0.5, "days": 6}
    scenario = small.changed(changes | {"market": {"tariff_file": "mine.toml", "prorate": prorate}})
    model = abm.MarketModel(scenario, random_policy(scenario.setup.layout)).run()
    times = scenario.setup.signals.recording.evaluation.times[:144]
    lmp = 100 * model.datacollector.get_model_vars_dataframe()["lmp"].to_numpy()
    pd.DataFrame({"time": times, "price (EUR/MWh)": lmp}).to_csv("lmp.csv", index=False)
    for _, own in table_of(model).groupby("prosumer"):
        pd.DataFrame({"time": times, "net (kW)": own["kw"].to_numpy()}).to_csv("m.csv", index=False)
        options = ["--timezone", "Europe/Berlin", "--lmp", "lmp.csv", *["--prorate"] * prorate]
        billed = cli("bill", "m.csv", "--tariff", "mine.toml", "--json", *options).json
        by_month = own["money"].groupby(times.month.to_numpy()).sum()
        assert by_month.tolist() == pytest.approx([m["total"] for m in billed["months"]], abs=1e-6)
        assert len(by_month) == 2


def test_exports_earn_the_export_rate_and_the_posted_price_is_the_billed_one(small):
    market = {"tariff": "flat", "flat_rate": 300, "export_rate": 80}
    own = table_of(abm.MarketModel(small.changed({"market": market})).run())
    assert (own["kw"] < 0).any()
    assert own["per_kwh"].tolist() == pytest.approx(np.where(own["kw"] < 0, 0.08, 0.3))
    assert own["money"].tolist() == pytest.approx(own["kw"] * own["per_kwh"])


def test_a_file_leaves_synthetic_signals_as_they_were_and_adds_to_a_named_tariff(small):
    (lmp, _), (stacked, model) = (
        (table_of(model), model)
        for name in ("uniform", "uniform+flat-feed-in")
        for model in [abm.MarketModel(small.changed({"market.tariff": name})).run()]
    )
    assert stacked["kw"].tolist() == pytest.approx(lmp["kw"].tolist())
    retail = np.where(lmp["kw"] < 0, 0.08, 0.3)
    assert stacked["per_kwh"].tolist() == pytest.approx(lmp["per_kwh"] + retail)
    assert stacked["money"].tolist() == pytest.approx(lmp["money"] + retail * lmp["kw"] + 10 / 744)
    assert not model.running
    assert model.setup.units.currency == "EUR"


def test_the_kernels_bill_a_file_as_torch_does(small, tmp_path):
    setup = small.changed({"market.tariff_file": tmp_path / "mine.toml"}).setup
    policy, draws = random_policy(setup.layout), Draws(0, "training", 4)
    engines = engine_for(setup, policy), TorchEngine(setup)
    fast, slow = (engine.play(policy, draws, ["payoffs", "gradient"]) for engine in engines)
    assert engines[0].name == "compiled"
    np.testing.assert_allclose(fast.payoffs, slow.payoffs, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(fast.gradient["weights"], slow.gradient["weights"], 1e-2, 1e-3)


def test_a_rollout_pays_its_share_of_a_months_peak(small, tmp_path):
    (tmp_path / "peak.toml").write_text('format = 1\ncurrency = "EUR"\n[demand]\nrate = 7.3\n')
    changes = {"market.tariff": str(tmp_path / "peak.toml"), "demand.amplitude": 0}
    setup = small.changed(changes | {"devices.pv": None, "training.inertia": 0}).setup
    idle = AffinePolicy.initial(setup.layout)
    payoffs = TorchEngine(setup).play(idle, Draws(0, "training", 64), ["payoffs"]).payoffs
    # 7.30 a kW and month is 0.24 a day, also in the rollouts that cross the end of a month.
    np.testing.assert_allclose(-setup.units.money(payoffs), [[0.24, 0.144]] * 64, rtol=1e-4)


def test_currencies_must_agree(small):
    with pytest.raises(abm.InputError, match=r"capacity is in EUR.*prices are in USD"):
        _ = small.changed({"market.tariff": "capacity", "prices.currency": "USD"}).setup


def test_naming_a_tariff_sets_the_file_aside(small):
    with_file = small.changed({"market.tariff_file": "capacity"})
    assert with_file.setup.tariff.name == "capacity"
    assert with_file.changed({"market.tariff": "flat"}).setup.tariff.name == "flat"


def test_a_running_market_can_change_to_a_file(small):
    model = abm.MarketModel(small.changed({"market.tariff": "flat"})).run(2)
    model.change_market(tariff="flat-feed-in")
    assert table_of(model.run(1))["per_kwh"].tolist() == pytest.approx([0.1] * 4 + [0.3] * 2)


@pytest.mark.parametrize(
    ("choice", "parts"),
    [
        ("uniform+/c++/a.toml+b.json#x", ["uniform", "/c++/a.toml", "b.json#x"]),
        ("capacity+envelopes", ["capacity", "envelopes"]),
        ("a+b.toml", ["a+b.toml"]),
    ],
)
def test_a_sum_of_tariffs_is_split_only_after_whole_names(choice, parts):
    assert tariff_names.parts_of(choice) == parts


@pytest.mark.parametrize("choice", ["capacty", "flat+nodal", "envelopes", "flat+"])
def test_what_is_no_tariff_is_refused(choice):
    with pytest.raises(abm.InputError, match=r"market\.tariff"):
        abm.Scenario(market={"tariff": choice})


def test_a_job_takes_the_chosen_rate_of_a_file_along(small, tmp_path):
    hours = [[0] * 24] * 12
    schedules = {"energyweekdayschedule": hours, "energyweekendschedule": hours}
    rates = [
        {"label": label, "name": label, "energyratestructure": [[{"rate": rate}]], **schedules}
        for label, rate in (("a", 0.1), ("b", 0.25))
    ]
    (tmp_path / "rates.json").write_text(json.dumps({"items": rates}))
    inputs, scenario = Inputs(), small.changed({"market.tariff_file": f"{tmp_path}/rates.json#b"})
    tables = inputs.portable(toml.as_tables(scenario))
    unpack(inputs.used_by(tables), tmp_path / "worker")
    (tmp_path / "rates.json").unlink()
    moved = abm.Scenario(**toml.anchored(tables, tmp_path / "worker"))
    assert table_of(abm.MarketModel(moved).run(1))["per_kwh"].tolist() == pytest.approx([0.25] * 2)


def test_a_comparison_and_a_sweep_take_files_and_keep_them(small, cli, tmp_path):
    small.save("small.toml")
    rows = cli("compare", "small.toml", "--tariffs", "flat,mine.toml", "--out", "a", "--json").json
    assert [row["tariff"] for row in rows["tariffs"]] == ["flat", "mine"]
    assert rows["currency"] == "EUR"
    sweep = '[sweep]\nscenario = "small.toml"\nseeds = 1\n'
    (tmp_path / "g.toml").write_text(sweep + 'grid.market.tariff = ["flat", "mine.toml"]')
    (tmp_path / "c.toml").write_text(sweep + 'command = "compare"\ntariffs = ["flat", "mine.toml"]')
    for name, label in (("g", "mine.toml"), ("c", "mine")):
        swept = cli("sweep", f"{name}.toml", "--workers", 0, "--out", name, "--json").json
        bills = {r["market.tariff"]: r["mean"] for r in swept["results"] if r["metric"] == "bills"}
        assert bills[label] == pytest.approx(rows["tariffs"][1]["bills"])
    (tmp_path / "mine.toml").unlink()
    again = cli("compare", "a", "--json").json
    assert again["tariffs"][1]["bills"] == rows["tariffs"][1]["bills"]
    assert cli("sweep", "c", "--workers", 0, "--out", "d").code == 0


def test_the_dashboard_offers_files_by_their_names(small, tmp_path):
    from abm.app.session import Session
    from abm.app.workspace import Workspace

    scenario = small.changed({"market.compare": [str(tmp_path / "mine.toml")]})
    session = Session(Workspace(scenario, abm.Idle()))
    session.choose("tariff", "mine")
    assert session.workspace.plan(session.wanted).scenario.setup.tariff.sheet.currency == "EUR"
    with pytest.raises(abm.InputError, match="There is no tariff"):
        session.choose("tariff", str(tmp_path / "mine.toml"))


PLUGIN = """import abm
class Busy(abm.CurrencyTariff, name="busy"):
    def amount(self, p_kw, q_kvar, now):
        return (0.05 + now.lmp_per_kwh) * p_kw * now.step_hours + 0.01 * q_kvar * now.step_hours
"""


def test_a_users_tariff_in_currency_runs_from_the_command_line(small, cli, tmp_path, registry):
    small.save("small.toml")
    (tmp_path / "busy.py").write_text(PLUGIN)
    arguments = "run", "small.toml", "--set", "market.tariff=busy", "--out", "run", "--json"
    assert "--plugin" in cli(*arguments).err
    assert cli(*arguments, "--plugin", "busy.py").json["training"]["engine"] == "compiled"
    units, own = small.setup.units, pd.read_parquet("run/prosumers.parquet")
    per_kwh = 0.05 + 0.1 * pd.read_parquet("run/steps.parquet")["lmp"].repeat(2).to_numpy()
    assert (units.per_mwh(own["price_p"]) / 1000).tolist() == pytest.approx(per_kwh)
    owed = (per_kwh * own["p_pu"] + 0.01 * own["q_pu"]) * units.base_kw
    assert units.money(own["bill"]).tolist() == pytest.approx(owed.tolist())


def test_a_faulty_plugin_is_named_with_its_line(cli, tmp_path):
    (tmp_path / "bad.py").write_text("x = 1\ny = z\n")
    assert "bad.py, line 2: NameError" in cli("run", "--plugin", "bad.py").err
    assert cli("run", "--plugin", "absent.py").code == 2
