"""The table of docs/learning.md: python -m benchmarks.learning [WORD]

Each row is one `abm learn` on the paper's market. With a word, only the rows that contain it run.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import abm
from abm.study.folder import read_summary

COMMON = {"learning.records": 100, "evaluation.nash_gap": False}
SETTINGS: list[dict[str, Any]] = [
    {"message_loss": 0.1},
    {"message_loss": 0.5},
    {"passive_share": 0.5},
]
ROWS: list[dict[str, Any]] = [
    {"learner": "actor-critic", "days": 1000},
    {"learner": "reinforce", "days": 10_000},
    {"learner": "gradient-play", "days": 500},
    {"learner": "price-taking", "days": 500},
    {"learner": "best-response", "days": 630},
    *({"learner": "actor-critic", "days": 1000, **setting} for setting in SETTINGS),
    *({"learner": "gradient-play", "days": 500, **setting} for setting in SETTINGS),
]


def measure(learning: dict[str, Any]) -> list[str]:
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        scenario = abm.Scenario.load(None, {**COMMON, "learning": learning})
        summary = read_summary(abm.learn(scenario, Path(folder) / "run"))
    days = [run["days_to_97"] for run in summary["runs"]]
    gain = np.mean([run["welfare_gain"] for run in summary["runs"]])
    extra = [f"`{k}={v}`" for k, v in learning.items() if k not in ("learner", "days")]
    return [
        f"`{learning['learner']}`",
        ", ".join(extra),
        f"{learning['days']:,}",
        "; ".join("not reached" if day is None else f"{day:,}" for day in days),
        f"{gain:.1f}",
        f"{gain / summary['equilibrium_gain']:.1%}",
        f"{summary['learners_equilibrium_gain']:.1f}",
        f"{time.process_time() - began:.0f}",
    ]


def main(word: str = "") -> None:
    header = [
        "`learner`", "Setting", "`days`", "Days to 97%, by seed", "Final gain",
        "Of the equilibrium", "Learners' equilibrium", "CPU, s",
    ]  # fmt: skip
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for learning in ROWS:
        if word in str(learning):
            print("| " + " | ".join(measure(learning)) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:2])
