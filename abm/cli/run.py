"""abm run."""

from abm.cli.shell import Json, Out, Overwrite, ScenarioFile, Settings, finish, progress_bars


def run(
    scenario: ScenarioFile = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train the tariff's equilibrium, simulate it, and write a run folder.

    Example: abm run --set feeder.source=case33bw --set market.voltage_weight=0.5
    """
    from abm.scenario.schema import Scenario
    from abm.study import run as study

    loaded = Scenario.load(scenario, settings or ())
    with progress_bars() as progress:
        folder = study.run(loaded, out, overwrite=overwrite, progress=progress)
    finish(folder, as_json)
