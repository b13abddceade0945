"""Closing the loop on a simulated plant, for many steps."""
