"""`abm serve` in headless Chromium, against models that the tests build themselves."""

import http.client
import io
import os
import re
import zipfile
from contextlib import contextmanager
from functools import cache
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import abm
from abm.sim.learning import LearningModel
from benchmarks.dashboard import serving
from tests.helpers import left_in_batteries

PATIENCE_MS = 180_000
SOLVER_SPREAD = 1e-4  # The server solves for itself, and compiled kernels may round differently.
expect.set_options(timeout=PATIENCE_MS)

# The command, except that reaching for any other machine is reported and stopped.
WATCHED = """
import sys
def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo") and "127.0.0.1" not in str(arguments):
        print("Outgoing:", arguments, file=sys.stderr)
        raise OSError("no network")
sys.addaudithook(watch)
from abm.cli.main import main
main()
"""

READ = """() => ({
    clock: document.querySelector(".clock").textContent,
    ...Object.fromEntries([...document.querySelectorAll(".tile")].map(
        (tile) => [tile.dataset.tile, tile.querySelector("b").textContent])),
})"""

# Texts that cover each other, or that stick out of their card or of the window.
UNTIDY = """() => {
    const walker = document.createTreeWalker(document.querySelector(".abm"), NodeFilter.SHOW_TEXT);
    const texts = [], faults = [];
    while (walker.nextNode()) {
        const node = walker.currentNode, range = document.createRange();
        range.selectNode(node);
        if (!node.data.trim() || !node.parentElement.checkVisibility()) continue;
        // A tile's last line ends in an ellipsis, and a violation's name has a backing of its own.
        if (node.parentElement.matches(".tile p, .named")) continue;
        const frame = node.parentElement.closest(".canvas, .card, .tile, .side, .board");
        const room = frame.getBoundingClientRect();
        for (const box of range.getClientRects()) {
            texts.push([node.data.trim(), box]);
            if (box.left < room.left - 1 || box.right > Math.min(room.right, innerWidth) + 1 ||
                box.top < room.top - 1 || box.bottom > Math.min(room.bottom, innerHeight) + 1)
                faults.push("clipped: " + node.data.trim());
        }
    }
    texts.forEach(([one, a], index) => texts.slice(index + 1).forEach(([other, b]) => {
        if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1 &&
            Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3)
            faults.push(`overlap: ${one} and ${other}`);
    }));
    for (const plot of document.querySelectorAll(".plot, .canvas"))
        if (plot.clientHeight < 60) faults.push("squeezed: " + plot.parentElement.textContent);
    return faults;
}"""


@contextmanager
def watched_server(folder, *arguments):
    """A server that must print no warning, no traceback and no outgoing connection."""
    log = folder / "server.log"
    # Solara behaves differently under pytest, and asks its makers' server on a first start.
    env = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    env["SOLARA_HOME"] = str(folder / "solara")
    with (
        log.open("w") as stderr,
        serving(*arguments, launcher=("-c", WATCHED), stderr=stderr, cwd=folder, env=env) as url,
    ):
        yield url
    assert [line for line in log.read_text().splitlines() if not line.endswith("...")] == []


@pytest.fixture(scope="module")
def url(browser, tmp_path_factory, quick_settings):
    settings = [f"--set={setting}" for setting in quick_settings]
    with watched_server(tmp_path_factory.mktemp("serve"), *settings) as address:
        yield address


@pytest.fixture(scope="module")
def context(browser):
    """One profile, so that its tabs share cookies as a user's do."""
    return browser.new_context(viewport={"width": 1280, "height": 720})


@contextmanager
def visiting(context, url):
    """A tab that must have no console error and make no request to another host."""
    page, faults = context.new_page(), []

    def note_request(request):
        if urlsplit(request.url.removeprefix("blob:")).netloc != urlsplit(url).netloc:
            faults.append(request.url)

    page.set_default_timeout(PATIENCE_MS)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("request", note_request)
    page.on("websocket", note_request)
    try:
        page.goto(url)
        expect(page.locator(".clock")).to_contain_text("Step 0")
        yield page
        assert faults == []
    finally:
        page.close()


