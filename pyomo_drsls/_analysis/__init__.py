"""Judging a design: simulation, the worst case, backtests and studies."""
