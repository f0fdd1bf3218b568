import os

import pytest

import abm
from abm.app.choices import Library
from benchmarks.dashboard import NO_CHROMIUM, chromium, find_chromium

QUICK = ["training.iterations=40", "training.rounds=1", "training.batch=8", "learning.rollouts=8"]


@pytest.fixture(scope="session")
def quick_settings():
    """The paper's market, trained briefly."""
    return QUICK


@pytest.fixture(scope="session")
def quick_scenario():
    return abm.Scenario.load(None, QUICK)


@pytest.fixture(scope="session")
def library(quick_scenario):
    return Library.open(quick_scenario)


# Not for the session: Playwright keeps an event loop running, which other tests must not meet.
@pytest.fixture(scope="module")
def browser():
    if not (path := find_chromium()):
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        (pytest.fail if in_ci else pytest.skip)(NO_CHROMIUM)
    with chromium(path) as running:
        yield running
