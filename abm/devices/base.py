"""What a device is. Devices work in kW, kWh, degrees Celsius, hours and currency."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from pydantic import Field, ValidationInfo, field_validator, model_validator

from abm.common import ops
from abm.common.errors import InputError, suggest
from abm.common.ops import Array
from abm.common.section import Section

DEVICES: dict[str, type["Device"]] = {}

Size: TypeAlias = Any
"""A number or a [low, high] range in a scenario; one value per household inside a formula."""

State: TypeAlias = Mapping[str, Array]


def size(
    default: Size, description: str, low: float = 0.0, high: float = math.inf, zero: bool = True
) -> Any:
    """Declare a setting that can differ between households; `zero=False` makes it positive."""
    limits: dict[str, Any] = {"size": [low, high, zero]}
    return Field(default=default, description=description, json_schema_extra=limits)


class Conditions:
    """What a device or a retail tariff may know of the present step."""

    __slots__ = ("_cut_kw", "_device", "_inputs", "step_hours")

    def __init__(
        self, inputs: Mapping[str, Array], device: str, step_hours: float, cut_kw: Array = None
    ) -> None:
        self._inputs, self._device, self.step_hours = inputs, device, step_hours
        self._cut_kw = cut_kw

    def allowed(self, p: Array, unit_kw: Array = 1.0) -> Array:
        """A real power, in units of `unit_kw`, as far as the limits on the connection allow it."""
        return p if self._cut_kw is None else p - self._cut_kw / unit_kw

    @property
    def hour(self) -> Array:
        """The local time at the start of the step, in [0, 24)."""
        return self._inputs["hour"]

    @property
    def day(self) -> Array:
        """How many midnights have passed since the run began."""
        return self._inputs["day"]

    @property
    def lmp(self) -> Array:
        """The wholesale price over the reference price."""
        return self._inputs["lmp"]

    @property
    def outdoor_c(self) -> Array:
        return self._inputs["outdoor_c"]

    @property
    def sun(self) -> Array:
        """The output of a PV array as a share of its peak: of this roof, if it has its own."""
        own = self.profile("sun")
        return self._inputs["sun"] if own is None else own

    @property
    def recent_sun(self) -> Array | None:
        """The last week's kWh a day for each kW of PV, under a tariff file with weather."""
        return self._inputs.get("recent_sun")

    @property
    def weekday(self) -> Array:
        """Monday is 0."""
        return self._dated("weekday")

    @property
    def month(self) -> Array:
        """January is 1."""
        return self._dated("month")

    def profile(self, name: str) -> Array | None:
        """The present value of a series that was made for this device, if there is one."""
        return self._inputs.get(f"{self._device}.{name}")

    def _dated(self, name: str) -> Array:
        if name not in self._inputs:
            raise InputError(f"'{self._device}' needs the {name}. Set calendar.start.")
        return self._inputs[name]

    def draw(self, name: str) -> Array:
        """Today's value, uniform on (0, 1), of one of the device's `daily_draws`."""
        return self._inputs[f"{self._device}.{name}"]

    def draw_tomorrow(self, name: str) -> Array:
        """The value that `draw` will have tomorrow."""
        return self._inputs[f"{self._device}.{name}+1"]


class Outcome(NamedTuple):
    """What a device did in one step. Power is positive for consumption."""

    state: State
    p_kw: Array
    q_kvar: Array = 0.0
    utility: Array = 0.0
    """The owner's benefit over the step, in currency; a cost is negative."""
    report: Mapping[str, Array] = {}
    """Amounts over the step that reports add up, such as energy not delivered."""


class Relaxation(NamedTuple):
    """A convex set, in cvxpy, that holds every path of a device. Shapes are [steps, owners]."""

    constraints: list[Any]
    p_kw: Any
    q_kvar: Any
    utility: Any
    """Concave, and at least the true utility."""
    most_kva: Array
    """A bound on the apparent power, by owner."""
    last: Mapping[str, Any] = {}
    """The state after the last step; needed where the device has `kwh_per_state`."""


