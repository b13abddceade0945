"""Solvers for a compiled model: our search on HiGHS, Gurobi, Ipopt and SCIP."""
