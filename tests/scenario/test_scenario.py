"""Scenario files, --set, and stored policies."""

import contextlib
import pickle

import networkx as nx
import numpy as np
import pandapower.networks
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import abm
from abm.scenario import toml
from tests.helpers import QUICK, houses, random_policy, wavy_prices

TEXT = '# Übung\ndays = 2\n[market]\nvoltage_weight = 0.5\n[prices]\ncurrency = "€"\n'


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("market.voltage_wieght=1", "Did you mean market.voltage_weight?"),
        ("voltage_weight=1", "Did you mean market.voltage_weight?"),
        ("Market.tariff=flat", "Did you mean market?"),
        ("market.Tariff=flat", "Did you mean market.tariff?"),
        ("market.tariff=nodel", "Did you mean 'nodal'?"),
        (
            "market.voltage_weight=1.5",
            "market.voltage_weight = 1.5: it must be less than or equal to 1",
        ),
        ("market.voltage_weight=nan", "finite"),
        ("market.voltage_weight=0,5", "with a point"),
        ("market.voltage_weight=true", "not allowed"),
        ("market=3", "must be a table"),
        ("days=2.5", "integer"),
        ("days", "no '='"),
        ("step_minutes=7", "choose 5"),
        ("format_version=99", "Upgrade"),
        ("devices.batery.share=1", "Did you mean 'battery'?"),
        ("devices.battery.powr_kw=3", "Did you mean devices.battery.power_kw?"),
        ("devices.battery.hours=[5, 2]", "low end"),
        ("devices.battery.hours=nan", "above 0"),
        ("devices.battery.at.8.hours=-1", "at bus 8, hours: must be above 0"),
        ("devices.battery.at.88.share=0", "no bus '88'"),
        ("devices.battery.at.1.share=0", "no load"),
        ("devices.ev.arrival_hour=8", "overlap"),
        ("market.congestion_weight=1", "limits_kva"),
        ("feeder.source=case33", "case33bw"),
        ("households.per_bus=100000000", "less than"),
    ],
)
def test_a_bad_setting_is_named_with_its_cure(setting, words):
    with pytest.raises(abm.InputError) as error:
        abm.Scenario.load(None, [setting]).setup  # noqa: B018
    assert words in str(error.value)


