import json
import shutil

import numpy as np
import pandas as pd
import pytest

import abm
from abm.app.views.diagram import geometry, model_diagrams
from abm.study.inputs import Inputs, unpack
from abm.study.run import run
from tests.opendss_fixtures import VILLAGE, replay

QUICK = {
    "days": 1,
    "training": {"iterations": 20, "rounds": 1, "batch": 4, "horizon_hours": 24},
    "evaluation": {"rollouts": 4},
}


def scenario(source, **tables):
    return abm.Scenario(**{**QUICK, "feeder": {"source": source, "load_scale": 0.5}, **tables})


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run of a model in two files, which are gone afterwards."""
    folder = tmp_path_factory.mktemp("three-phase")
    (model := folder / "model").mkdir()
    network, _, loads = VILLAGE.partition("New Loadshape")
    (model / "Master.dss").write_text(f"{network}Redirect Loads.dss\n")
    (model / "Loads.dss").write_text(f"New Loadshape{loads}")
    given = scenario(
        str(model), households={"count_at": {"COTTAGE": 3}}, market={"voltage_weight": 0.2}
    )
    inputs = Inputs()
    packed = inputs.portable(str(model), ("feeder", "source"))
    out = run(given, folder / "run")
    (model / "Loads.dss").write_text(f"New Loadshape{loads.replace('kw=600', 'kw=500')}")
    assert given.changed({"seed": 1}).setup.feeder.connections.kw[0] == 500
    shutil.rmtree(model)
    unpack(inputs.contents, folder)
    return out, folder / packed


def test_opendss_gives_the_same_voltages_for_a_runs_metered_loads(finished, village, village_file):
    summary = json.loads((finished[0] / "summary.json").read_text())
    homes, nodes, steps = (
        pd.read_parquet(finished[0] / f"{name}.parquet") for name in ("prosumers", "nodes", "steps")
    )
    names, base_kw = list(village.connections.names), 1e3 * summary["base_mva"]
    metered = homes.assign(load=homes["prosumer"].str.partition("/")[0])
    kw, kvar = (
        base_kw * metered.pivot_table(column, "step", "load", "sum")[names].to_numpy()
        for column in ("p_pu", "q_pu")
    )
    assert np.abs(homes["battery.p_kw"]).max() > 1
    theirs = replay(village_file, village, kw, kvar)
    lowest = pd.DataFrame(theirs.leg_voltage.T).groupby(village.legs.connection).min().T
    mine = nodes.pivot_table("v_ac", "step", "load")[names]
    assert mine.to_numpy() == pytest.approx(lowest.to_numpy(), abs=1e-6)
    for column in ("import_pu", "ac_import_pu"):
        assert base_kw * steps[column].to_numpy() == pytest.approx(theirs.import_kw, abs=1e-3)
    loading = (theirs.amperes / village.conductors.ampacity).max(axis=1)
    assert steps["loading_max"].to_numpy() == pytest.approx(loading, abs=1e-5)
    assert steps["v_min"].to_numpy() == pytest.approx(steps["customer_v_min"].to_numpy(), abs=1e-8)


def test_results_name_phases_unbalance_and_the_neutral(finished):
    summary = json.loads((finished[0] / "summary.json").read_text())
    bills = pd.read_csv(finished[0] / "bills.csv", index_col="prosumer")
    assert bills.loc["cottage/3", ["bus", "load", "phase"]].tolist() == ["end", "cottage", "a"]
    assert bills.loc[["saw", "dryer"], "phase"].tolist() == ["a-b-c", "a-b"]
    assert (summary["network"], summary["training"]["network"]) == ("ac", "ac")
    nodes = pd.read_parquet(finished[0] / "nodes.parquet")
    assert summary["simulation"]["ac_neutral_volts_max"] == nodes["neutral_volts"].max() > 1
    assert summary["simulation"]["ac_unbalance_max"] >= nodes["unbalance"].max() > 0
    assert all("phase" in row["element"] for row in summary["limits"]["worst"])
    prices = nodes.pivot_table("price_p", "step", "load")
    assert (prices["cottage"] != prices["forge"]).all()


def test_a_run_folder_and_a_job_keep_all_of_the_models_files(finished):
    stored = abm.Scenario.load(finished[0])
    assert stored.setup.feeder.connections.kw[0] == 600
    assert finished[1].read_bytes() == (finished[0] / "inputs/feeder/Master.zip").read_bytes()
    found = abm.certify(stored, abm.Policy.load(finished[0]), bound_rollouts=2)
    assert found.bound is None and "three-phase" in found.skipped


def test_homes_are_dealt_out_to_a_balanced_feeders_phases():
    feeder = {"source": "case18", "load_scale": 0.2, "r0_ratio": 3, "x0_ratio": 3}
    tables = {
        "households": {"count_at": {"8": 5}},
        "devices": {"battery": {"at": {"8": {"share": 0}}}},
    }
    three, single = (
        abm.Scenario(feeder={**feeder, "phases": phases}, **tables).setup
        for phases in ("three", "single")
    )
    assert single.households.demand_kw == pytest.approx(three.households.demand_kw)
    homes = pd.DataFrame(single.places.labels(single.cost.bus))
    assert sorted(homes["phase"].value_counts()) == [6, 6, 7]
    assert sorted(homes.loc[homes["bus"] == "8", "phase"].value_counts()) == [1, 2, 2]
    assert single.households.owns["battery"].tolist() == (homes["bus"] != "8").tolist()


def test_ratings_can_be_scaled_and_given_to_an_unrated_line(village, read_here, tmp_path):
    def amperes(feeder, **market):
        conductors = scenario(feeder, market=market).setup.feeder.conductors
        return dict(zip(conductors.labels, conductors.ampacity, strict=True))

    assert amperes(village, limit_scale=0.5)["Line.lane, neutral"] == 80
    (path := tmp_path / "bare.dss").write_text(VILLAGE.replace(" normamps=160", ""))
    bare = read_here(path)
    assert "Line.lane, phase a" not in amperes(bare)
    given = amperes(bare, limits_kva={"END": 69.282, "barn": 24})
    assert given["Line.lane, phase b"] == pytest.approx(100)
    assert given["Transformer.pole, phase a, winding 2"] == pytest.approx(100, rel=1e-3)
    with pytest.raises(abm.InputError, match=r"limits_kva: No line or transformer feeds bus grid"):
        amperes(village, limits_kva={"grid": 5})


def test_a_model_takes_newcomers_survives_collapse_and_is_drawn(village):
    model = abm.MarketModel(scenario(village, market={"cost": "limits"})).run(1)
    assert model.dso.prices.loc["forge", "phase"] == model.prosumers["forge"].phase == "b"
    assert model.dso.voltages["load forge, phase b"] == pytest.approx(model.ac.leg_voltage[-3])
    with pytest.raises(abm.InputError, match="Name one of them: cottage"):
        abm.Prosumer(model, bus="end", demand_kw=2)
    newcomer = abm.Prosumer(model, bus="forge", demand_kw=60)
    assert (newcomer.name, newcomer.bus) == ("forge/2", "end")
    frames = [model_diagrams([model.run(1)], [""], colour)[0] for colour in ("price", "voltage")]
    assert geometry(model.setup)["prosumers"][village.index("end")] == 3
    assert frames[0]["shades"][village.index("end")] == 32
    abm.Prosumer(model, bus="forge", demand_kw=5000)
    row = model.run(1).datacollector.latest
    assert row["ac_solved"] is False and np.isnan(row["v_min"]) and np.isfinite(row["revenue"])
    assert max(model_diagrams([model], [""], "voltage")[0]["shades"]) == -1
    with pytest.raises(abm.InputError, match="for balanced feeders"):
        abm.MarketModel(scenario(village, ac={"engine": "pandapower"}))


def test_the_street_study_takes_an_opendss_model_as_its_only_change(village_file):
    setup = abm.Scenario.load("street", {"feeder.source": str(village_file)}).setup
    phases = dict(zip(setup.places.names, setup.places.phases, strict=True))
    assert [phases[f"shop.{phase}"] for phase in "abc"] == ["a", "b", "c"]
    assert phases["cottage"] == "a" and phases["saw"] == "a-b-c"
