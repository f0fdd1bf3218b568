"""Uploads, the settings that a reload keeps, and the scenario that can be downloaded."""

import io
import json
import pickle
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abm
from abm.app import uploads
from abm.app.controls import SETTINGS
from abm.app.workspace import Workspace
from tests.app.pages import act, card, download_scenario, present, step, text, upload, values
from tests.opendss_fixtures import VILLAGE

LINES = "from,to,r_ohm,x_ohm,p_kw,q_kvar,kv\nS,a,0.1,0.05,2,0,0.4\na,b,0.1,0.05,1,0,0.4\n"
SHEET = """format = 1
name = "Night <b>saver</b>"
currency = "EUR"
[energy]
rate = 0.3
[[energy.periods]]
hours = [0, 6]
rate = 0.1
[fixed]
amount = 9
"""
HOURS = pd.date_range("2025-03-01", periods=240, freq="h")
WAVE = 80 + 30 * np.sin(np.arange(240) * np.pi / 12)
PRICES = pd.DataFrame({"time": HOURS, "price (EUR/MWh)": WAVE}).to_csv(index=False)
METERS = pd.DataFrame({"time": HOURS, "ann (kW)": 0.5, "bob (kW)": WAVE / 40}).to_csv(index=False)


@pytest.fixture
def workspace(quick_scenario):
    opened = Workspace.open(quick_scenario, abm.Idle())
    yield opened
    opened.uploads.close()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()


def everything_sent(page):
    widgets = page.board.frame, page.board.feeder, page.form.form, page.controls.form
    return json.dumps([*widgets, page.controls.saved])


def with_all_four(page):
    upload(page, "feeder", {"lane.csv": LINES})
    upload(page, "tariff", {"night+[1]#.txt": SHEET})
    for kind, table, data in (("prices", "prices", PRICES), ("meters", "demand", METERS)):
        refused = upload(page, kind, {f"{kind}.csv": data})
        assert refused["state"] == "Not read" and f"{table}.timezone=" in refused["error"]
        act(page, "option", kind, f"{table}.timezone", "Europe/Berlin")
    act(page, "choose", "demand.scale", "measured")
    act(page, "choose", "devices.ev.share", "50")
    return page


def test_each_file_says_how_it_was_read_and_the_download_repeats_the_run(page, cli, tmp_path):
    with_all_four(page)
    said = {each["kind"]: text(each["reading"]) for each in page.form.form["files"]}
    assert {each["state"] for each in page.form.form["files"]} == {"In use"}
    assert "lane: 3 buses at 0.4 kV" in said["feeder"] and "3.0 kW and 0.0 kvar" in said["feeder"]
    assert "Night <b>saver</b>, in EUR" in said["tariff"] and "9 a month" in said["tariff"]
    assert "0.1 per kWh: 00:00\N{EN DASH}06:00" in said["tariff"]
    assert "mean 80, from 50 to 110 (EUR/MWh)" in said["prices"]
    assert "2025-03-01 00:00 to 2025-03-10 23:00, Europe/Berlin" in said["meters"]
    assert "from 0.5 to 2 (kW)" in said["meters"]
    assert "abm-uploads" not in everything_sent(page)

    act(page, "choose", "seed", "4")
    step(page, 30)
    archive = download_scenario(page)
    assert str(tmp_path.parents[-2]) not in archive.read("lane-scenario/scenario.toml").decode()
    archive.extractall(tmp_path)
    page.session.workspace.uploads.close()
    scenario = abm.Scenario.load("lane-scenario")
    again = abm.MarketModel(scenario, abm.Policy.load("lane-scenario")).run(30)
    rows, shown = again.datacollector.get_model_vars_dataframe(), page.session.run.main
    for name in ("ac_import_pu", "revenue", "lmp"):
        np.testing.assert_allclose(rows[name], shown.column(name))
    assert scenario.setup.households.owns["ev"].sum() == 1
    (tmp_path / "lane.zip").write_bytes(b"PK")
    assert "Unpack it" in cli("run", "lane.zip").err


