"""abm reproduce."""

from abm.cli.shell import Json, Out, Overwrite, ScenarioFile, Settings, finish, progress_bars


def reproduce(
    scenario: ScenarioFile = None,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Repeat the experiment of the paper, and check each of its claims.

    Example: abm reproduce --set training.algorithm=sga
    """
    from abm.scenario.schema import Scenario
    from abm.study import reproduce as study

    loaded = Scenario.load(scenario, settings or ())
    with progress_bars() as progress:
        folder = study.reproduce(loaded, out, overwrite=overwrite, progress=progress)
    finish(folder, as_json)
