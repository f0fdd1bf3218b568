import os

import pytest

import abm
from abm.app.workspace import Workspace
from benchmarks.dashboard import NO_CHROMIUM, chromium, find_chromium
from tests.app.pages import present

QUICK = ["training.iterations=40", "training.rounds=1", "training.batch=8", "learning.rollouts=8"]


@pytest.fixture(scope="session")
def quick_settings():
    """The paper's market, trained briefly."""
    return QUICK


@pytest.fixture(scope="session")
def quick_scenario():
    return abm.Scenario.load(None, QUICK)


@pytest.fixture(scope="session")
def workspace(quick_scenario):
    return Workspace.open(quick_scenario)


@pytest.fixture
def page(workspace):
    return present(workspace)


# Not for the session: Playwright keeps an event loop running, which other tests must not meet.
@pytest.fixture(scope="module")
def browser():
    if not (path := find_chromium()):
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        (pytest.fail if in_ci else pytest.skip)(NO_CHROMIUM)
    with chromium(path) as running:
        yield running