@pytest.fixture
def page(context, url):
    with visiting(context, url) as tab:
        yield tab


@pytest.fixture(scope="module")
def solved(quick_scenario):
    @cache
    def solve(tariff="nodal"):
        scenario = quick_scenario.changed({"market.tariff": tariff})
        return scenario, abm.solve_equilibrium(scenario)

    return solve


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def step_to(page, last, first=1):
    for step in range(first, last + 1):
        press(page, "Step")
        expect(page.locator(".clock")).to_contain_text(f"Step {step},")


def reset(page):
    press(page, "Reset")
    expect(page.locator(".clock")).to_contain_text("Step 0")


def play_to(page, count):
    press(page, "▶")
    page.wait_for_function(f"parseInt(({READ})().clock.split(' ')[1]) >= {count}")


def open_view(page, name):
    page.get_by_role("tab", name=name).click()
    expect(page.get_by_role("tab", name=name)).to_have_attribute("aria-selected", "true")
    page.locator("[data-busy=false] :is(.chart, .settings)").first.wait_for()


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.get_by_label(label, exact=True).press("Enter")


def shows(text, value):
    """Whether the text is the value, rounded to the decimals that it has."""
    decimals = len(text.partition(".")[2])
    return abs(float(text.replace(",", "")) - value) <= 0.5 * 10**-decimals + SOLVER_SPREAD * abs(
        value
    )


def assert_market_tiles(page, scenario, policy, seed=0):
    """Returns the step that the page is at."""
    tiles = page.evaluate(READ)
    steps = int(re.match(r"Step (\d+)", tiles["clock"])[1])
    models = [abm.MarketModel(scenario, p, rng=seed).run(steps) for p in (policy, None)]
    rows, idle = (model.datacollector.get_model_vars_dataframe() for model in models)
    last, units = rows.iloc[-1], scenario.setup.units
    assert shows(tiles["Prosumers' prices"].split(" to ")[0], units.per_mwh(last.price_min))
    assert shows(tiles["Prosumers' prices"].split(" to ")[-1], units.per_mwh(last.price_max))
    imported, idly = (r.ac_import_pu.fillna(r.import_pu) * units.base_kw for r in (rows, idle))
    assert shows(tiles["Import"], imported.iloc[-1])
    for end, value in (("Lowest", last.customer_v_min), ("Highest", last.customer_v_max)):
        ac = tiles[f"{end} AC voltage"]
        assert shows(ac, value) if last.ac_solved else ac == "no solution"
    saved = ((idly - imported) * rows.lmp).sum() * units.reference_price / 1000
    assert shows(tiles["Real gain"], saved + left_in_batteries(*models))
    return steps


def points_drawn(page, chart, series):
    path = page.locator(f'svg[aria-label="{chart}"] [data-series="{series}"]').get_attribute("d")
    return len(re.findall("[ML]", path))


def download(page, name):
    with page.expect_download() as pending:
        press(page, f"Download {name}")
    return pd.read_csv(io.BytesIO(pending.value.path().read_bytes()), dtype={"Bus": str})


def click_bus(page, name):
    box = page.locator(".diagram text").get_by_text(name, exact=True).bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] + 9)


def test_step_play_and_reset_twice(page, solved):
    step_to(page, 3)
    assert assert_market_tiles(page, *solved()) == 3
    assert points_drawn(page, "Prices", "LMP") == 3
    assert page.locator(".diagram .bus").count() > 5  # There is one path for each colour.

    play_to(page, 12)
    press(page, "❚❚")
    assert assert_market_tiles(page, *solved()) >= 12
    assert points_drawn(page, "AC voltage range", "No AC solution") > 0

    enter(page, "Seed", "7")
    expect(page.locator(".clock")).to_contain_text(re.compile(r"Step [01]\b"))
    play_to(page, 4)  # The first reset comes while it plays.
    for _ in range(2):
        reset(page)
        step_to(page, 2)
        assert assert_market_tiles(page, *solved(), seed=7) == 2
    expect(page.get_by_label("Seed")).to_have_value("7")