def test_all_faults_of_a_file_are_reported_at_once(tmp_path):
    (tmp_path / "bad.toml").write_text(
        "dayz = 1\n[market]\ntariff = 'x'\n[devices.pv]\npeak_kw = -1\n"
    )
    with pytest.raises(abm.InputError) as error:
        abm.Scenario.load(tmp_path / "bad.toml")
    assert all(
        word in str(error.value) for word in ("bad.toml", "dayz", "market.tariff", "pv.peak_kw")
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "s.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    wanted = abm.Scenario(days=2, market={"voltage_weight": 0.5}, prices={"currency": "€"})
    assert abm.Scenario.load(tmp_path / "s.toml") == wanted


def test_a_decimal_comma_in_a_file_is_shown_with_its_line(tmp_path):
    (tmp_path / "s.toml").write_text(TEXT.replace("0.5", "0,5"), encoding="utf-8")
    with pytest.raises(
        abm.InputError, match=r"line 4.*voltage_weight = 0,5.*decimals with a point"
    ):
        abm.Scenario.load(tmp_path / "s.toml")


def test_paths_in_a_file_are_relative_to_it_and_text_stays_text(tmp_path):
    (tmp_path / "s.toml").write_text('[prices]\nfile = "data/p.csv"\n')
    prices = abm.Scenario.load(tmp_path / "s.toml", ["prices.select=007"]).prices
    assert (prices.file, prices.select) == (str(tmp_path / "data" / "p.csv"), "007")


def test_a_scenario_survives_saving_and_copying(tmp_path):
    scenario = houses().changed({"feeder.source": "case18", 'devices.pv.at."8".share': 1})
    scenario.save(tmp_path / "s.toml")
    assert (
        abm.Scenario.load(tmp_path / "s.toml") == scenario == pickle.loads(pickle.dumps(scenario))
    )
    assert scenario.setup.scenario is scenario
    assert scenario.model_copy(update={"days": 9}).setup.simulation_steps == 9 * 24
    assert list(scenario.changed(["devices.van="]).devices) == ["battery", "ev", "heat_pump", "pv"]


def dotted(tables, prefix=""):
    for key, value in tables.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")


KEYS = [*dotted(abm.Scenario.model_dump(houses().changed({"feeder.source": "case18"})))]
fragments = st.sampled_from(
    [*"[]{}=,.\"'\\\n\0-e", "1", "nan", "true", "1e999", "9" * 5000, "[" * 2000, "~x", "1979-05-27"]
)
junk = st.lists(fragments | st.text(max_size=4), max_size=8).map("".join)


@settings(max_examples=600)
@given(
    st.lists(
        junk | st.builds("{}{}={}".format, st.sampled_from(KEYS), st.just("") | junk, junk),
        max_size=3,
    )
)
def test_any_setting_gives_a_scenario_or_the_products_own_error(changes):
    with contextlib.suppress(abm.InputError):
        scenario = abm.Scenario.load(None, changes)
        assert scenario.changed({}) == scenario


def test_the_load_scale_is_three_for_the_built_in_case18_only(shared):
    sources = ["case18", "case33bw", str(shared / "feeders/case18.m")]
    assert [abm.Scenario(feeder={"source": s}).setup.load_scale for s in sources] == [3, 1, 1]


def test_results_do_not_depend_on_the_files_mva_base():
    graph, results = abm.load_feeder("case18").graph, []
    for base in (10, 0.37, 100):
        rebased = nx.DiGraph(graph)
        for _, _, edge in rebased.edges(data=True):
            edge.update(r=edge["r"] * base / 10, x=edge["x"] * base / 10)
        scenario = abm.Scenario().changed(
            {**QUICK, "feeder.source": abm.Feeder.from_graph(rebased, "51", base)}
        )
        model = abm.MarketModel(scenario, abm.solve_equilibrium(scenario)).run()
        results.append(model.datacollector.get_node_vars_dataframe())
    for other in results[1:]:
        pd.testing.assert_frame_equal(other, results[0], atol=1e-7)


def test_a_live_network_can_be_simulated_but_not_saved(tmp_path):
    scenario = abm.Scenario().changed({"feeder.source": pandapower.networks.case33bw(), "days": 1})
    assert len(abm.MarketModel(scenario).run().prosumers) == 32
    with pytest.raises(abm.InputError, match="object in memory"):
        scenario.save(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "name", [n for n, path in toml.examples().items() if "[sweep" not in path.read_text()]
)
def test_each_example_builds(name):
    assert len(abm.Scenario.load(name).setup.households) >= 15


@pytest.mark.parametrize("kind", ["affine", "neural"])
def test_a_policy_is_the_same_after_saving(tmp_path, kind):
    policy = random_policy(houses(), kind=kind)
    policy.save(tmp_path / "p.safetensors")
    loaded = abm.Policy.load(tmp_path / "p.safetensors")
    features = np.random.default_rng(0).normal(size=(len(policy), len(policy.layout.features)))
    assert (type(loaded), loaded.layout) == (type(policy), policy.layout)
    assert_allclose(loaded.act(features), policy.act(features), rtol=0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"feeder.source": "case33bw"}, "its 15 prosumers.*the scenario's 32"),
        ({"step_minutes": 30}, "steps of 60 minutes"),
        ({"devices.pv.share": 1}, "pv.curtail"),
        ({"devices.battery.share": 0.5}, "other households own the device 'battery'"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused_with_the_reason(changes, words):
    policy, scenario = random_policy(abm.Scenario()), abm.Scenario().changed(changes)
    for use in (abm.MarketModel, abm.evaluate, abm.certify):
        with pytest.raises(abm.InputError, match=f"does not fit.*{words}"):
            use(scenario, policy)


def test_a_file_that_changes_is_read_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = []
    for factor in (1, 3):
        (factor * wavy_prices().abs()).rename("price").tz_convert("UTC").to_csv("p.csv")
        found.append(abm.Scenario(prices={"file": "p.csv"}).setup.units.reference_price)
    assert found[1] == pytest.approx(3 * found[0])


def test_no_break_spaces_count_as_spaces_except_in_text(tmp_path):
    (tmp_path / "s.toml").write_text('days\xa0=\xa03\nprices.currency = "a\xa0b"', encoding="utf-8")
    scenario = abm.Scenario.load(tmp_path / "s.toml")
    assert (scenario.days, scenario.prices.currency) == (3, "a\xa0b")
