"""Forecasts. Each symbol and pair keeps a few running sums, and not its ticks. docs/forecasts.md gives the method."""
