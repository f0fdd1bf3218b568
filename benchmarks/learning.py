"""The tables of docs/learning.md: python -m benchmarks.learning [WORD]

Each row is one `abm learn` of three seeds. With a word, only the rows that contain it run.
"""

import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import abm
from abm.study.folder import read_summary

Row = tuple[str, str, int, dict[str, Any]]
"""The example, the learner, the days, and other keys."""

FIRST_SEED = 10  # The method was chosen on others.
DEFAULT, DSO = "model-learning", {"learning.dso_learns": True}
PAPER: list[Row] = [
    ("paper", DEFAULT, 1000, {}),
    ("paper", "gradient-play", 500, {}),
    ("paper", "price-taking", 500, {}),
    ("paper", "best-response", 630, {}),
    ("paper", "actor-critic", 1000, {}),
    ("paper", "reinforce", 10_000, {}),
    ("paper", DEFAULT, 500, {"learning.policy": "neural"}),
    ("paper", DEFAULT, 500, {"learning.message_loss": 0.1}),
    ("paper", DEFAULT, 500, {"learning.message_loss": 0.5}),
    ("paper", DEFAULT, 500, {"learning.passive_share": 0.5}),
]
STREETS: list[Row] = [
    ("residential", DEFAULT, 730, {}),
    ("residential", "gradient-play", 365, {}),
    ("street", DEFAULT, 730, {}),
    ("street", "gradient-play", 365, {}),
    ("street", DEFAULT, 730, {"market.tariff": "time-of-use"}),
    ("street", DEFAULT, 730, {"market.tariff": "capacity"}),
    ("street", DEFAULT, 730, DSO),
    ("paper-ac", DEFAULT, 1000, {}),
    ("paper-ac", DEFAULT, 1000, DSO),
]


def _each(summary: Any, word: Callable[[Any], str]) -> str:
    return "; ".join(word(run) for run in summary["runs"])


def _day(day: int | None) -> str:
    return "never" if day is None else f"{day:,}"


def _shares(summary: Any) -> str:
    if summary["own_bills"]:
        return _each(summary, lambda run: f"{100 * run['share_of_potential']:.1f}")
    target = summary["learners_equilibrium_gain"]
    return _each(summary, lambda run: f"{100 * run['welfare_gain'] / target:.1f}")


def _broken(summary: Any, span: str, key: str = "broken_share") -> str:
    shares = [run["while_learning"][span][key] for run in summary["runs"]]
    return f"{100 * sum(shares) / len(shares):.2g}"


PAPER_COLUMNS: dict[str, Callable[[Any], str]] = {
    "Days to 97%": lambda s: _each(s, lambda run: _day(run["days_to_97"])),
    "Final gain, %": _shares,
    "Nash gap": lambda s: f"{s['nash_gap']:.2g}",
}
STREET_COLUMNS: dict[str, Callable[[Any], str]] = {
    "Final gain, %": _shares,
    "Broken, first 28 days, %": lambda s: _broken(s, "first"),
    "Broken, last year, %": lambda s: (
        f"{_broken(s, 'last')} ({_broken(s, 'last', 'uncontrolled_broken_share')})"
    ),
    "First year within the risk, from day": lambda s: _each(
        s, lambda run: _day(run["first_year_within_risk"])
    ),
}


def measure(row: Row, columns: dict[str, Callable[[Any], str]]) -> list[str]:
    example, learner, days, keys = row
    began, is_paper = time.process_time(), example == "paper"
    changes = {"seed": FIRST_SEED, "learning.learner": learner, "learning.days": days, **keys}
    changes |= {"learning.records": 100 if is_paper else 4, "evaluation.nash_gap": is_paper}
    with tempfile.TemporaryDirectory() as folder:
        summary = read_summary(abm.learn(abm.Scenario.load(example, changes), Path(folder) / "run"))
    named = [] if is_paper else [f"`{example}`"]
    named += [f"`{key.split('.')[1]}={str(value).lower()}`" for key, value in keys.items()]
    found = (column(summary) for column in columns.values())
    taken = time.process_time() - began
    return [f"`{learner}`", ", ".join(named), f"{days:,}", *found, f"{taken:.0f}"]


def _print(cells: Iterable[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def main(word: str = "") -> None:
    for rows, columns in ((PAPER, PAPER_COLUMNS), (STREETS, STREET_COLUMNS)):
        if chosen := [row for row in rows if word in str(row)]:
            header = ["Learner", "Setting", "Days", *columns, "CPU, s"]
            _print(header)
            print("|---" * len(header) + "|")
            for row in chosen:
                _print(measure(row, columns))
            print()


if __name__ == "__main__":
    main(*sys.argv[1:2])
