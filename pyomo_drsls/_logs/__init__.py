"""Measured logs: reading them, their clock, their holes, and resampling."""
