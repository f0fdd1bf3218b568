"""The dashboard in a real browser: how fast it plays, and whether it slows down with age.

The browser tests start their server and their Chromium with the helpers here.
"""

import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

CHROMIUM_VARIABLE = "ABM_CHROMIUM"
NO_CHROMIUM = f"Chromium is not on the PATH. Install it, or set {CHROMIUM_VARIABLE} to its path."

_NAMES = "chromium", "chromium-browser", "google-chrome", "google-chrome-stable"
_FLAGS = (
    "--disable-background-networking", "--disable-component-update", "--disable-sync",
    "--disable-quic", "--disable-gpu", "--no-first-run",
)  # fmt: skip
_PLAYED_STEPS, _TIMED_STEPS, _EARLY_STEP, _LATE_STEP = 100, 60, 100, 10_000

_STEP = "parseInt(document.querySelector('.clock').textContent.replaceAll(',', '').slice(5))"
# From a click on Step until the browser has the new frame and has laid it out.
_TIME_A_STEP = """() => new Promise((resolve) => {
    const step = [...document.querySelectorAll(".mesa button")].at(-1), began = performance.now();
    new MutationObserver((_, observer) => {
        observer.disconnect();
        document.body.getBoundingClientRect();
        resolve(performance.now() - began);
    }).observe(document.querySelector(".clock"), { characterData: true, subtree: true });
    step.click();
})"""


def find_chromium() -> str | None:
    names = [os.environ[CHROMIUM_VARIABLE]] if os.environ.get(CHROMIUM_VARIABLE) else _NAMES
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium(path: str) -> Iterator[Any]:
    """A headless browser that contacts nobody of its own accord."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def serving(
    *arguments: str, launcher: Sequence[str] = ("-m", "abm"), **options: Any
) -> Iterator[str]:
    """Run `abm serve` on a free port and yield its URL. Ctrl-C must end it cleanly."""
    command = [sys.executable, *launcher, "serve", "--port", "0", "--json", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as server:
        try:
            assert server.stdout is not None
            if not (line := server.stdout.readline()):
                raise RuntimeError(f"abm serve ended with code {server.wait()} before it listened.")
            yield json.loads(line)["url"]
            server.send_signal(signal.SIGINT)
            if code := server.wait(120):
                raise RuntimeError(f"abm serve ended with code {code} on Ctrl-C.")
        finally:
            server.kill()


def measure() -> list[tuple[str, str, str]]:
    """Rows of what was measured, the figure, and its target."""
    what = (
        "Dashboard: steps a second on case18, in Chromium",
        f"Dashboard: redraw time at step {_LATE_STEP:,} over that at step {_EARLY_STEP}",
    )
    figures = [f"not measured: {NO_CHROMIUM}"] * 2
    if path := find_chromium():
        with serving(stderr=subprocess.DEVNULL) as url, chromium(path) as browser:
            # Two tabs of different ages take turns, so that other load falls on both alike.
            young, old = (browser.new_page(viewport={"width": 1440, "height": 900}) for _ in "ab")
            rate = _play(young, url)
            _age(old, url)
            times = [
                [page.evaluate(_TIME_A_STEP) for page in (young, old)] for _ in range(_TIMED_STEPS)
            ]
            early, late = map(statistics.median, zip(*times, strict=True))
        figures = [f"{rate:.1f}", f"{late / early:.2f} ({late:.0f} ms and {early:.0f} ms)"]
    return [*zip(what, figures, ("at least 5", "at most 1.25"), strict=True), _large_feeder()]


def _large_feeder() -> tuple[str, str, str]:
    from benchmarks.three_phase import FEEDERS

    what, model = "Dashboard: from Step to its redraw on IEEE 8500", FEEDERS / "8500-Node"
    if not (path := find_chromium()) or not model.is_dir():
        return what, "not measured: it needs Chromium and the IEEE feeders", ""
    settings = f"--set=feeder.source={model}", "--set=feeder.load_scale=0.75"
    with serving(*settings, stderr=subprocess.DEVNULL) as url, chromium(path) as browser:
        _open(page := browser.new_page(viewport={"width": 1280, "height": 720}), url)
        times = [page.evaluate(_TIME_A_STEP) for _ in range(24)]
    return what, f"{statistics.median(times):.0f} ms", "at most 500 ms"


def _play(page: Any, url: str) -> float:
    """Frames drawn in a second, each a new step, with Mesa's controls as the page sets them."""
    _open(page, url)
    page.evaluate("""() => {
        window.frames_drawn = 0;
        new MutationObserver(() => window.frames_drawn++)
            .observe(document.querySelector(".clock"), { characterData: true, subtree: true });
    }""")
    began = time.perf_counter()
    page.get_by_role("button", name="▶").click()
    page.wait_for_function(f"{_STEP} >= {_PLAYED_STEPS}")
    rate = page.evaluate("window.frames_drawn") / (time.perf_counter() - began)
    page.get_by_role("button", name="❚❚").click()
    return rate


def _age(page: Any, url: str) -> None:
    """Take many steps, with few redraws."""
    _open(page, url)
    render_interval = page.get_by_role("slider").nth(1)
    render_interval.press("End")
    page.get_by_role("button", name="▶").click()
    page.wait_for_function(f"{_STEP} >= {_LATE_STEP}")
    page.get_by_role("button", name="❚❚").click()
    render_interval.press("Home")
    page.get_by_role("button", name="▶").wait_for()


def _open(page: Any, url: str) -> None:
    page.set_default_timeout(600_000)
    page.goto(url)
    page.locator(".diagram .bus").first.wait_for()


if __name__ == "__main__":
    for row in measure():
        print(*row, sep=" | ")
