"""How long jobs report to whoever waits for them."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the units done and the units in all. Raise to cancel."""


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def renamed(progress: Progress, name: str) -> Progress:
    """Report every stage of a smaller job under one name."""
    return lambda _stage, done, total: progress(name, done, total)
