"""Batched rollouts and their statistics, for any policy."""