class Device(Section):
    """Base of all devices: `class Boiler(Device, kind="boiler")` makes `[devices.boiler]` valid.

    Write `start`, `observe` and `step` with operators and `abm.ops`, and they serve both the Mesa
    model and training. An action of zeros must be what the device does when nobody controls it.
    """

    kind: ClassVar[str]
    actions: ClassVar[tuple[str, ...]]
    """Names of the actions. Scale them so that 1 is a large one."""
    daily_draws: ClassVar[tuple[str, ...]] = ()
    """Names of the random numbers that the device needs each day."""
    exploration: ClassVar[Mapping[str, float]] = {}
    """Training noise, by action, for those whose gradient would die where they are clipped."""
    learning_pace: ClassVar[Mapping[str, float]] = {}
    """By action, a factor on a learner's steps and noise: below 1 where small errors cost much."""
    two_way: ClassVar[tuple[str, ...]] = ()
    """Actions that can always move its real power, one way or the other, as a battery's can."""
    gives_way: ClassVar[int | None] = None
    """Its place among those that a connection's limit cuts, if `step` uses `now.allowed`."""

    simple_rules: ClassVar[tuple[Mapping[str, float], ...]] = ()
    """Weights of the first action, by feature, that training should do no worse than."""
    typical_sizes: ClassVar[Mapping[str, Any]] = {}
    """Those of real devices, which `typical` takes as the defaults."""

    typical: bool = Field(
        default=False,
        description="Whether the defaults are [real devices'](households.md#typical).",
    )
    share: float = Field(default=1.0, ge=0, le=1, description="Share of households that own one.")
    at: dict[str, dict[str, Any]] = Field(
        default={}, description="Other values of `share` and of the sizes, by bus name."
    )

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls.kind, DEVICES[kind] = kind, cls

    @abstractmethod
    def start(self, draw: Array) -> State:
        """The state at the first step, given a number uniform on (0, 1)."""

    @abstractmethod
    def observe(self, state: State, now: Conditions) -> Mapping[str, Array]:
        """The features that the owner's policy sees, scaled to about [-1, 1]."""

    @abstractmethod
    def step(self, state: State, action: Sequence[Array], now: Conditions) -> Outcome:
        """Map any action onto the feasible set, and advance one step."""

    def observe_more(self, state: State, net_kw: Array, now: Conditions) -> Mapping[str, Array]:
        """Further features, for `training.features = "full"`. `net_kw` is the uncontrolled load."""
        return {}

    def observe_peak(
        self, state: State, net_kw: Array, free_kw: Array, now: Conditions
    ) -> Mapping[str, Array]:
        """Likewise under a charge on the peak, which does not rise up to an import of `free_kw`."""
        return {}

    def fitted(self, demand_kva: Array) -> Self:
        """Fill in the sizes left open (NaN), and check sizes against each other."""
        return self

    def rated_kw(self) -> tuple[Array, Array]:
        """The most that it draws and that it feeds in, as the DSO has registered them."""
        return getattr(self, "power_kw", 0.0), 0.0

    def kwh_per_state(self, outdoor_c: float) -> State:
        """For each state that is a store: the kWh from the grid that raise it by one."""
        return {}

    def readout(self, state: State) -> State:
        """The state as people like to read it."""
        return state

    def relax(self, state: State, now: Conditions, steps: int) -> Relaxation | None:
        """The device for a planner with perfect foresight; None leaves certificates unbounded."""
        return None

    @classmethod
    def sizes(cls) -> list[str]:
        """The names of the settings that can differ between households."""
        return [name for name in cls.model_fields if cls._limits(name)]

    def with_sizes(self, value_of: Callable[[str, Any], Array]) -> Self:
        """A copy in which each size is replaced by `value_of(name, size)`."""
        sizes = {name: value_of(name, getattr(self, name)) for name in self.sizes()}
        return self.model_copy(update=sizes)

    def at_bus(self, bus: str) -> Self:
        """The settings that hold at one bus."""
        return type(self)(**{**self.model_dump(exclude={"at"}), **self.at[bus]})

    @classmethod
    def _limits(cls, name: str) -> Any:
        extra = cls.model_fields[name].json_schema_extra
        return extra.get("size") if isinstance(extra, dict) else None

    @model_validator(mode="before")
    @classmethod
    def _fill_typical(cls, values: Any) -> Any:
        if not isinstance(values, dict) or values.get("typical") is not True:
            return values
        # A changed copy of a scenario gives every key, also those that nobody has set.
        defaults = {key: cls.model_fields[key].default for key in cls.typical_sizes}
        if all(values.get(key) == default for key, default in defaults.items()):
            return {**values, **cls.typical_sizes}
        return {**cls.typical_sizes, **values}

    @field_validator("*")
    @classmethod
    def _check_size(cls, value: Any, info: ValidationInfo) -> Any:
        limits = cls._limits(str(info.field_name))
        if limits is None or value is None:
            return value
        low, high, zero = limits
        ends = tuple(value) if isinstance(value, list | tuple) else (value, value)
        if len(ends) != 2 or not all(isinstance(end, int | float) for end in ends):
            raise ValueError("give a number without quotes, or a range such as [3, 7]")
        if not all(math.isfinite(end) and low <= end <= high and (zero or end) for end in ends):
            most = f" and at most {high:g}" if high < math.inf else ""
            raise ValueError(f"must be {'at least' if zero or low else 'above'} {low:g}{most}")
        if ends[0] > ends[1]:
            raise ValueError("give the low end of the range first")
        return float(ends[0]) if ends[0] == ends[1] else (float(ends[0]), float(ends[1]))

    @model_validator(mode="after")
    def _check_overrides(self) -> Self:
        allowed = ["share", *self.sizes()]
        for bus, changes in self.at.items():
            for key in changes:
                if key not in allowed:
                    raise ValueError(f"'{key}' cannot be set at bus {bus}. {suggest(key, allowed)}")
            try:
                self.at_bus(bus)
            except ValueError as error:
                first = error.errors()[0]  # type: ignore[attr-defined]
                reason = first["msg"].removeprefix("Value error, ")
                raise ValueError(f"at bus {bus}, {first['loc'][0]}: {reason}") from None
        return self


def onto_unit_disc(p: Array, q: Array) -> tuple[Array, Array]:
    """Scale (p, q) down to length one if it is longer. The gradient is finite at zero."""
    scale = 1 / ops.sqrt(ops.maximum(p * p + q * q, 1.0))
    return p * scale, q * scale


def stored_power(p_kw: Array, charge_efficiency: Array, discharge_efficiency: Array) -> Array:
    """The power that reaches a store. Its sign decides, so it never flows both ways at once."""
    return p_kw * ops.where(p_kw >= 0, charge_efficiency, 1 / discharge_efficiency)
