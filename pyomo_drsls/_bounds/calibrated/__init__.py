"""The calibrated bound, which takes its margins from a calibration."""
