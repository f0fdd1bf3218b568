"""What an energy management system may know, and the shape of its answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from abm.common.errors import InputError, listing, suggest


class Observation(NamedTuple):
    """A prosumer's own state and the public LMP. No nodal price, and nothing of a neighbour."""

    lmp: float
    """The wholesale price over the reference price (lambda)."""
    hour: float
    demand_kw: float
    demand_kvar: float
    devices: Mapping[str, Mapping[str, float]]
    """The state of each device that the prosumer owns (d_i)."""
    features: Mapping[str, float]
    """That state, and those of its demand (alpha_i) and the LMP (alpha_0), scaled."""


Action = Mapping[str, float] | Sequence[float] | np.ndarray
"""Values by action name, such as {"battery.p": 0.5}, or all in order. Zero is uncontrolled."""

Rule = Callable[[Observation], Action]
"""One prosumer's policy."""


@dataclass(frozen=True)
class Layout:
    """Whom a policy is for, what it reads and what it sets."""

    prosumers: tuple[str, ...]
    features: tuple[str, ...]
    actions: tuple[str, ...]
    owners: tuple[tuple[str, tuple[int, ...]], ...]
    """Each device's name, with the prosumers who own one."""
    step_minutes: int

    @property
    def shape(self) -> tuple[int, int, int]:
        """(prosumers, actions, features + 1): that of an affine policy, whose bias comes last."""
        return len(self.prosumers), len(self.actions), len(self.features) + 1

    def vector(self, action: Any, prosumer: str) -> np.ndarray:
        """An action as an array in the order of `actions`."""
        whose = f"The policy of prosumer {prosumer}"
        if isinstance(action, Mapping):
            for name in action:
                if name not in self.actions:
                    hint = suggest(str(name), self.actions)
                    raise InputError(f"{whose} set '{name}', which is no action. {hint}")
            action = [action.get(name, 0.0) for name in self.actions]
        try:
            values = np.asarray(action, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != (len(self.actions),) or np.isnan(values).any():
            raise InputError(
                f"{whose} returned {action!r}. Return a number for each of "
                f"{listing(self.actions)}, in that order or in a dict by name."
            )
        return values

    def misfit(self, wanted: "Layout") -> str | None:
        """Why a policy with this layout cannot run in a scenario with the wanted one."""
        if self.step_minutes != wanted.step_minutes:
            return (
                f"it is for steps of {self.step_minutes} minutes, and the scenario's are "
                f"{wanted.step_minutes}"
            )
        for part in ("prosumers", "actions", "features"):
            has, needs = getattr(self, part), getattr(wanted, part)
            if has != needs:
                return (
                    f"its {len(has):,} {part} are {listing(has, 14)}; "
                    f"the scenario's {len(needs):,} are {listing(needs, 14)}"
                )
        for (device, has), (_, needs) in zip(self.owners, wanted.owners, strict=True):
            if has != needs:
                changed = (self.prosumers[index] for index in sorted(set(has) ^ set(needs)))
                return f"other households own the device '{device}' (see {listing(changed, 5)})"
        return None
