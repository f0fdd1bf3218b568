"""abm run."""

from abm.cli.shell import (
    Json,
    Out,
    Overwrite,
    ScenarioFile,
    Settings,
    Without,
    changes,
    finish,
    progress_bars,
)


def run(
    scenario: ScenarioFile = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    without: Without = None,
    as_json: Json = False,
) -> None:
    """Train the tariff's equilibrium, simulate it, and write a run folder.

    Example: abm run ev-uptake --set devices.ev.share=0.8 --set feeder.source=case33bw
    """
    from abm.scenario.schema import Scenario
    from abm.study import run as study

    loaded = Scenario.load(scenario, changes(settings, without))
    with progress_bars() as progress:
        folder = study.run(loaded, out, overwrite=overwrite, progress=progress)
    finish(folder, as_json)
