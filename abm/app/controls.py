"""The scenario keys that the page can set, and how what is typed for each is read."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from abm.common.errors import InputError, suggest

_LONGEST_TEXT = 200
_BETWEEN = re.compile(r"\s*(?:to|[-\u2013;\s]|,\s)\s*")


def read_number(text: object, name: str, low: float, high: float, whole: bool = False) -> float:
    """The number that was typed into a control."""
    try:
        value = float(str(text))
    except ValueError:
        value = math.nan
    if not low <= value <= high or (whole and not value.is_integer()):
        typed = f"'{str(text)[:40]}'" if str(text) else "empty"
        kind = "a whole number" if whole else "a number"
        raise InputError(f"{name} cannot be {typed}. Give {kind} from {low:,} to {high:,}.")
    return value


@dataclass(frozen=True)
class Control:
    """One field of the page. `name` is its scenario key, if it has one.

    Attributes:
        kind: A `share` is shown in percent, and a `range` is two numbers.
        empty: What leaving it empty stands for; "" if it needs a value.
    """

    name: str
    label: str
    kind: Literal["list", "number", "whole", "slider", "share", "range", "text"]
    low: float = 0
    high: float = 1
    options: Mapping[str, str] = field(default_factory=dict)
    unit: str = ""
    empty: str = ""

    def read(self, typed: object) -> Any:
        """The scenario's value for what the browser sent."""
        text = str(typed).strip()
        if self.empty and not text:
            return None
        name = self.label if self.label[1].isupper() else self.label[0].lower() + self.label[1:]
        match self.kind:
            case "list" if text not in self.options:
                raise InputError(f"There is no {name} '{text[:40]}'. {suggest(text, self.options)}")
            case "list" | "text":
                return text[:_LONGEST_TEXT]
            case "share":
                return read_number(text.rstrip("% "), f"The {name} share", 0, 100) / 100
            case "range":
                if len(ends := _BETWEEN.split(text)) != 2:
                    raise InputError(
                        f"The {name} cannot be '{text[:40]}'. Give two numbers with 'to' between."
                    )
                return tuple(read_number(end, f"The {name}", self.low, self.high) for end in ends)
        value = read_number(text, f"The {name}", self.low, self.high, self.kind == "whole")
        return int(value) if self.kind == "whole" else value

    def text(self, value: Any) -> str:
        """What `read` takes to give this value."""
        if isinstance(value, tuple):
            return " to ".join(map(self.text, value))
        if isinstance(value, float):
            return f"{value * (100 if self.kind == 'share' else 1):.12g}"
        return "" if value is None else str(value)

    def shown(self, value: Any) -> dict[str, Any]:
        """For the browser."""
        return {
            "name": self.name,
            "label": self.label,
            "unit": self.unit,
            "empty": self.empty,
            "options": list(self.options.items()) if self.kind == "list" else None,
            "slider": {"slider": 1, "share": 100}.get(self.kind),
            "value": self.text(value),
        }


def one_of(name: str, label: str, *options: str, empty: str = "") -> Control:
    """A list whose entries are shown as a scenario file has them."""
    return Control(name, label, "list", options={each: each for each in options}, empty=empty)


def _rate(key: str, label: str, empty: str) -> Control:
    return Control(f"market.{key}", label, "number", -(10**6), 10**6, unit="per MWh", empty=empty)


SETTINGS = {
    "Network and limits": (
        one_of("market.network", "Network", "linear", "ac"),
        one_of("market.cost", "Cost", "paper", "limits"),
        Control("market.voltage_band", "Voltage band", "range", 0.1, 2, unit="p.u."),
        Control("market.limit_scale", "Rating scale", "number", 0.001, 1000),
        one_of("feeder.phases", "Phases", "auto", "three", "single", "balanced"),
        Control("feeder.r0_ratio", "R0/R1", "number", 0.01, 100, empty="none"),
        Control("feeder.x0_ratio", "X0/X1", "number", 0.01, 100, empty="none"),
    ),
    "Rates": (
        _rate("flat_rate", "Flat rate", "mean LMP"),
        _rate("peak_rate", "Peak rate", "mean LMP"),
        _rate("off_peak_rate", "Off-peak rate", "mean LMP"),
        Control("market.peak_hours", "Peak hours", "range", 0, 24, empty="dearest six"),
        _rate("export_rate", "Export rate", "as import"),
        one_of("market.recovery", "Cost recovery", "none", "fixed", "rates"),
        Control("prices.currency", "Currency", "text", empty="automatic"),
    ),
    "Homes and training": (
        Control(
            "households.mean_load_kw", "Load per home", "number", 0.01, 10**6, unit="kW",
            empty="whole bus",
        ),
        one_of("demand.scale", "Demand scale", "feeder", "peak", "measured"),
        Control("step_minutes", "Step", "whole", 5, 60, unit="minutes"),
        Control("training.horizon_hours", "Horizon", "whole", 1, 8784, unit="hours"),
        Control("training.batch", "Batch", "whole", 1, 1024, unit="rollouts", empty="usual"),
    ),
}  # fmt: skip
"""Those of the Scenario view that are the same for every scenario, by heading."""
