"""Batched rollouts, training and certificates."""
