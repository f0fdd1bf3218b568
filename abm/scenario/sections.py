"""The scenario's tables for the feeder, the households and the solvers."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from abm.common.errors import suggest
from abm.common.section import Section
from abm.policies.trained import POLICIES

Positive = Annotated[float, Field(gt=0)]


class FeederSettings(Section):
    """The network and its loads."""

    source: Any = Field(
        default="case18", description="A built-in name or a file; in Python also a net or a Feeder."
    )
    load_scale: float | None = Field(
        default=None,
        gt=0,
        le=1e6,
        description="Factor on all loads. Default: 3 for `case18`, else 1.",
    )
    kv: Positive | None = Field(
        default=None, description="For a table of lines that does not say: its voltage, kV."
    )
    impedance_unit: str | None = Field(
        default=None, description="Likewise, of R and X: `ohm`, `ohm/km`, `ohm/mile` or `pu`."
    )
    load_unit: str | None = Field(
        default=None, description="Likewise, of P and Q: `W`, `kW`, `MW` or `pu`."
    )
    length_unit: str | None = Field(
        default=None, description="Likewise, of lengths: `km`, `m`, `mile` or `ft`."
    )
    base_mva: Positive | None = Field(
        default=None, description="Likewise, the base of its per-unit values, MVA."
    )
    phases: Literal["auto", "three", "single", "balanced"] = Field(
        default="auto",
        description="`three` takes any source as [three-phase](three-phase.md). `single` also "
        "deals the households of each balanced load out to single phases; `balanced` "
        "splits each load equally over them.",
    )
    r0_ratio: Positive | None = Field(default=None, description="R0/R1 of lines that give no R0.")
    x0_ratio: Positive | None = Field(default=None, description="X0/X1 of lines that give no X0.")

    @property
    def table_units(self) -> tuple[Any, ...]:
        """The arguments of `load_feeder` after the source."""
        return self.kv, self.impedance_unit, self.load_unit, self.length_unit, self.base_mva

    @field_validator("source")
    @classmethod
    def _check_source(cls, source: Any) -> Any:
        if isinstance(source, str | Path) and str(source):
            return str(source)
        if hasattr(source, "buses") or hasattr(source, "ext_grid"):
            return source
        raise ValueError("give a built-in name such as case33bw, or the path of a file")


class HouseholdSettings(Section):
    """How each bus's load is divided among prosumers."""

    per_bus: int = Field(
        default=1,
        ge=1,
        le=100_000,
        description="Households at each bus with a load; or at each three-phase load.",
    )
    mean_load_kw: float | None = Field(
        default=None, ge=0.01, description="Instead: one household for about this much load, kW."
    )
    count_at: dict[str, Annotated[int, Field(ge=1, le=100_000)]] = Field(
        default={}, description="Other numbers of households, by the name of a bus or load."
    )
    size_spread: float = Field(
        default=0.0,
        ge=0,
        lt=1,
        description="Demands at a bus differ by up to this share of their mean.",
    )
    seed: int = Field(default=0, ge=0, description="Decides who owns what, and of which size.")
    placement: int = Field(default=0, ge=0, description="Draws other owners, and nothing else.")


class TrainingSettings(Section):
    """How the equilibrium is found."""

    algorithm: Literal["adam", "sga"] = Field(
        default="adam",
        description="`adam` runs until it converges; `sga` is the paper's Algorithm 1.",
    )
    engine: Literal["auto", "torch"] = Field(
        default="auto", description="`auto` takes the compiled kernels where they apply."
    )
    objective: Literal["equilibrium", "welfare"] = Field(
        default="equilibrium", description="The tariff's equilibrium, or the social optimum."
    )
    policy: str = Field(default="affine", description="`affine` or `neural`.")
    hidden: int = Field(default=16, ge=1, le=1024, description="Units of a neural policy.")
    iterations: int | None = Field(
        default=None,
        ge=1,
        description="Updates in a round. Default: 200 for `adam`, 500 for `sga`.",
    )
    rounds: int = Field(default=10, ge=1, description="Most rounds of `adam`.")
    tolerance: float = Field(
        default=0.002,
        gt=0,
        description="Converged once a round adds less than this share of the gain.",
    )
    batch: int | None = Field(
        default=None,
        ge=1,
        description="Rollouts in an update. Default: 32 for `adam`, 1 for `sga`.",
    )
    learning_rate: float | None = Field(
        default=None, gt=0, description="Default: 0.03 for `adam`, 0.001 for `sga`."
    )
    discount: float = Field(
        default=0.99, gt=0, le=1, description="Per hour (γ). 1 is [the long run](long-run.md)."
    )
    inertia: float = Field(
        default=0.005,
        ge=0,
        le=1,
        description="In the long run: what moving a kWh must save, in reference prices.",
    )
    horizon_hours: int = Field(default=500, ge=1, description="Length of a rollout, hours.")
    data_share: float = Field(
        default=0.7,
        gt=0,
        lt=1,
        description="The share of recorded days, the earliest, to train on.",
    )
    held_out_days: int | None = Field(
        default=None,
        ge=2,
        description="Evaluate on blocks of so many days from all seasons, not on the last days.",
    )
    features: Literal["auto", "basic", "full"] = Field(
        default="auto",
        description="[`full`](long-run.md#what-a-policy-sees) adds the net load, the rates and "
        "more. `auto` takes it in the long run, or if homes have their own demand.",
    )
    device: str = Field(
        default="cpu", description="The torch device, such as `cuda`, of the torch engine."
    )

    @field_validator("policy")
    @classmethod
    def _check_policy(cls, kind: str) -> str:
        if kind not in POLICIES:
            raise ValueError(f"there is no such policy. {suggest(kind, POLICIES)}")
        return kind

    @model_validator(mode="after")
    def _check_sga(self) -> "TrainingSettings":
        if self.algorithm == "sga" and self.policy != "affine":
            raise ValueError("Algorithm 1 trains affine policies only. Set training.algorithm=adam")
        if self.algorithm == "sga" and self.discount == 1:
            raise ValueError("Algorithm 1 needs a discount below 1. Set training.algorithm=adam")
        return self


class EvaluationSettings(Section):
    """How a policy is judged."""

    rollouts: int = Field(default=1000, ge=2, description="Rollouts behind each mean and interval.")
    nash_gap: bool = Field(default=True, description="Whether a run estimates its Nash gap.")
    without: tuple[str, ...] | None = Field(
        default=None,
        description="Devices by name. `run`, `simulate` and `compare` also solve the feeder "
        "[without them](results.md#without-the-new-devices).",
    )

    @field_validator("without", mode="before")
    @classmethod
    def _split_names(cls, names: Any) -> Any:
        return names.replace(",", " ").split() if isinstance(names, str) else names


class AcSettings(Section):
    """The AC power flow beside the linear model."""

    engine: Literal["auto", "power-grid-model", "pandapower", "off"] = Field(
        default="auto", description="`auto` is power-grid-model where it can model the feeder."
    )
