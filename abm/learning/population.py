"""Who learns how."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abm.common.errors import InputError, suggest
from abm.learning import best_response, gradient_play, model_free  # noqa: F401  (They register.)
from abm.learning.learner import LEARNERS
from abm.learning.settings import Group, LearningSettings
from abm.signals.randomness import Draws

NONE = "none"
_OWN_KEYS = {"learner", "learning_rate", "exploration", "update_chance"}


class Cohort(NamedTuple):
    """Prosumers with the same settings."""

    name: str
    rows: np.ndarray
    settings: LearningSettings
    join_day: int

    @property
    def learns(self) -> bool:
        return self.settings.learner != NONE


def cohorts(settings: LearningSettings, names: Sequence[str], seed: int) -> list[Cohort]:
    """Divide the prosumers: first those who are named, then shares of the whole, then the rest."""
    groups = {"passive_share": Group(share=settings.passive_share, learner=NONE)}
    groups |= {f"groups.{name}": group for name, group in settings.groups.items()}
    members = _named(groups, names)
    taken = {row for rows in members.values() for row in rows}
    order = np.argsort(Draws(seed, "learning").private_keys("groups", len(names))[0])
    free, share, given = [row for row in order.tolist() if row not in taken], 0.0, 0
    for key, group in groups.items():
        if group.share is not None:
            share += group.share
            upto = int(share * len(names) + 0.5)  # Rounded as a running total, so that 1 is all.
            if upto > len(free):
                raise InputError(
                    f"learning.{key} needs {upto - given} prosumers, and the other groups leave "
                    f"{len(free) - given}. Lower its share."
                )
            members[key], given = free[given:upto], upto
    groups["learner"], members["learner"] = Group(share=0), free[given:]
    found = []
    for key, group in groups.items():
        own = settings.model_copy(update=group.model_dump(include=_OWN_KEYS, exclude_none=True))
        if own.learner not in (choices := [*LEARNERS, NONE]):
            place = key if settings.learner in choices else "learner"
            raise InputError(
                f"learning.{place}: there is no learner '{own.learner}'. "
                f"{suggest(own.learner, choices)}"
            )
        if members[key]:
            name = {"passive_share": "passive", "learner": "rest"}.get(key, key[len("groups.") :])
            found.append(Cohort(name, np.sort(members[key]), own, group.join_day))
    return found


def _named(groups: dict[str, Group], names: Sequence[str]) -> dict[str, list[int]]:
    rows, group_of = {name: row for row, name in enumerate(names)}, dict[str, str]()
    for key, group in groups.items():
        for name in group.prosumers or ():
            if name not in rows:
                raise InputError(
                    f"learning.{key}: there is no prosumer '{name}'. {suggest(name, names)}"
                )
            if group_of.setdefault(name, key) != key:
                raise InputError(
                    f"Prosumer {name} is in learning.{group_of[name]} and in learning.{key}. "
                    "Keep it in one."
                )
    return {key: [rows[name] for name, own in group_of.items() if own == key] for key in groups}
