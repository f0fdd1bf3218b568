"""abm host."""

import json

import pandas as pd
import pytest

import abm
from abm.study.findings import findings_of
from abm.study.host import host
from abm.study.sweep import local

# Eight homes with a constant 1 kW. All cars come at 18:00, and draw 7 kW for two hours.
CAR = {"power_kw": 7, "spread_hours": 0, "trip_kwh": 12.6, "trip_spread": 0, "share": 0.1}


@pytest.fixture
def lane(tmp_path):
    (tmp_path / "lines.csv").write_text(
        "from,to,r_ohm,x_ohm,p_kw,q_kvar,kv\n0,1,0.01,0.01,8,0,0.4\n"
    )
    return abm.Scenario(
        feeder={"source": str(tmp_path / "lines.csv")},
        households={"per_bus": 8},
        market={"limits_kva": {"1": 32}, "voltage_weight": 0},
        demand={"amplitude": 0},
        devices={"ev": CAR},
        training={"horizon_hours": 96, "iterations": 5, "rounds": 1, "batch": 16, "discount": 1},
        evaluation={"rollouts": 16},
    )


def test_a_line_hosts_the_cars_that_fit_its_rating(lane, cli):
    lane.save("lane.toml")
    command = "host", "lane.toml", "--tariffs", "flat,flat+envelopes", "--placements", 2
    summary = cli(*command, "--workers", 0, "--out", "h", "--json").json
    # 8 + 3 * 7 kW fit in 32 kVA, and a fourth car does not.
    assert summary["capacity"] == {"flat": 3 / 8, "flat+envelopes": 1}
    flat, limited = summary["tariffs"]
    assert [(each["kind"], each["placements"]) for each in flat["binding"]] == [("loading", 2)]
    assert not limited["binding"]
    assert pd.read_csv("h/trials.csv")["owners"].tolist() == [8, 4, 2, 3] * 2 + [8] * 2
    said = cli(*command, "--out", "h").out
    assert "38% under flat" in said and "Under flat with 50%, limits break" in said
    assert "between 18:00 and 20:00. Worst: 113% loading at branch 0 to 1" in said
    # Four days of 1 kW, at the flat rate that is the mean wholesale price.
    assert flat["at_capacity"]["others_bill"] == pytest.approx(96 * 0.1)
    assert flat["at_capacity"]["simulated_broken_share"] == 0 and "too high" not in said
    flat["at_capacity"]["simulated_broken_share"] = 0.012
    sure = findings_of(summary).topics[-1]
    assert sure.is_warning and "limits break in 1.2% under flat." in sure.lines[0]
    assert "another" in cli(*command, "--out", "h", "--device", "pv").err


def test_a_feeder_that_breaks_with_no_owner_says_so(lane, cli):
    lane.changed({"market.limits_kva.1": 5}).save("lane.toml")
    options = "--tariffs=flat", "--placements=1", "--resolution=1", "--workers=0"
    assert "breaks its limits with no ev at all" in cli("host", "lane.toml", *options).out


def test_a_stopped_study_resumes(lane, tmp_path, monkeypatch):
    begun, run_cell = [], local.run_cell

    def stop_at_the_second(job, *rest):
        begun.append(json.loads(job)["scenario"]["households"]["placement"])
        if len(begun) == 2:
            raise KeyboardInterrupt
        return run_cell(job, *rest)

    monkeypatch.setattr(local, "run_cell", stop_at_the_second)
    options = {"tariffs": ["flat"], "placements": 2, "resolution": 0.5, "workers": 0}
    with pytest.raises(KeyboardInterrupt):
        host(lane, "ev", tmp_path / "h", **options)
    folder = host(lane, "ev", tmp_path / "h", **options)
    assert begun == [0, 1, 1]
    assert pd.read_csv(folder / "capacity.csv")["placement"].tolist() == [0, 1]


def test_a_cluster_finds_the_same(lane, tmp_path):
    distributed = pytest.importorskip("distributed")
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    here["local_directory"] = tmp_path / "dask"
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **here) as dask:
        options = {"tariffs": ["flat-feed-in"], "placements": 1}
        folder = host(lane, "ev", tmp_path / "h", scheduler=dask.scheduler_address, **options)
    assert pd.read_csv(folder / "capacity.csv")["capacity"].tolist() == [3 / 8]


def test_a_placement_changes_the_owners_alone(lane):
    half = lane.changed({"devices.ev.share": 0.5, "devices.ev.capacity_kwh": [40, 80]})
    one, other = (half.changed({"households.placement": n}).setup.households for n in (0, 1))
    assert one.owns["ev"].tolist() != other.owns["ev"].tolist()
    assert one.devices["ev"].capacity_kwh.tolist() == other.devices["ev"].capacity_kwh.tolist()


def test_an_unknown_device_is_refused(cli):
    assert "heat_pump" in cli("host", "--device", "heatpump").err