def test_a_new_tariff_is_solved_and_survives_reset(page, solved):
    step_to(page, 1)
    page.get_by_label("Tariff", exact=True).select_option("uniform")
    expect(page.locator(".clock")).to_contain_text("Step 0")
    step_to(page, 2)
    assert_market_tiles(page, *solved("uniform"))
    reset(page)
    step_to(page, 3)
    assert_market_tiles(page, *solved("uniform"))


def test_a_picked_prosumer_with_a_spike_and_idle_devices(page, solved):
    scenario, policy = solved()
    model, units = abm.MarketModel(scenario, policy, rng=0).run(2), scenario.setup.units
    step_to(page, 2)
    click_bus(page, "24")
    expect(page.locator(".diagram h3")).to_have_text("Prosumer 24")
    assert shows(page.evaluate(READ)["Metered load"], model.prosumers["24"].load_kw)

    page.get_by_label("Prosumer", exact=True).select_option(label="8")
    expect(page.locator(".diagram h3")).to_have_text("Prosumer 8")
    page.get_by_label("Switch to idle").check()
    press(page, "Inject the spike")
    expect(page.locator(".flag").get_by_text("Spike: 3 h left")).to_be_visible()
    step_to(page, 3, first=3)
    agent = model.prosumers["8"]
    agent.policy = abm.Idle()
    model.override_lmp(5, steps=3)
    model.step()
    tiles = page.evaluate(READ)
    assert tiles["Demand"] == tiles["Metered load"] and shows(tiles["Demand"], agent.demand_kw)
    assert shows(tiles["Real price"], units.per_mwh(agent.bill.price_p))
    assert shows(tiles["Bill so far"], units.money(agent.total_bill))
    messages = page.locator("aside .entry span").all_inner_texts()
    assert messages[0] == "LMP 500.0 USD/MWh"
    assert messages[1].startswith(f"{tiles['Metered load']} kW and")
    assert points_drawn(page, "State of charge", "Battery") == 3

    buses = download(page, "buses").set_index("Bus")
    assert list(buses.index) == list(model.dso.prices.index)
    np.testing.assert_allclose(
        buses["Real price (USD/MWh)"], units.per_mwh(model.dso.prices.price_p), SOLVER_SPREAD
    )


def test_two_tariffs_meet_the_same_draws(page, solved):
    step_to(page, 2)
    open_view(page, "Two tariffs")
    step_to(page, 4, first=3)
    charts = download(page, "charts")
    for side, tariff in (("A", "nodal"), ("B", "uniform")):
        model = abm.MarketModel(*solved(tariff), rng=0).run(4)
        rows = model.datacollector.get_model_vars_dataframe()
        kw = rows.ac_import_pu.fillna(rows.import_pu) * model.setup.units.base_kw
        np.testing.assert_allclose(charts[f"Import: {side}: {tariff} (kW)"], kw, SOLVER_SPREAD)
        assert points_drawn(page, "Import", f"{side}: {tariff}") == 4
        row = page.locator("aside tr", has_text="Peak import").locator("td").all_inner_texts()
        assert shows(row["AB".index(side)], kw.max())


def test_learning_climbs_toward_the_equilibrium(page, solved):
    scenario, policy = solved()
    open_view(page, "Learning")
    assert page.evaluate(READ)["Learned gain"] == "0"
    play_to(page, 60)
    press(page, "❚❚")
    tiles = page.evaluate(READ)
    learned = LearningModel(scenario, rng=0).run_days(int(tiles["Days of learning"])).policy
    gain, target = (
        scenario.setup.units.money(abm.evaluate(scenario, p, rollouts=8).welfare_gain.mean)
        for p in (learned, policy)
    )
    assert shows(tiles["Learned gain"], gain) and shows(tiles["Equilibrium's gain"], target)
    assert 0.3 * target < gain < 1.2 * target
    assert points_drawn(page, "Welfare gain over no control, discounted", "Learned so far") >= 7