def test_a_reload_keeps_the_settings_and_no_other_tab_has_the_uploads(page, workspace, monkeypatch):
    with_all_four(page)
    act(page, "choose", "learning.learner", "reinforce")
    act(page, "choose", "market.peak_hours", "17-20.5")
    act(page, "colour", "loading")
    saved, before = json.loads(json.dumps(page.controls.saved)), page.session.shown
    page.close()

    other = present(workspace)
    act(other, "view", "scenario")
    assert "lane" not in everything_sent(other) and "night" not in everything_sent(other)
    guessed = {**saved, "files": {"feeder": {**saved["files"]["feeder"], "token": "lane.csv"}}}
    assert "no longer has lane.csv" in act(other, "restore", guessed)["error"]
    assert other.session.run.setup.feeder.name == "case18"

    again = present(workspace)
    frame = act(again, "restore", saved)
    assert again.session.shown.values == before.values and again.controls.saved == saved
    assert (frame["error"], frame["view"], frame["colour"]) == ("", "scenario", "loading")
    assert again.session.run.setup.scenario.market.peak_hours == (17, 20.5)

    folders = {each.kind: each.upload.folder for each in before.attachments}
    act(again, "remove", "tariff")
    assert not folders.pop("tariff").exists() and values(again)["tariff"] == "nodal"
    assert workspace.ready(before) is None
    monkeypatch.setattr(uploads.threading.Timer, "start", lambda timer: timer.function())
    assert all(folder.exists() for folder in folders.values())
    again.close()
    assert not any(folder.exists() for folder in folders.values())


def test_a_model_in_several_files_is_read_and_reaches_no_file_of_the_server(page, tmp_path):
    network, _, loads = VILLAGE.partition("New Loadshape")
    (outside := tmp_path / "Loads.dss").write_text(f"New Loadshape{loads}")
    master = f"{network}Redirect {outside}\n"
    refused = upload(page, "feeder", {"Master.txt": master})
    assert "is not in model.zip" in refused["error"] and "abm-uploads" not in refused["error"]
    files = {"Master.dss": master, "Loads.dss": outside.read_text()}
    read = upload(page, "feeder", files)
    assert (read["state"], read["name"]) == ("In use", "Master.dss and 1 more")
    assert len(page.session.run.setup.households) == 7
    assert "There is no master" in act(page, "option", "feeder", "master", f"..{outside}")["error"]


def test_a_zip_is_never_unpacked_and_offers_only_its_own_scripts(page, tmp_path):
    members = {"one/Master.dss": VILLAGE, "../../two/Master.dss": VILLAGE, f"{tmp_path}/x.csv": ""}
    refused = upload(page, "feeder", {"../both.zip": zipped(members)})
    assert refused["error"].startswith("both.zip holds several models")
    assert [name for name, _ in refused["options"][0]["options"]] == [
        "one/Master.dss",
        "two/Master.dss",
    ]
    (folder,) = page.session.workspace.uploads.folders
    assert [path.name for path in folder.parent.rglob("*.*")] == ["both.zip"]
    assert not list(tmp_path.iterdir())


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_no_upload_runs_code_or_names_another_file(page, tmp_path):
    made, sheet = tmp_path / "made", tmp_path / "private.toml"
    sheet.write_text(SHEET)
    call = {"_module": "os", "_class": "mkdir", "_object": str(made)}
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": {"bus": call}}
    for kind, name, data in (
        ("feeder", "net.p", pickle.dumps(Touch(made))),
        ("feeder", "net.json", json.dumps(net)),
        ("meters", "meters.csv", pickle.dumps(Touch(made))),
        ("tariff", "scenario.toml", f'[market]\ntariff_file = "{sheet}"\n'),
    ):
        refused = upload(page, kind, {name: data})
        assert refused["state"] == "Not read" and refused["error"].startswith(name)
        assert "abm-uploads" not in everything_sent(page) and "saver" not in everything_sent(page)
    assert "Give its number" in act(page, "option", "tariff", "rate", f"1+{sheet}")["error"]
    assert "no option" in act(page, "option", "meters", "demand.file", str(sheet))["error"]
    assert not made.exists() and page.session.shown == page.session.form.first


