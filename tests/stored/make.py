"""Write this release's samples: `python tests/stored/make.py v2`. It never replaces a folder."""

import contextlib
import json
import shutil
import sys
from pathlib import Path

import abm
from abm.study.certify import certify_folder
from abm.study.learn import learn
from abm.study.run import run

FIRST = Path(__file__).parent.resolve() / "v1"
# What release 0.1 could not store: the long run, AC limits with their prices, and a tariff file.
NEW_KEYS = {
    "market": {"network": "ac", "cost": "limits", "congestion_weight": 0, "limits_kva.Mill": 16},
    "training": {"discount": 1, "horizon_hours": 48},
}
SHEET = 'format = 1\ncurrency = "USD"\n[energy]\nrate = 0.02\n[demand]\nrate = 4\n'


def stop_at(stage: str, count: int):
    def progress(name, done, total):
        if name.startswith(stage) and done >= count:
            raise KeyboardInterrupt

    return progress


def write_samples() -> None:
    for name in ("feeder.csv", "sweep.toml"):
        shutil.copy(FIRST / name, name)
    Path("network.toml").write_text(SHEET)
    changes = {f"{name}.{k}": v for name, table in NEW_KEYS.items() for k, v in table.items()}
    changes |= {"feeder.source": "feeder.csv", "market.tariff": "externality+network.toml"}
    abm.Scenario.load(FIRST / "households.toml", changes).save("households.toml")
    text = Path("households.toml").read_text()
    Path("households.toml").write_text(text.replace(f"{Path.cwd()}/", ""))
    scenario = abm.Scenario.load("households.toml")

    neural = abm.solve_equilibrium(scenario.changed({"training.policy": "neural"}))
    neural.save("neural.safetensors")
    bills = {
        each.name: each.total_bill for each in abm.MarketModel(scenario, neural).run().prosumers
    }
    Path("bills.json").write_text(json.dumps(bills, indent=1))

    plain = scenario.changed({"market.tariff": "externality"})
    certify_folder(run(plain, Path("run")))
    with contextlib.suppress(KeyboardInterrupt):
        learn(plain, Path("stopped"), progress=stop_at("Learning", 4))

    with contextlib.suppress(KeyboardInterrupt):
        abm.sweep("sweep.toml", workers=0, progress=stop_at("Running", 3))
    shutil.move(next(Path("runs/out").iterdir()), ".")
    for drawn in ("runs", "run/tables"):
        shutil.rmtree(drawn)
    # Locks are empty, and what can be drawn again need not be kept.
    for pattern in ("lock", "*.png", "report.html"):
        for path in list(Path().rglob(pattern)):
            path.unlink()


if __name__ == "__main__":
    (folder := FIRST.parent / sys.argv[1]).mkdir()
    with contextlib.chdir(folder):
        write_samples()
