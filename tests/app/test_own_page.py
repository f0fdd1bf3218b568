"""A user's own SolaraViz page, served by `solara run` and driven in headless Chromium."""

import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect

import abm
from abm.app.server import _SETTINGS
from abm.app.views.markup import number

ROOT = Path(__file__).parents[2]
PATIENCE_MS = 180_000

# Beside the manual's page: a bare one, and a subclass whose prosumers come and go.
MORE_PAGES = """
import solara

class Moving(abm.MarketModel):
    def __init__(self, scenario=None):
        super().__init__(scenario)
        self.datacollector.add_reporters({"homes": lambda model: len(model.prosumers)})

    def step(self):
        self.prosumers[0].remove()
        self.prosumers[-1].buy("ev") if self.steps == 1 else None
        super().step()

def route(path, make):
    return solara.Route(path, component=solara.component(lambda: make()))

feeder, manual = abm.make_feeder_component("charge"), page
del page
learner = abm.LearningModel("case33bw")
moving = Moving()
short = {"scenario": abm.Scenario.load("case33bw", {"days": 1})}
plots = [feeder, make_plot_component("homes")]
routes = [
    route("/", lambda: manual),
    route("bare", lambda: SolaraViz(learner, components=[feeder])),
    route("moving", lambda: SolaraViz(moving, components=plots, model_params=short)),
]
"""


@pytest.fixture(scope="module")
def url(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    manual = re.search(r"# file: app.py\n(.*?)```", (ROOT / "docs/mesa.md").read_text(), re.DOTALL)
    (folder / "app.py").write_text(manual[1] + MORE_PAGES)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    env |= {**_SETTINGS, "SOLARA_HOME": str(folder / "solara"), "PYTHONPATH": str(ROOT)}
    del env["SOLARA_APP"]
    command = [sys.executable, "-m", "solara", "run", "app.py", "--production", "--no-open"]
    command += ["--no-check-version", "--host", "127.0.0.1", "--port", str(port)]
    log = folder / "server.log"
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=output) as server,
    ):
        try:
            deadline = time.monotonic() + PATIENCE_MS / 1000
            while not listens(port):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()
    assert "Traceback" not in log.read_text()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def page(browser):
    tab, faults = browser.new_page(viewport={"width": 1500, "height": 800}), []
    tab.set_default_timeout(PATIENCE_MS)
    tab.on("pageerror", faults.append)
    yield tab
    tab.close()
    assert faults == []


def press(page, button, title):
    page.get_by_role("button", name=button, exact=True).click()
    shows(page, title)


def shows(page, title):
    expect(page.locator(".diagram h3")).to_have_text(title, timeout=PATIENCE_MS)


def test_the_manuals_page_steps_and_reset_keeps_its_scenario_and_policy(page, url):
    models = [abm.MarketModel("case33bw", rule).run(2) for rule in (abm.PriceThreshold(), None)]
    squares = [model.dso.linear_flows().flow_squared.max() for model in models]
    flows = [number(square**0.5 * models[0].setup.units.base_kw, 2) for square in squares]
    assert flows[0] != flows[1]
    page.goto(url)
    shows(page, "case33bw: 32 prosumers, step 0")
    plot = page.locator("img.widget-image")
    for _ in range(2):
        empty = plot.get_attribute("src")
        press(page, "Step", "case33bw: 32 prosumers, step 1")
        press(page, "Step", "case33bw: 32 prosumers, step 2")
        expect(page.locator(".diagram .legend").first).to_contain_text(flows[0])
        expect(plot).not_to_have_attribute("src", empty, timeout=PATIENCE_MS)
        assert page.locator(".diagram text").count() > 20
        press(page, "Reset", "case33bw: 32 prosumers, step 0")


def test_a_page_without_parameters_resets_to_the_same_market(page, url):
    page.goto(f"{url}/bare")
    press(page, "Step", "case33bw: 32 prosumers, step 1")
    press(page, "Reset", "case33bw: 32 prosumers, step 0")


def test_a_scenario_among_the_parameters_reaches_a_subclass_and_play_ends_with_its_days(page, url):
    page.goto(f"{url}/moving")
    press(page, "Step", "case18: 14 prosumers, step 1")
    press(page, "Reset", "case33bw: 32 prosumers, step 0")
    press(page, "▶", "case33bw: 8 prosumers, step 24")
    expect(page.get_by_role("button", name="Step", exact=True)).to_be_disabled()


@pytest.mark.parametrize(("colour", "words"), [("prices", "mean 'price'"), (None, "Call it")])
def test_a_bad_colour_is_named(colour, words):
    with pytest.raises(abm.InputError, match=words):
        abm.make_feeder_component(colour)
