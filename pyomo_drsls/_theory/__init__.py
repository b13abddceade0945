"""Responses, policies, bounds and simulation. No Pyomo and no solver."""