def test_a_bad_value_shows_a_message_and_tabs_are_independent(page, context, url, solved):
    with visiting(context, url) as other:
        enter(other, "Seed", "3")
        step_to(other, 2)
        enter(page, "Voltage weight", "<b>2</b>")
        expect(page.get_by_role("alert")).to_contain_text(
            "The voltage weight cannot be '<b>2</b>'. Give a number from 0 to 1."
        )
        expect(page.get_by_label("Voltage weight", exact=True)).to_have_value("0.75")
        step_to(page, 1)
        assert assert_market_tiles(page, *solved()) == 1
        assert assert_market_tiles(other, *solved(), seed=3) == 2


LANE = """from,to,r_ohm,x_ohm,p_kw,q_kvar,kv,rating_kva
station,corner,0.02,0.01,2,0,0.4,100
corner,close,0.05,0.02,6,0,0.4,20
"""
NIGHT = """format = 1
currency = "EUR"
[energy]
rate = 0.4
[[energy.periods]]
hours = [0, 3]
rate = 0.1
"""


def upload(page, kind, name, text):
    file = {"name": name, "mimeType": "text/plain", "buffer": text.encode()}
    page.get_by_label(f"Upload {kind}").set_input_files(file)
    expect(page.locator(f"[data-file={kind}] .flag")).to_have_text("In use")


def run_a_day(page):
    page.locator("[data-busy=false]").wait_for()
    press(page, "+ Day")
    expect(page.locator(".clock")).to_contain_text("Step 24,")


def test_evs_overload_an_uploaded_feeder_and_the_download_reproduces_it(page, cli, tmp_path):
    page.get_by_label("Policy").select_option("idle")
    open_view(page, "Scenario")
    upload(page, "feeder", "lane.csv", LANE)
    upload(page, "tariff", "night.toml", NIGHT + "#" * 1_500_000)  # It is sent in two parts.
    expect(page.locator("[data-file=feeder]")).to_contain_text("lane: 3 buses at 0.4 kV")
    expect(page.locator("[data-file=tariff]")).to_contain_text("0.1 per kWh: 00:00")
    enter(page, "Battery", "0")
    enter(page, "Load per home", "0.5")
    open_view(page, "Market")
    expect(page.locator(".diagram h3")).to_contain_text("16 prosumers")
    run_a_day(page)
    expect(page.locator(".verdict")).to_contain_text("Within limits for 24 steps")

    page.get_by_label("EV slider").press("End")
    expect(page.get_by_label("EV", exact=True)).to_have_value("100")
    expect(page.locator(".clock")).to_contain_text("Step 0")
    page.get_by_label("Policy").select_option("equilibrium")
    page.locator(".mesa [role=slider]").first.press("ArrowRight")
    expect(page.locator(".mesa [role=slider]").first).to_have_text("111", use_inner_text=True)
    enter(page, "Seed", "2")
    page.wait_for_function('Object.values(sessionStorage).join().includes(\'"seed":"2"\')')

    page.reload()
    for label, value in (("EV", "100"), ("Seed", "2"), ("Tariff", "(uploaded)")):
        expect(page.get_by_label(label, exact=True)).to_have_value(value)
    expect(page.locator(".mesa [role=slider]").first).to_have_text("111", use_inner_text=True)
    expect(page.locator(".diagram h3")).to_contain_text("lane: 3 buses, 16 prosumers")
    run_a_day(page)
    verdict = page.locator(".verdict.broken").inner_text()
    count = int(re.search(r"Limits broken in (\d+) of 24 steps", verdict)[1])
    loading = re.search(r"Worst: (\d+%) loading at branch corner to close", verdict)[1]
    expect(page.locator(".named")).to_contain_text("branch corner to close")
    assert page.locator(".canvas .earlier").get_attribute("d")

    with page.expect_download() as pending:
        press(page, "Download scenario")
    zipfile.ZipFile(pending.value.path()).extractall(tmp_path)
    brief = ("days=1", "evaluation.rollouts=2", "evaluation.nash_gap=false")
    again = cli(
        "simulate", "--policy", "lane-scenario", "--json", *(f"--set={s}" for s in brief)
    ).json
    worst = again["limits"]["worst"][0]
    assert (again["tariff"], again["limits"]["broken_steps"]) == ("night", count)
    assert (worst["element"], f"{worst['value']:.0%}") == ("branch corner to close", loading)


