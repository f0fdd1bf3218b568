"""The scenario's table for decentralized learning."""

from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from abm.common.errors import suggest
from abm.common.section import Section
from abm.market.tariffs import TARIFFS

_AS_ALL = "Default: as in `learning`."


class Group(Section):
    """Prosumers who learn in a way of their own."""

    share: float | None = Field(
        default=None, ge=0, le=1, description="Share of all prosumers, drawn by `households.seed`."
    )
    prosumers: tuple[str, ...] | None = Field(default=None, description="Instead: their names.")
    learner: str | None = Field(default=None, description=_AS_ALL)
    learning_rate: float | None = Field(default=None, ge=0, le=100, description=_AS_ALL)
    exploration: float | None = Field(default=None, ge=0, le=100, description=_AS_ALL)
    update_chance: float | None = Field(default=None, gt=0, le=1, description=_AS_ALL)
    join_day: int = Field(
        default=0, ge=0, description="Days before they start to learn and to control their devices."
    )

    @model_validator(mode="after")
    def _check_members(self) -> "Group":
        if (self.share is None) == (self.prosumers is None):
            raise ValueError("say who is in the group with either `share` or `prosumers`")
        return self


class Change(Section):
    """What the DSO changes in mid-run."""

    tariff: str | None = Field(default=None, description="The tariff from that day on.")
    voltage_weight: float | None = Field(
        default=None, ge=0, le=1, description="The voltage weight (w) from that day on."
    )

    @model_validator(mode="after")
    def _check(self) -> "Change":
        if self.tariff is None and self.voltage_weight is None:
            raise ValueError("set `tariff`, `voltage_weight` or both")
        if self.tariff is not None and self.tariff not in TARIFFS:
            raise ValueError(f"there is no tariff '{self.tariff}'. {suggest(self.tariff, TARIFFS)}")
        return self


class LearningSettings(Section):
    """How prosumers learn on their own."""

    # Checked when a model is made: a folder from a learner in a user's script must load without it.
    learner: str = Field(
        default="model-learning",
        description="`model-learning`, `gradient-play`, `price-taking`, `best-response`, "
        "`actor-critic`, `reinforce` or `none`.",
    )
    policy: Literal["affine", "neural"] = Field(
        default="affine", description="`neural` adds a layer of `training.hidden` units."
    )
    days: int = Field(default=1000, ge=1, le=10_000_000, description="Simulated days to learn for.")
    seeds: int = Field(
        default=3, ge=1, le=1000, description="Independent runs, from `seed` upwards."
    )
    learning_rate: float | None = Field(
        default=None,
        ge=0,
        le=100,
        description="About the first step of a policy weight. Default: the learner's.",
    )
    decay_days: float = Field(
        default=100.0,
        gt=0,
        description="The rate is divided by sqrt(1 + days learned / this), days.",
    )
    exploration: float | None = Field(
        default=None,
        ge=0,
        le=100,
        description="Standard deviation of each action, where 1 is large. Default: the learner's.",
    )
    discount: float | None = Field(
        default=None, gt=0, le=1, description="Per hour. Default: `training.discount`."
    )
    dso_learns: bool = Field(
        default=False,
        description="Whether the DSO finds its scarcity prices from the violations that it meters.",
    )
    update_chance: float = Field(
        default=1.0, gt=0, le=1, description="Chance that a prosumer updates on a given night."
    )
    turn_days: int = Field(
        default=7, ge=1, le=366, description="Length of a `best-response` turn, days."
    )
    passive_share: float = Field(
        default=0.0, ge=0, le=1, description="Share of prosumers who never learn."
    )
    groups: dict[str, Group] = Field(
        default={}, description="Prosumers who differ from the rest, under any name."
    )
    changes: dict[str, Change] = Field(
        default={}, description="Changes of the market, by the number of days before each."
    )
    message_loss: float = Field(
        default=0.0, ge=0, lt=1, description="Chance that a reading or a bill is lost."
    )
    delay_hours: float = Field(
        default=0.0, ge=0, le=720, description="Each message is late by up to this, hours."
    )
    meter_noise: float = Field(
        default=0.0,
        ge=0,
        le=10,
        description="Standard deviation of a reading, over the home's mean apparent demand.",
    )
    wait_days: int | None = Field(
        default=None,
        ge=0,
        le=366,
        description="Days that a learner waits for late bills. Default: enough for nearly all.",
    )
    records: int = Field(
        default=24, ge=1, le=10_000, description="Points on a curve, closer together at first."
    )
    rollouts: int = Field(default=64, ge=2, description="Rollouts behind each point of a curve.")

    @field_validator("changes", mode="before")
    @classmethod
    def _check_days(cls, changes: Any) -> Any:
        for day in changes if isinstance(changes, dict) else ():
            if not (str(day).isascii() and str(day).isdigit() and str(day)[0] != "0"):
                raise ValueError(
                    f"'{day}' is no day from 1 up. Write it as in learning.changes.500.tariff=flat"
                )
        return changes

    @model_validator(mode="after")
    def _check_shares(self) -> "LearningSettings":
        total = self.passive_share + sum(group.share or 0 for group in self.groups.values())
        if total > 1 + 1e-9:
            raise ValueError(
                f"passive_share and the groups' shares add up to {total:g}. Lower them to 1 or less"
            )
        return self

    @property
    def market_changes(self) -> dict[int, dict[str, Any]]:
        """The keys of the `market` table that change, by day, in order."""
        changes = {int(day): c.model_dump(exclude_none=True) for day, c in self.changes.items()}
        return dict(sorted(changes.items()))
