"""Batteries, EVs, heat pumps and PV. Importing the package registers them."""

from abm.devices.battery import Battery
from abm.devices.ev import ElectricVehicle
from abm.devices.heat_pump import HeatPump
from abm.devices.pv import RooftopPV

BUILT_IN = (Battery, ElectricVehicle, HeatPump, RooftopPV)
