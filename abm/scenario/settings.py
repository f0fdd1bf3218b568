"""The keys and tables of a scenario, validated and frozen."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, SerializeAsAny, ValidationError, field_validator

from abm.common.errors import InputError
from abm.common.files import check_version, write_whole
from abm.common.section import Section
from abm.devices import Battery
from abm.devices.base import Device
from abm.devices.connections import ConnectionSettings
from abm.learning.settings import LearningSettings
from abm.scenario import toml
from abm.scenario.market_settings import MarketSettings
from abm.scenario.problems import check_devices, describe
from abm.scenario.sections import (
    AcSettings,
    EvaluationSettings,
    FeederSettings,
    HouseholdSettings,
    TrainingSettings,
)
from abm.signals.settings import (
    CalendarSettings,
    DemandSettings,
    NoiseSettings,
    PriceSettings,
    SolarSettings,
    TemperatureSettings,
    WeatherSettings,
)

FORMAT_VERSION = 2
"""Version 2 added keys whose defaults keep the meaning of a file of version 1."""


class Settings(Section):
    """A `Scenario` without what is built from it."""

    format_version: int = Field(default=FORMAT_VERSION, description="Of the scenario file.")
    seed: int = Field(default=0, ge=0, description="Of training, evaluation and simulation.")
    days: int | None = Field(
        default=None,
        ge=1,
        description="Days to simulate. Default: 4, or the recorded evaluation period.",
    )
    step_minutes: int = Field(default=60, description="5, 6, 10, 12, 15, 20, 30 or 60.")
    feeder: FeederSettings = FeederSettings()
    market: MarketSettings = MarketSettings()
    households: HouseholdSettings = HouseholdSettings()
    devices: dict[str, SerializeAsAny[Device]] = Field(default_factory=lambda: _paper_devices())
    connections: ConnectionSettings = ConnectionSettings()
    calendar: CalendarSettings = CalendarSettings()
    prices: PriceSettings = PriceSettings()
    demand: DemandSettings = DemandSettings()
    weather: WeatherSettings = WeatherSettings()
    temperature: TemperatureSettings = TemperatureSettings()
    solar: SolarSettings = SolarSettings()
    noise: NoiseSettings = NoiseSettings()
    training: TrainingSettings = TrainingSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    ac: AcSettings = AcSettings()
    learning: LearningSettings = LearningSettings()

    def __init__(self, /, **values: Any) -> None:
        """Takes the keys and tables of a scenario file, and reports all their faults at once."""
        check_version("The scenario", values.get("format_version", 1), FORMAT_VERSION)
        tables = {key: dict(item) if type(item) is dict else item for key, item in values.items()}
        values, problems = toml.anchored(tables, Path.cwd()), list[str]()
        if values.get("format_version") == 1 and type(values.get("learning", {})) is dict:
            values["learning"] = {"learner": "actor-critic", **values.get("learning", {})}
        values["format_version"] = FORMAT_VERSION
        if "devices" in values:
            values["devices"] = check_devices(values["devices"], problems)
        try:
            super().__init__(**values)
        except ValidationError as error:
            problems += describe(error, Settings)
        if problems:
            raise InputError("\n".join(problems))

    @classmethod
    def load(
        cls, source: str | Path | None = None, changes: Mapping[str, Any] | Iterable[str] = ()
    ) -> Self:
        """Read a TOML file, a run folder or an example by name, and apply `changes` to it.

        Paths in a file are relative to that file, and paths in `changes` to the working folder.
        """
        values: dict[str, Any] = {}
        if source is not None:
            path = toml.find(source)
            values = toml.read(path)
            check_version(path, values.get("format_version", 1), FORMAT_VERSION)
            if "sweep" in values:
                raise InputError(f"{source} is a sweep of many scenarios. Run: abm sweep {source}")
        values.setdefault("devices", {"battery": {}})
        try:
            return cls(**toml.apply(values, changes))
        except InputError as error:
            if source is None:
                raise
            where = f"{source}, with the changes given" if changes else source
            raise InputError(f"{where}:\n{error}") from None

    def changed(self, changes: Mapping[str, Any] | Iterable[str]) -> Self:
        """A copy with other values: `{"market.tariff": "flat"}` or `["market.tariff=flat"]`."""
        return type(self)(**toml.apply(toml.as_tables(self), changes))

    def save(self, path: str | Path) -> None:
        """Write every key that has a value to a TOML file."""
        write_whole(Path(path), toml.dumps(toml.as_tables(self)).encode())

    def __repr__(self) -> str:
        source = self.feeder.source
        feeder = Path(source).name if isinstance(source, str) else type(source).__name__
        return (
            f"<Scenario: {feeder}, {self.market.tariff_name} tariff, "
            f"w={self.market.voltage_weight:g}, "
            f"devices: {', '.join(self.devices)}, {self.step_minutes}-minute steps>"
        )

    __str__ = __repr__

    @field_validator("step_minutes")
    @classmethod
    def _check_step(cls, minutes: int) -> int:
        if minutes < 5 or 60 % minutes:
            raise ValueError("choose 5, 6, 10, 12, 15, 20, 30 or 60")
        return minutes


def _paper_devices() -> dict[str, Device]:
    return {"battery": Battery()}
