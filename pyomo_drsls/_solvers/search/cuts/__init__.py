"""Kelley's cutting-plane method on a box's relaxation, with the LP in HiGHS."""
