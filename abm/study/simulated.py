"""What stays in memory of a simulation, and its totals in kW and currency."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from abm.market.recovery import YEAR_HOURS, Balance
from abm.scenario.setup import Setup
from abm.study.billing_log import Billing


def import_cost(setup: Setup, lmp: Any, imported: Any) -> Any:
    """Of one step or of each of many, in model units."""
    price = lmp + setup.cost.price_slope * imported / 2
    return (1 - setup.cost.voltage_weight) * price * imported * setup.step_hours


@dataclass(frozen=True, eq=False)
class Simulation:
    """What stays in memory of a run, in model units."""

    setup: Setup
    steps: pd.DataFrame
    by_prosumer: pd.DataFrame
    """By prosumer: the sums of its bills, its utility, its energy and what its devices reported."""
    sample: pd.DataFrame
    """The first days of a few prosumers."""
    limits: dict[str, Any]
    """See `LimitsLog.summary`."""
    voltage_charge_share: float
    """The voltage part of the posted prices times the loads, over the energy part; all in size."""
    stored: pd.DataFrame
    """By prosumer: the change in stored energy and heat as `kwh`, and the `price` of a kWh."""
    stored_value: float
    """That of all at the LMP of the cheapest hour, which welfare counts."""
    billing: Billing
    elements: pd.DataFrame
    """See `LimitsLog.elements`."""

    @property
    def has_true_bills(self) -> bool:
        """False if the AC network is priced and had no solution in some step."""
        return self.setup.cost.network.is_linear or not self.limits["unsolved_steps"]

    @property
    def imports(self) -> pd.Series:
        """By step, from the network that is priced; NaN where that has no solution."""
        is_linear = self.setup.cost.network.is_linear or self.setup.scenario.ac.engine == "off"
        return self.steps["import_pu" if is_linear else "ac_import_pu"]

    @property
    def step_costs(self) -> pd.Series:
        """Of the import, and so of energy and losses; AC where it has a solution."""
        return import_cost(
            self.setup,
            self.steps["lmp"],
            self.steps["ac_import_pu"].fillna(self.steps["import_pu"]),
        )

    @property
    def real_cost(self) -> float:
        return float(self.step_costs.sum())

    @property
    def bills(self) -> np.ndarray:
        """By prosumer, in currency; in model units if there is none."""
        units, bills = self.setup.units, self.by_prosumer["bill"].to_numpy()
        return units.money(bills) if units.has_currency else bills

    @property
    def real_welfare(self) -> float:
        """The utilities less that, in currency."""
        spent = self.real_cost - self.stored_value
        return self.setup.units.money(self.steps["utility"].sum() - spent)

    @property
    def balance(self) -> Balance:
        """Before any fixed charge for recovery."""
        network = self.setup.network_cost * len(self.steps) * self.setup.step_hours / YEAR_HOURS
        bills = float(self.billing.bills.sum())
        return Balance(bills, self.billing.from_rates, self.real_cost, network)

    def limits_table(self) -> pd.DataFrame:
        """`elements`, with the buses by name."""
        buses = np.array(self.setup.feeder.buses, dtype=object)
        return self.elements.assign(bus=buses[self.elements["bus"]])

    def recovering(self) -> "Simulation":
        """With the equal fixed charge that leaves no shortfall, if the scenario asks for one."""
        if self.setup.scenario.market.recovery == "none":
            return self
        steps, own, shortfall = self.steps, self.by_prosumer, self.balance.shortfall
        return replace(
            self,
            steps=steps.assign(revenue=steps["revenue"] + shortfall / len(steps)),
            by_prosumer=own.assign(bill=own["bill"] + shortfall / len(own)),
        )

    def _recovery(self) -> dict[str, Any]:
        setup, balance, money = self.setup, self.balance, self.setup.units.money
        if setup.scenario.market.recovery == "none":
            return {}
        home_years = len(setup.households) * len(self.steps) * setup.step_hours / YEAR_HOURS
        figures = {
            "rate_scale": setup.scenario.market.rate_scale if setup.tariff.scaled(1.0) else 1.0,
            "fixed_charge": money(balance.shortfall) / home_years,
            "real_cost": money(balance.real_cost),
            "network_cost": money(balance.network_cost),
        }
        return {"recovery": figures}

    def totals(self) -> dict[str, Any]:
        """The figures of a summary. Those in currency are NaN at a voltage weight of 1."""
        setup, steps, units = self.setup, self.steps, self.setup.units
        low, high = setup.scenario.market.voltage_band
        has_ac, rated = setup.scenario.ac.engine != "off", self.limits["rated"]
        kwh = units.base_kw * setup.step_hours
        amounts = self.by_prosumer.drop(columns=["bill", "utility", "energy_kwh"]).sum()
        without_losses = import_cost(
            self.setup, self.steps["lmp"], steps["import_pu"] - steps["losses_pu"]
        ).sum()
        bills = units.money(self.by_prosumer["bill"])
        owners = setup.households.device_counts + np.zeros(len(bills)) > 0
        return {
            "steps": len(steps),
            "real_cost": units.money(self.real_cost),
            "losses_cost": units.money(self.real_cost - without_losses),
            "household_costs": -units.money(steps["utility"].sum()),
            "stored_value": units.money(self.stored_value),
            "owners_bill": bills[owners].mean(),
            "others_bill": bills[~owners].mean(),
            "welfare": units.money(steps["welfare"].sum() + self.stored_value),
            "stored_kwh": self.stored["kwh"].sum(),
            "bills": units.money(steps["revenue"].sum()),
            "dso_surplus": units.money(steps["revenue"].sum() - steps["cost"].sum()),
            "collected": units.money(steps["revenue"].sum() - self.real_cost),
            **self._recovery(),
            "import_kwh": steps["import_pu"].sum() * kwh,
            "losses_kwh": steps["losses_pu"].sum() * kwh,
            "peak_import_kw": steps["import_pu"].max() * units.base_kw,
            "v_min": steps["v_min"].min(),
            "v_max": steps["v_max"].max(),
            "steps_out_of_band": int(((steps["v_min"] < low) | (steps["v_max"] > high)).sum()),
            "overloaded_steps": int((steps["overloads"] > 0).sum()) if rated else None,
            "ac_failures": int(steps["ac_v_min"].isna().sum()) if has_ac else None,
            "ac_v_min": steps["ac_v_min"].min(),
            "ac_v_max": steps["ac_v_max"].max(),
            "ac_overloaded_steps": self.limits["overloaded_steps"],
            "ac_peak_import_kw": steps["ac_import_pu"].max() * units.base_kw,
            "ac_losses_kwh": steps["ac_losses_pu"].sum(min_count=1) * kwh,
            **{name: steps[name].max() for name in setup.wiring.more_step_columns},
            "has_true_bills": self.has_true_bills,
            "voltage_charge_share": self.voltage_charge_share,
            "limits": self.limits,
            "devices": amounts.to_dict(),
        }