def assert_every_view_is_tidy(page):
    for view in ("Market", "Prosumer", "Two tariffs", "Learning", "Scenario"):
        open_view(page, view)
        for width, height in ((1440, 900), (1280, 720)):
            page.set_viewport_size({"width": width, "height": height})
            # The diagram follows a new size in the frame after it.
            for _ in range(3):
                page.evaluate("new Promise(requestAnimationFrame)")
            assert page.evaluate(UNTIDY) == [], (view, width)
        assert all(page.locator(".chart h3 small").all_inner_texts())  # Each has a unit.


def test_every_view_is_tidy(page):
    step_to(page, 3)
    assert_every_view_is_tidy(page)


def test_a_run_folder_on_a_large_feeder_whose_names_are_markup(context, tmp_path):
    name = "<img src=x onerror=alert(1)>{{7*7}}"
    lines = [f"S,{name},0.01,0.01,5,1,11", "S,=1+1,0.01,0.01,5,1,"]
    lines += [f"{'S' if bus < 25 else bus - 25},{bus},0.05,0.03,5,1," for bus in range(1000)]
    feeder = tmp_path / "<i>town.csv"
    feeder.write_text("\n".join(["from,to,r_ohm,x_ohm,load_kw,load_kvar,kv", *lines]))
    scenario = abm.Scenario(
        feeder={"source": str(feeder)},
        training={"iterations": 3, "rounds": 1, "batch": 2, "horizon_hours": 24},
        learning={"rollouts": 2},
    )
    # Not the equilibrium, so that the page can only show it by reading the folder.
    policy = abm.solve_equilibrium(scenario.changed({"market.tariff": "time-of-use"}))
    scenario.save(tmp_path / "scenario.toml")
    policy.save(tmp_path)

    with watched_server(tmp_path, str(tmp_path)) as url, visiting(context, url) as page:
        step_to(page, 2)
        assert_market_tiles(page, scenario, policy)
        expect(page.locator(".diagram h3")).to_contain_text("<i>town")
        assert {name, "'=1+1"} <= set(download(page, "buses")["Bus"])
        assert page.locator(".diagram text").count() == 1
        for _ in range(3):
            press(page, "Zoom in")
        page.locator(".diagram text").nth(5).wait_for()  # Names appear as there is room.
        press(page, "Fit")

        open_view(page, "Prosumer")
        page.get_by_label("Prosumer", exact=True).select_option(label=name)
        expect(page.locator(".diagram h3")).to_have_text(f"Prosumer {name}")
        assert page.locator(".abm img, .abm h3 i").count() == 0
        assert_every_view_is_tidy(page)


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/", {}, 200),
        ("/", {"Host": "localhost:1"}, 200),
        ("/", {"Host": "elsewhere.invalid"}, 403),
        ("/", {"Origin": "http://elsewhere.invalid"}, 403),
        ("/_solara/cdn/not-installed@1/file.js", {}, 404),
    ],
)
def test_the_server_answers_only_its_own_page(url, path, headers, status):
    address = urlsplit(url)
    assert address.hostname == "127.0.0.1"
    connection = http.client.HTTPConnection(address.netloc, timeout=PATIENCE_MS / 1000)
    connection.request("GET", path, headers=headers)
    assert connection.getresponse().status == status
    connection.close()
