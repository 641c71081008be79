"""Simulation, backtests and reports."""
