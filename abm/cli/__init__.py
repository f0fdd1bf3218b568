"""The abm command."""
