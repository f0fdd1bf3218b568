"""How one prosumer learns from its own bills."""
