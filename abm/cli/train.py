"""abm train."""

from abm.cli.shell import Json, Out, Overwrite, ScenarioFile, Settings, finish, progress_bars


def train(
    scenario: ScenarioFile = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train the equilibrium and evaluate it, without a simulation.

    Example: abm train case33bw --out runs/out/trained
    """
    from abm.scenario.schema import Scenario
    from abm.study import run as study

    loaded = Scenario.load(scenario, settings or ())
    with progress_bars() as progress:
        folder = study.run(loaded, out, simulating=False, overwrite=overwrite, progress=progress)
    finish(folder, as_json)