@pytest.mark.parametrize(
    ("kind", "files", "words"),
    [
        ("prices", {"p.csv": "1" * 2001}, "p.csv is larger than the limit of 2,000 bytes"),
        ("prices", {"p.zip": zipped({"p.csv": "1" * 9000})}, "p.zip, unpacked, is larger"),
        ("feeder", {"f.zip": zipped({"m.dss": "1"}, zipfile.ZIP_BZIP2)}, "an unusual way"),
        ("feeder", {"f.zip": zipped(dict.fromkeys("abcd", ""))}, "more than 3 files"),
        ("meters", dict.fromkeys("abcd", "12"), "Pick 1 to 3 files"),
        ("meters", {"m.csv": "1" * 1500}, "no room for more uploads"),
        ("tariff", {"a.toml": SHEET, "b.toml": SHEET}, "A tariff is one file"),
    ],
)
def test_an_upload_past_a_limit_is_refused_and_not_kept(page, monkeypatch, kind, files, words):
    limits = {"BYTES": 2000, "UNPACKED_BYTES": 5000, "FILES": 3, "STORED_BYTES": 1000}
    for name, most in limits.items():
        monkeypatch.setattr(uploads, f"MOST_{name}", most)
    assert "name" not in upload(page, kind, files) and words in page.board.frame["error"]
    assert page.session.workspace.uploads.folders == []


def test_more_bytes_than_were_announced_are_refused(page):
    act(page, "upload", "prices", [["p.csv", 5]])
    assert "grew" in act(page, "part", b"123456")["error"] and not page.session.attached


@given(st.text(st.characters(), max_size=300))
def test_any_name_becomes_one_plain_file_in_its_folder(name):
    store = uploads.UploadStore()
    (path,) = (added := store.add("tab", "prices", [(name, b"1")])).paths
    assert list(added.folder.iterdir()) == [path] and not set(path.name) & set("*?[+#\n")
    store.close()


@given(st.sampled_from([c for group in SETTINGS.values() for c in group]), st.data())
def test_what_a_control_shows_reads_as_the_same_value(control, data):
    numbers = st.integers(int(control.low) + 1, int(control.high))
    value = data.draw(
        {
            "list": st.sampled_from([*control.options] or [""]),
            "text": st.just("EUR"),
            "whole": numbers,
            "range": st.tuples(*[numbers.map(lambda n: n - 0.25)] * 2),
        }.get(control.kind, numbers.map(lambda n: n - 0.25))
    )
    assert control.read(control.text(value)) == value


def test_a_change_that_fails_spares_the_one_before_it_and_keeps_the_file(page):
    with page.session.lock:  # So that both are made before either is built.
        page.act("choose", "prices.currency", "GBP")
        page.act("choose", "step_minutes", "7")
    assert "step_minutes" in act(page, "drawn")["error"]
    assert page.session.run.setup.units.currency == "GBP"
    assert upload(page, "tariff", {"night.toml": SHEET})["state"] == "Not in use"
    assert "is in EUR" in page.board.frame["error"]
    act(page, "choose", "prices.currency", "")
    act(page, "use", "tariff")
    assert card(page, "tariff")["state"] == "In use"
    act(page, "option", "tariff", "added_to", "uniform")
    assert page.session.run.setup.scenario.market.tariff_name == "uniform+night"


def test_the_servers_own_files_are_not_named_by_path_nor_handed_to_a_network(tmp_path):
    (tmp_path / "town.csv").write_text(LINES)
    market = {"compare": [str(tmp_path / "gone.toml"), "flat"]}
    workspace = Workspace.open(
        abm.Scenario(feeder={"source": str(tmp_path / "town.csv")}, market=market), abm.Idle()
    )
    page = present(workspace)
    assert act(page, "choose", "tariff", "gone")["error"].startswith("gone.toml: no such file")
    (tmp_path / "gone.toml").write_text(SHEET)
    step(page, 100)
    assert sum(name.endswith("/town.csv") for name in download_scenario(page).namelist()) == 1
    workspace.shares_inputs = False
    archive = download_scenario(page)
    assert not any("inputs" in name for name in archive.namelist())
    written = archive.read("town-scenario/scenario.toml").decode()
    assert "Ask the server's owner for inputs/" in written and tomllib.loads(written)["days"] == 5
    assert tomllib.loads(written)["market"]["compare"] == ["flat", "nodal"]  # The file is in EUR.


def test_a_feeder_that_needs_zero_sequence_ratios_can_be_given_them(page):
    assert "R0/R1" in act(page, "choose", "feeder.phases", "single")["error"]
    act(page, "view", "scenario")
    assert "feeder.r0_ratio" in str(page.form.form["groups"])
    for name, value in (("r0_ratio", "4"), ("x0_ratio", "4"), ("phases", "single")):
        assert act(page, "choose", f"feeder.{name}", value)["error"] == ""
    assert page.board.frame["phase"] == "all"
