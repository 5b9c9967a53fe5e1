"""Simulated annealing with exact, incremental energy."""
