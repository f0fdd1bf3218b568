"""Everything that no prosumer controls: the LMP, demand, weather and the devices' random events.

The inputs of a step are a mapping from names to arrays. Over a batch each broadcasts to
[steps, rollouts, prosumers]. They come in three kinds:

- `public`: the same for all prosumers, and vectorised over time;
- `constants` and the random `streams`: each prosumer's own;
- `private`: a formula of the other two, which the kernels compile.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abm.common.ops import Array
from abm.signals.randomness import Draws, Stream, hourly_normals, normals, uniform
from abm.signals.recording import Recording
from abm.signals.settings import (
    DemandSettings,
    NoiseSettings,
    PriceSettings,
    SolarSettings,
    TemperatureSettings,
)

NOISE_HOURS = 3
"""How long one draw of the noise acts (tau)."""

_RADIANS_PER_HOUR = math.pi / 12
_LAGS = range(NOISE_HOURS)


@dataclass(frozen=True, eq=False)
class Signals:
    """The exogenous processes of a scenario, each recorded or synthetic."""

    step_minutes: int
    prices: PriceSettings
    demand: DemandSettings
    temperature: TemperatureSettings
    solar: SolarSettings
    noise: NoiseSettings
    recording: Recording | None
    prosumers: int
    daily_draws: Mapping[str, tuple[str, ...]]
    """By device name, the random numbers that it needs each day."""

    @property
    def steps_per_hour(self) -> int:
        return 60 // self.step_minutes

    def is_recorded(self, name: str) -> bool:
        return self.recording is not None and name in self.recording.training.columns

    @cached_property
    def features(self) -> tuple[str, ...]:
        """The inputs that a policy sees: the state of its own demand, and of the LMP."""
        names: list[str] = []
        for signal in ("demand", "lmp"):
            if self.recording is not None and self.is_recorded(signal):
                names += [n for n in self.recording.training.columns if n.startswith(f"{signal}.")]
            else:
                names += [f"{signal}.cos", f"{signal}.sin", *(f"{signal}.noise{k}" for k in _LAGS)]
        return tuple(names)

    @cached_property
    def streams(self) -> tuple[Stream, ...]:
        noise = [] if self.is_recorded("demand") else [Stream("own", "hour", -k) for k in _LAGS]
        daily = [
            Stream(f"{device}.{name}", "day", shift)
            for device, names in self.daily_draws.items()
            for name in names
            for shift in (0, 1)
        ]
        return (*noise, *daily)

    def sample(self, draws: Draws, steps: int, first: int = 0) -> dict[str, np.ndarray]:
        """All inputs of `steps` steps from step `first`."""
        inputs = {name: row[..., None] for name, row in self.public(draws, steps, first).items()}
        inputs.update({name: values[None] for name, values in self.constants(draws).items()})
        for stream in self.streams:
            inputs[stream.label] = self.draw(stream, draws, inputs["day"], first)
        inputs.update(self.private(inputs))
        return inputs

    def draw(self, stream: Stream, draws: Draws, day: np.ndarray, first: int = 0) -> np.ndarray:
        """One stream, of shape [steps, rollouts, prosumers], given the input `day`."""
        keys, steps = draws.private_keys(stream.name, self.prosumers), first + np.arange(len(day))
        if stream.clock == "day":
            return uniform(keys, day + stream.shift)
        if stream.clock == "hour":
            return hourly_normals(keys, steps // self.steps_per_hour + stream.shift)
        return normals(keys, steps)

    def constants(self, draws: Draws) -> dict[str, np.ndarray]:
        """What is drawn once for each rollout and prosumer; shape [rollouts, prosumers]."""
        low, high = self.demand.lead_hours
        lead = low + (high - low) * uniform(draws.private_keys("lead", self.prosumers))
        angle = _RADIANS_PER_HOUR * lead
        constants = {"lead.cos": np.cos(angle), "lead.sin": np.sin(angle)}
        for name in (f"{device}.start" for device in self.daily_draws):
            constants[name] = uniform(draws.private_keys(name, self.prosumers))
        return constants

    def public(
        self, draws: Draws, steps: int, first: int = 0, weather: bool = True
    ) -> dict[str, np.ndarray]:
        """The inputs that all prosumers share; shape [steps, rollouts]."""
        index = first + np.arange(steps)
        rows = self._clock(draws, index)
        hours = np.arange(-NOISE_HOURS + 1, steps // self.steps_per_hour + 2)
        hours += first // self.steps_per_hour
        now = index // self.steps_per_hour - hours[0]
        shared = math.sqrt(self.noise.correlation) * hourly_normals(draws.keys("shared"), hours)

        def noise(name: str) -> list[np.ndarray]:
            own = hourly_normals(draws.keys(name), hours)
            mixed = shared + math.sqrt(1 - self.noise.correlation) * own
            return [mixed[now - lag] for lag in _LAGS]

        rows.update({f"shared{lag}": shared[now - lag] for lag in _LAGS})
        if "lmp" not in rows:
            rows.update({f"lmp.noise{lag}": row for lag, row in enumerate(noise("lmp"))})
            rows["lmp.cos"], rows["lmp.sin"] = rows["cos"], rows["sin"]
            rows["lmp"] = self.sinusoid(self.prices.amplitude, rows, "lmp")
        if weather:
            rows = {**self._weather(rows["hour"], sum(noise("weather"))), **rows}
        return rows

    def private(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        """Each prosumer's demand over its mean, and the state (alpha_i) that it comes from."""
        if self.is_recorded("demand"):
            return {}
        cos, sin = inputs["cos"], inputs["sin"]
        state = {
            "demand.cos": cos * inputs["lead.cos"] - sin * inputs["lead.sin"],
            "demand.sin": sin * inputs["lead.cos"] + cos * inputs["lead.sin"],
        }
        for lag in _LAGS:
            own = math.sqrt(1 - self.noise.correlation) * inputs[Stream("own", "hour", -lag).label]
            state[f"demand.noise{lag}"] = inputs[f"shared{lag}"] + own
        return {**state, "demand": self.sinusoid(self.demand.amplitude, state, "demand")}

    def lmp_state(self, now: Mapping[str, Array], lmp: float, step: int) -> dict[str, float]:
        """The features of the LMP at a simulated step, had the price been `lmp` instead."""
        state = {name: float(now[name]) for name in self.features if name.startswith("lmp.")}
        if self.recording is None or not self.is_recorded("lmp"):
            if per_noise := self.prices.amplitude * self.noise.scale:
                state["lmp.noise0"] += (lmp - float(now["lmp"])) / per_noise
            return state
        from abm.signals.features import features_with_price

        period = self.recording.evaluation
        known = np.concatenate([period.earlier_lmp, period.columns["lmp"]])
        place = len(period.earlier_lmp) + period.longest.start + step
        ahead = self.prices.lookahead_hours
        return features_with_price(known, place, lmp, now["hour"], self.steps_per_hour, ahead)

    def typical_day(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean LMP in each of the 24 clock hours of the training period, and those hours."""
        hours = np.arange(24.0)
        if self.recording is not None and self.is_recorded("lmp"):
            columns = self.recording.training.columns
            hour, lmp = np.floor(columns["hour"]), columns["lmp"]
            return np.array([np.nanmean(lmp[hour == h]) for h in hours]), hours
        angle = _RADIANS_PER_HOUR * (hours + 0.5 - self.prices.peak_hour)
        return 1 + self.prices.amplitude * np.cos(angle), hours

    def sinusoid(self, amplitude: float, state: Mapping[str, Array], name: str) -> Array:
        """The paper's measurement function, 1 + kappa m'alpha, of the named signal's state."""
        first, *rest = (state[f"{name}.noise{lag}"] for lag in _LAGS)
        return 1 + amplitude * (state[f"{name}.cos"] + self.noise.scale * sum(rest, first))

    def _clock(self, draws: Draws, index: np.ndarray) -> dict[str, np.ndarray]:
        """The hour, the day, the phase of the LMP's sinusoid and any recorded columns."""
        if self.recording is not None:
            rows = self.recording.rows(draws, index)
            angle = _RADIANS_PER_HOUR * (rows["hour"] - self.prices.peak_hour)
            return {**rows, "cos": np.cos(angle), "sin": np.sin(angle)}
        start = 23 * uniform(draws.keys("start"))
        if draws.purpose in ("simulation", "learning"):
            start[:] = 0
        elapsed = index[:, None] / self.steps_per_hour
        day = np.floor((start + elapsed) / 24)
        turn = np.exp(1j * _RADIANS_PER_HOUR * (elapsed % 24))
        turn = turn * np.exp(1j * _RADIANS_PER_HOUR * (start - self.prices.peak_hour))
        return {"hour": start + elapsed - 24 * day, "day": day, "cos": turn.real, "sin": turn.imag}

    def _weather(self, hour: np.ndarray, noise: Array) -> dict[str, np.ndarray]:
        air, solar = self.temperature, self.solar
        daily = air.swing_c * np.cos(_RADIANS_PER_HOUR * (hour - 15))
        from_noon = np.abs(hour + self.step_minutes / 120 - 12) / solar.daylight_hours
        clear_sky = np.where(from_noon < 0.5, np.cos(math.pi * from_noon), 0.0)
        return {
            "outdoor_c": air.mean_c + daily + air.noise_c * noise,
            "sun": clear_sky * np.clip(solar.clearness - solar.noise * noise, 0, 1),
        }
