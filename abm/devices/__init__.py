"""Batteries, EVs, heat pumps and PV."""
