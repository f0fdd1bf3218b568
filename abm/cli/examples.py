"""abm examples."""

from typing import Annotated

import typer

from abm.cli.shell import Json, print_json, say


def examples(
    name: Annotated[str | None, typer.Argument(help="An example to print.")] = None,
    as_json: Json = False,
) -> None:
    """List the example files, or print one to start your own from.

    Example: abm examples residential > mine.toml
    """
    from abm.common.errors import InputError, suggest
    from abm.scenario import toml

    texts = {key: path.read_text(encoding="utf-8") for key, path in toml.examples().items()}
    if name is not None and name not in texts:
        raise InputError(f"There is no example '{name}'. {suggest(name, texts)}")
    if as_json:
        print_json({"examples": texts if name is None else {name: texts[name]}})
    elif name is not None:
        print(texts[name], end="")
    else:
        width = max(map(len, texts))
        say(*(f"{key:{width}}  {text.splitlines()[0].lstrip('# ')}" for key, text in texts.items()))
