"""Prices, demand and weather, synthetic or recorded."""
