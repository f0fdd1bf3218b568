"""Theorem 1 as a tool. `abm.games` is its public face."""
