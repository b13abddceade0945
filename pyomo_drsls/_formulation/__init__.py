"""The Pyomo model and its export."""
